/* Operations on names, attributes and folders. */
#include "base/block.h"
#include "base/memory.h"
#include "base/random.h"
#include "engine/tree/list_ahead.h"
#include "fs/folder_handle.h"
#include "fs/operations.h"

#include <errno.h>
#include <limits.h>
#include <math.h>
#include <string.h>

/* The kernel converts timeouts to ticks, and ttl may be infinite. */
static const double LONGEST_TIMEOUT = 1e7;

struct name_call {
    struct call call;
    struct waiter waiter;
    fuse_ino_t inode;
    struct fuse_file_info file;
    size_t size;
    off_t offset;
    bool plus;
    char name[];
};

struct forget_call {
    struct waiter waiter;
    const struct filesystem *filesystem;
    size_t count;
    struct fuse_forget_data forgets[];
};

static struct name_call *name_call_of(struct waiter *waiter)
{
    return container_of(waiter, struct name_call, waiter);
}

static struct name_call *new_call(fuse_ino_t inode, const char *name,
                                  const struct fuse_file_info *file)
{
    struct name_call *call = memory_zeroed(1, sizeof(*call) + strlen(name) + 1);

    call->inode = inode;
    if (file)
        call->file = *file;
    memcpy(call->name, name, strlen(name) + 1);
    return call;
}

static void post(struct name_call *call, fuse_req_t request, void (*run)(struct waiter *waiter))
{
    call_post(&call->call, request, &call->waiter, run);
}

/* A file handle, as NFS and open_by_handle_at() use, holds a node's address and this. Addresses are
 * used again, so this tells the kernel whether the node there is still the same version of the same
 * name. It is made of what never changes in a node: the kernel takes a change for a new inode. */
static uint32_t generation_of(const struct node_view *view)
{
    uint64_t hash = random_mix(view->number);

    if (view->file)
        hash = random_mix(random_mix(hash ^ ~view->size) ^ (uint64_t)view->mtime);
    return (uint32_t)hash;
}

/* A time_t of 32 bits ends in 2038, and a later time must not wrap round to the past. */
static time_t nearest_time(int64_t seconds)
{
    return (time_t)(sizeof(time_t) < sizeof(seconds) ? CLAMP(seconds, INT32_MIN, INT32_MAX)
                                                     : seconds);
}

static struct fuse_entry_param entry_of(const struct filesystem *filesystem,
                                        const struct node_view *view)
{
    double timeout = fmin(view->valid_seconds, LONGEST_TIMEOUT);
    struct fuse_entry_param entry = {
        .ino = (uintptr_t)view->node,
        .generation = generation_of(view),
        /* A file's node never changes; its name may come to mean another. */
        .attr_timeout = view->file ? LONGEST_TIMEOUT : timeout,
        .entry_timeout = timeout,
    };

    entry.attr.st_ino = view->number;
    entry.attr.st_mode = view->folder ? S_IFDIR | 0555
                         : view->file ? S_IFREG | (view->executable ? 0555 : filesystem->file_mode)
                                      : 0;
    entry.attr.st_mode &= ~filesystem->umask;
    /* For a folder, 1 tells find that the count of subfolders is not known. */
    entry.attr.st_nlink = 1;
    entry.attr.st_uid = filesystem->owner;
    entry.attr.st_gid = filesystem->group;
    entry.attr.st_size = (off_t)view->size;
    entry.attr.st_blocks = (blkcnt_t)divide_up(view->size, 512);
    entry.attr.st_blksize = BLOCK_BYTES;
    entry.attr.st_atime = entry.attr.st_mtime = entry.attr.st_ctime = nearest_time(view->mtime);
    return entry;
}

static void run_lookup(struct waiter *waiter)
{
    struct name_call *call = name_call_of(waiter);
    const struct filesystem *filesystem = call->call.filesystem;
    struct node_view view;
    int result = tree_show(filesystem->layers->tree, waiter, call_node(filesystem, call->inode),
                           call->name, &view);

    /* An entry with no inode is an absence that the kernel may cache. */
    if (result == -ENOENT && view.valid_seconds > 0)
        result = 0;
    if (!call_ends(&call->call, result))
        return;
    if (result == 0) {
        struct fuse_entry_param entry = entry_of(filesystem, &view);

        if (fuse_reply_entry(call->call.request, &entry) == 0 && view.node)
            tree_remember(filesystem->layers->tree, view.node);
    }
    free(call);
}

void names_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    post(new_call(parent, name, NULL), request, run_lookup);
}

static void run_forget(struct waiter *waiter)
{
    struct forget_call *call = container_of(waiter, struct forget_call, waiter);

    for (size_t i = 0; i < call->count; i++)
        tree_forget(call->filesystem->layers->tree,
                    call_node(call->filesystem, call->forgets[i].ino), call->forgets[i].nlookup);
    free(call);
}

