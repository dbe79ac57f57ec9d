#include "base/log.h"
#include "base/text.h"
#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/mount_table.h"
#include "cli/target.h"

#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <poll.h>
#include <spawn.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

/* For the process to begin its end, which it does not while the mount is bound elsewhere too; and
 * then to finish it. */
enum { NOTICE_MS = 1000, EXIT_MS = 60000 };

/* Only fusermount3 may unmount for a user. What it says goes into `error`. */
static int detach(char *path, bool lazy, struct error *error)
{
    char program[] = "fusermount3", plain[] = "-u", lazily[] = "-uz", end[] = "--", said[512] = "";
    posix_spawn_file_actions_t actions;
    int ends[2], status = 0;
    pid_t child = 0;

    if (pipe2(ends, O_CLOEXEC) != 0)
        return error_set(error, -EIO, "%s", strerror(errno));
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDERR_FILENO);
    int failure =
        posix_spawnp(&child, program, &actions, NULL,
                     (char *[]){program, lazy ? lazily : plain, end, path, NULL}, environ);

    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);
    if (!failure)
        waitpid(child, &status, 0);
    if (read(ends[0], said, sizeof(said) - 1) < 0)
        said[0] = '\0';
    close(ends[0]);
    if (failure)
        return error_set(error, -failure, "cannot run %s: %s", program, strerror(failure));
    if (status && strstr(said, strerror(EBUSY)))
        return error_set(
            error, -EBUSY,
            "busy: a program has a file or folder in it open (close that, or use --lazy)");
    return status ? error_set(error, -EIO, "%.*s", (int)strcspn(said, "\n"), said) : 0;
}

/* A descriptor of the process at the other end, or -1. */
static int open_process(int control)
{
    struct ucred peer;
    socklen_t length = sizeof(peer);

    return getsockopt(control, SOL_SOCKET, SO_PEERCRED, &peer, &length) == 0
               ? (int)syscall(SYS_pidfd_open, peer.pid, 0)
               : -1;
}

/* Returns once the process has let go of the cache, so that it can be checked, moved or deleted. */
static int unmount(const char *mountpoint, bool lazy, struct error *error)
{
    struct mount_entry entry;
    struct target target;

    if (!mount_table_find(mountpoint, &entry) || strcmp(entry.type, MOUNT_TABLE_OWN_TYPE) != 0)
        return error_set(error, -EINVAL, "not the mount point of a larderfs mount");
    int control =
        !lazy && target_find(entry.path, &target, error) == 0 ? control_connect(target.socket) : -1;
    int process = control >= 0 ? open_process(control) : -1;
    int result = detach(entry.path, lazy, error);

    if (result == 0 && process >= 0 && poll(&(struct pollfd){control, POLLIN, 0}, 1, NOTICE_MS) > 0)
        poll(&(struct pollfd){process, POLLIN, 0}, 1, EXIT_MS);
    if (process >= 0)
        close(process);
    if (control >= 0)
        close(control);
    return result;
}

int command_unmount(int argc, char **argv)
{
    int lazy = 0;
    int status =
        command_operands_after(argc, argv, "lazy", &lazy, 1, argc, "one or more mount points");
    struct error error;

    if (status >= 0)
        return status;
    status = EXIT_SUCCESS;
    for (int i = optind; i < argc; i++) {
        if (unmount(argv[i], lazy, &error) < 0) {
            log_error("%s: %s", argv[i], error.text);
            status = EXIT_FAILURE;
        }
    }
    return status;
}
