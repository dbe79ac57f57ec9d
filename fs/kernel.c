#include "fs/kernel.h"

#include "engine/file/files.h"
#include "fs/operations.h"

#include <errno.h>
#include <linux/fuse.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

/* From protocol 7.40, which older headers lack. The first two are INIT's bits 36 and 37. */
enum { INIT_DIRECT_MMAP = 1 << 4, INIT_PASSTHROUGH = 1 << 5, OPEN_PASSTHROUGH = 1 << 7 };

struct init_reply {
    uint32_t major, minor, max_readahead, flags;
    uint32_t limits[4];
    uint32_t flags2, max_stack_depth;
};

struct open_reply {
    uint64_t handle;
    uint32_t flags;
    int32_t backing;
};

struct backing_map {
    int32_t file;
    uint32_t flags;
    uint64_t padding;
};

#define BACKING_OPEN _IOW(229, 1, struct backing_map)
#define BACKING_CLOSE _IOW(229, 2, uint32_t)

static ssize_t read_request(int device, void *bytes, size_t size, void *context)
{
    struct kernel *kernel = &((struct filesystem *)context)->kernel;
    ssize_t length = read(device, bytes, size);
    struct {
        struct fuse_in_header header;
        uint32_t major, minor, max_readahead, flags, flags2;
    } init;

    if (length < (ssize_t)sizeof(init))
        return length;
    memcpy(&init, bytes, sizeof(init));
    if (init.header.opcode == FUSE_INIT && init.flags & FUSE_INIT_EXT) {
        kernel->granted = init.flags2 & kernel->wanted;
        kernel->init_id = init.header.unique;
    }
    return length;
}

static void amend_init(const struct kernel *kernel, void *bytes)
{
    struct init_reply reply;

    memcpy(&reply, bytes, sizeof(reply));
    reply.flags |= FUSE_INIT_EXT;
    reply.flags2 |= kernel->granted;
    if (kernel->granted & INIT_PASSTHROUGH)
        reply.max_stack_depth = kernel->stack_depth;
    memcpy(bytes, &reply, sizeof(reply));
}

static ssize_t write_reply(int device, struct iovec *pieces, int count, void *context)
{
    struct filesystem *filesystem = context;
    struct kernel *kernel = &filesystem->kernel;
    const struct fuse_out_header *header = pieces[0].iov_base;

    if (count != 2 || !header->unique || header->unique != kernel->init_id ||
        pieces[1].iov_len < sizeof(struct init_reply))
        return writev(device, pieces, count);
    kernel->init_id = 0;
    amend_init(kernel, pieces[1].iov_base);
    ssize_t length = writev(device, pieces, count);

    if (length > 0)
        mailbox_post(&filesystem->layers->core->mailbox, &kernel->agreed);
    return length;
}

static void on_agreed(struct task *task)
{
    passthrough_obstacle(container_of(task, struct filesystem, kernel.agreed)->layers->files);
}

static int open_backing(void *context, int file)
{
    const struct kernel *kernel = context;

    if (!(kernel->granted & INIT_PASSTHROUGH))
        return -EOPNOTSUPP;
    int backing = ioctl(kernel->device, BACKING_OPEN, &(struct backing_map){.file = file});

    return backing < 0 ? -errno : backing;
}

static void close_backing(void *context, int backing)
{
    ioctl(((const struct kernel *)context)->device, BACKING_CLOSE, &backing);
}

void kernel_attach(struct filesystem *filesystem, struct fuse_session *session)
{
    static const struct fuse_custom_io hooks = {.writev = write_reply, .read = read_request};
    struct kernel *kernel = &filesystem->kernel;

    kernel->device = fuse_session_fd(session);
    kernel->wanted = INIT_DIRECT_MMAP;
    if (filesystem->layers->core->config->passthrough)
        kernel->wanted |= INIT_PASSTHROUGH;
    /* The kernel stacks file systems two deep. If the cache does not need the second level, it is
     * left for an overlay above the mount. */
    kernel->stack_depth = store_is_on_overlay(filesystem->layers->core->store) ? 2 : 1;
    kernel->agreed.deliver = on_agreed;
    filesystem->layers->files->passthrough.kernel =
        (struct backing_calls){open_backing, close_backing, kernel};
    /* If libfuse refuses, nothing is granted, as with an older kernel. */
    fuse_session_custom_io(session, &hooks, kernel->device);
}

int kernel_reply_passthrough(fuse_req_t request, const struct fuse_file_info *file, int backing)
{
    struct open_reply reply = {file->fh, OPEN_PASSTHROUGH | FOPEN_NOFLUSH, backing};

    if (file->direct_io)
        reply.flags |= FOPEN_DIRECT_IO;
    return fuse_reply_buf(request, (const char *)&reply, sizeof(reply));
}
