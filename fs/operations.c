#include "fs/operations.h"

#include "engine/file/file.h"

#include <errno.h>

/* Read-ahead that waits for the network must not use up the kernel's slots for cached reads. */
enum { MAX_BACKGROUND = 1024 };

/* Runs with the request's mutex held, perhaps during registration, so it must not reply. */
static void on_interrupt(fuse_req_t request, void *context)
{
    struct call *call = context;

    waiter_interrupt(call->filesystem->layers->core, call->waiter,
                     (uint64_t)fuse_req_ctx(request)->pid);
}

void call_post(struct call *call, fuse_req_t request, struct waiter *waiter,
               void (*run)(struct waiter *waiter))
{
    *call = (struct call){request, fuse_req_userdata(request), waiter};
    fuse_req_interrupt_func(request, on_interrupt, call);
    waiter_post(call->filesystem->layers->core, waiter, run);
}

/* The details are in the log; programs get the errors that they know what to do with. */
static int errno_for_programs(const struct core *core, int result)
{
    switch (-result) {
    case EHOSTUNREACH:
        return data_plan_is_spent(core) ? EDQUOT : EIO;
    case EDQUOT:
    case ENOENT:
    case EACCES:
    case ESTALE:
    case EINTR:
    case EFBIG:
    case ENOTDIR:
    case ENAMETOOLONG:
        return -result;
    default:
        return EIO;
    }
}

bool call_ends(struct call *call, int result)
{
    if (result == -EINPROGRESS)
        return false;
    /* Waits for a callback that is running, after which the call may be freed. */
    fuse_req_interrupt_func(call->request, NULL, NULL);
    if (result < 0)
        fuse_reply_err(call->request, errno_for_programs(call->filesystem->layers->core, result));
    return true;
}

struct node *call_node(const struct filesystem *filesystem, fuse_ino_t inode)
{
    return inode == FUSE_ROOT_ID ? filesystem->layers->tree->root : pointer_of(inode);
}

static void init(void *context, struct fuse_conn_info *connection)
{
    const struct filesystem *filesystem = context;

    /* A node's bytes never change, and every listing is read with its attributes. */
    connection->want &=
        ~(unsigned)(FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_READDIRPLUS_AUTO | FUSE_CAP_SPLICE_READ);
    /* With this the kernel would ask about nodes that it has forgotten, which may have been freed.
     */
    connection->want &= ~(unsigned)FUSE_CAP_EXPORT_SUPPORT;
    /* The size of the kernel's reads follows this. */
    connection->max_write = FILE_MAX_READ;
    connection->max_background = MAX_BACKGROUND;
    connection->congestion_threshold = MAX_BACKGROUND;
    filesystem->ready(filesystem->ready_context);
}

static void forget_one(fuse_req_t request, fuse_ino_t inode, uint64_t count)
{
    names_forget(request, 1, &(struct fuse_forget_data){inode, count});
}

const struct fuse_lowlevel_ops *operations_table(void)
{
    static const struct fuse_lowlevel_ops table = {
        .init = init,
        .lookup = names_lookup,
        .forget = forget_one,
        .forget_multi = names_forget,
        .getattr = names_getattr,
        .opendir = names_opendir,
        .readdir = names_readdir,
        .readdirplus = names_readdirplus,
        .releasedir = names_releasedir,
        .statfs = names_statfs,
        .open = files_open,
        .read = files_read,
        .release = files_release,
        .ioctl = files_ioctl,
        .getxattr = attributes_get,
        .listxattr = attributes_list,
    };

    return &table;
}
