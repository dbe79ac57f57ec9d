#include "fs/mount.h"

#include "base/log.h"
#include "base/text.h"
#include "fs/folder_handle.h"
#include "fs/operations.h"
#include "fs/workers.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

static void on_fuse_message(enum fuse_log_level level, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

static void on_fuse_message(enum fuse_log_level level, const char *format, va_list arguments)
{
    char line[1024];

    vsnprintf(line, sizeof(line), format, arguments);
    log_line((int)level, "%.*s", (int)strcspn(line, "\n"), line);
}

/* The mount point's absolute path, or NULL. */
static char *resolve_mountpoint(const char *mountpoint, struct error *error)
{
    struct stat status;
    char *path = realpath(mountpoint, NULL);

    if (!path || stat(path, &status) != 0)
        error_format(error, "mount point %s: %s%s", mountpoint, strerror(errno),
                     errno == ENOTCONN ? " (run fusermount3 -u on it first)" : "");
    else if (!S_ISDIR(status.st_mode))
        error_format(error, "mount point %s: not a folder", mountpoint);
    else
        return path;
    free(path);
    return NULL;
}

/* The mount would hide such a cache, and the process would wait for itself. */
static bool lies_within(const char *path, const char *folder)
{
    char *existing = text_copy(path), *real = NULL;

    while (*existing && !(real = realpath(existing, NULL)))
        *strrchr(existing, '/') = '\0';
    size_t length = strlen(folder);
    bool within =
        real && strncmp(real, folder, length) == 0 && (!real[length] || real[length] == '/');

    free(real);
    free(existing);
    return within;
}

static struct fuse_session *new_session(const struct options *options,
                                        struct filesystem *filesystem)
{
    struct fuse_args arguments = FUSE_ARGS_INIT(0, NULL);
    char *source = text_format("fsname=%s", address_shown(&options->engine.address));
    char *list = NULL;

    fuse_opt_add_opt(&list, "ro,nosuid,nodev,noatime,default_permissions,subtype=larderfs");
    fuse_opt_add_opt_escaped(&list, source);
    if (options->allow_other)
        fuse_opt_add_opt(&list, "allow_other");
    fuse_opt_add_arg(&arguments, "larderfs");
    fuse_opt_add_arg(&arguments, "-o");
    fuse_opt_add_arg(&arguments, list);

    struct fuse_session *session =
        fuse_session_new(&arguments, operations_table(), sizeof(*operations_table()), filesystem);
    fuse_opt_free_args(&arguments);
    free(list);
    free(source);
    return session;
}

/* libfuse and fusermount3 print why a mount failed; that goes into our one line instead. */
static int attach(struct fuse_session *session, const char *path, struct error *error)
{
    char said[512] = "";
    int kept = fcntl(STDERR_FILENO, F_DUPFD_CLOEXEC, 0);
    int capture = memfd_create("mount", MFD_CLOEXEC);
    bool capturing = kept >= 0 && capture >= 0 && dup2(capture, STDERR_FILENO) >= 0;
    int result = fuse_session_mount(session, path);

    if (capturing) {
        dup2(kept, STDERR_FILENO);
        if (pread(capture, said, sizeof(said) - 1, 0) < 0)
            said[0] = '\0';
    }
    if (kept >= 0)
        close(kept);
    if (capture >= 0)
        close(capture);
    if (result == 0)
        return 0;
    return error_set(error, -EIO, "cannot mount on %s: %.*s", path, (int)strcspn(said, "\n"), said);
}

static int serve(struct fuse_session *session, const struct filesystem *filesystem,
                 struct error *error)
{
    fuse_set_log_func(on_fuse_message);
    int result = workers_serve(session, &filesystem->whole_reads);

    return result < 0 ? error_set(error, result, "the mount failed: %s", strerror(-result)) : 0;
}

/* Once the session has ended, nobody would answer a lookup that holds the folder's lock. */
static void invalidate(void *context, const struct node *folder, const char *name)
{
    struct fuse_session *session = context;
    fuse_ino_t inode = folder->parent ? (uintptr_t)folder : FUSE_ROOT_ID;

    if (fuse_session_exited(session))
        return;
    if (name)
        fuse_lowlevel_notify_inval_entry(session, inode, name, strlen(name));
    else
        fuse_lowlevel_notify_inval_inode(session, inode, -1, 0);
}

/* Closes the engine whatever happens. */
static int run_session(const struct options *options, struct filesystem *filesystem,
                       const char *path, struct error *error)
{
    struct fuse_session *session = new_session(options, filesystem);

    if (!session) {
        engine_close(filesystem->engine);
        return error_set(error, -EINVAL, "cannot set up FUSE");
    }
    fuse_set_signal_handlers(session);
    list_init(&filesystem->folder_handles);
    filesystem->layers = engine_layers(filesystem->engine);
    filesystem->layers->tree->invalidate = invalidate;
    filesystem->layers->tree->invalidate_context = session;
    int result = attach(session, path, error);
    if (result == 0) {
        kernel_attach(filesystem, session);
        result = engine_start(filesystem->engine, true, error);
    }
    if (result == 0)
        result = serve(session, filesystem, error);
    /* First, because the calls that it aborts are still replied to. */
    engine_close(filesystem->engine);
    folder_handle_free_all(filesystem);
    fuse_session_unmount(session);
    fuse_remove_signal_handlers(session);
    fuse_session_destroy(session);
    return result;
}

int mount_serve(const struct options *options, const char *mountpoint, void (*ready)(void *context),
                void *context, struct error *error)
{
    struct filesystem filesystem = {.owner = (uid_t)options->owner,
                                    .group = (gid_t)options->group,
                                    .umask = (mode_t)options->umask,
                                    .file_mode = options->executable ? 0555 : 0444,
                                    .ready = ready,
                                    .ready_context = context};
    char *path = resolve_mountpoint(mountpoint, error);
    int result = 0;

    if (!path)
        return -EINVAL;
    if (lies_within(options->engine.cache_dir, path))
        result = error_set(error, -EINVAL,
                           "cache folder %s: inside the mount point (choose another cache_dir)",
                           options->engine.cache_dir);
    if (result == 0)
        result = engine_open(&options->engine, &filesystem.engine, error);
    if (result == 0)
        result = run_session(options, &filesystem, path, error);
    free(path);
    return result;
}