void names_forget(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
    struct forget_call *call = memory_zeroed(1, sizeof(*call) + count * sizeof(*forgets));

    call->filesystem = fuse_req_userdata(request);
    call->count = count;
    memcpy(call->forgets, forgets, count * sizeof(*forgets));
    waiter_post(call->filesystem->layers->core, &call->waiter, run_forget);
    fuse_reply_none(request);
}

static void run_getattr(struct waiter *waiter)
{
    struct name_call *call = name_call_of(waiter);
    const struct filesystem *filesystem = call->call.filesystem;
    struct node_view view;

    tree_view(filesystem->layers->tree, call_node(filesystem, call->inode), &view);
    struct fuse_entry_param entry = entry_of(filesystem, &view);
    call_ends(&call->call, 0);
    fuse_reply_attr(call->call.request, &entry.attr, entry.attr_timeout);
    free(call);
}

void names_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    post(new_call(inode, "", file), request, run_getattr);
}

static void run_opendir(struct waiter *waiter)
{
    struct name_call *call = name_call_of(waiter);
    struct filesystem *filesystem = call->call.filesystem;
    struct node *node = call_node(filesystem, call->inode);
    struct folder_handle *folder = NULL;

    list_ahead_note_open(filesystem->layers->tree, node,
                         (uint64_t)fuse_req_ctx(call->call.request)->pid);
    int result = folder_handle_open(filesystem, waiter, node, &folder);

    if (!call_ends(&call->call, result))
        return;
    call->file.fh = (uintptr_t)folder;
    if (result == 0 && fuse_reply_open(call->call.request, &call->file) < 0)
        folder_handle_close(folder);
    free(call);
}

void names_opendir(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    post(new_call(inode, "", file), request, run_opendir);
}

static void reply_with_names(const struct name_call *call, const struct open_folder *names)
{
    const struct filesystem *filesystem = call->call.filesystem;
    fuse_req_t request = call->call.request;
    char *reply = memory_zeroed(call->size, 1);
    uint64_t position = (uint64_t)call->offset;
    size_t used = 0;
    struct node_view view;

    while (tree_read_folder(filesystem->layers->tree, names, &position, &view)) {
        struct fuse_entry_param entry = entry_of(filesystem, &view);
        size_t room = call->size - used;
        size_t length = call->plus ? fuse_add_direntry_plus(request, reply + used, room, view.name,
                                                            &entry, (off_t)position)
                                   : fuse_add_direntry(request, reply + used, room, view.name,
                                                       &entry.attr, (off_t)position);
        if (length > room)
            break;
        used += length;
        if (call->plus && view.node)
            tree_remember(filesystem->layers->tree, view.node);
    }
    fuse_reply_buf(request, reply, used);
    free(reply);
}

static void run_readdir(struct waiter *waiter)
{
    struct name_call *call = name_call_of(waiter);
    const struct open_folder *names = NULL;
    int result =
        folder_handle_names(pointer_of(call->file.fh), waiter, (uint64_t)call->offset, &names);

    if (!call_ends(&call->call, result))
        return;
    if (result == 0)
        reply_with_names(call, names);
    free(call);
}

static void read_folder(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                        const struct fuse_file_info *file, bool plus)
{
    struct name_call *call = new_call(inode, "", file);

    call->size = size;
    call->offset = offset;
    call->plus = plus;
    post(call, request, run_readdir);
}

void names_readdir(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                   struct fuse_file_info *file)
{
    read_folder(request, inode, size, offset, file, false);
}

void names_readdirplus(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                       struct fuse_file_info *file)
{
    read_folder(request, inode, size, offset, file, true);
}

static void run_releasedir(struct waiter *waiter)
{
    struct name_call *call = name_call_of(waiter);

    folder_handle_close(pointer_of(call->file.fh));
    call_ends(&call->call, 0);
    fuse_reply_err(call->call.request, 0);
    free(call);
}

void names_releasedir(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    post(new_call(inode, "", file), request, run_releasedir);
}

/* The figures are the cache's, so df needs no network. */
static void run_statfs(struct waiter *waiter)
{
    enum { UNIT = 4096 };
    struct name_call *call = name_call_of(waiter);
    struct cache *cache = call->call.filesystem->layers->cache;
    uint64_t size = cache_budget(cache)->limit, used = budget_total(cache_budget(cache));
    struct statvfs figures = {
        .f_bsize = UNIT,
        .f_frsize = UNIT,
        .f_blocks = size / UNIT,
        .f_bfree = excess(size, used) / UNIT,
        .f_bavail = excess(size, used) / UNIT,
        .f_files = cache->objects.count,
        .f_namemax = NAME_MAX,
    };

    call_ends(&call->call, 0);
    fuse_reply_statfs(call->call.request, &figures);
    free(call);
}

void names_statfs(fuse_req_t request, fuse_ino_t inode)
{
    post(new_call(inode, "", NULL), request, run_statfs);
}
