/* Operations on open files. */
#include "base/memory.h"
#include "engine/file/file.h"
#include "fs/operations.h"
#include "include/larderfs/stream.h"

#include <errno.h>
#include <string.h>

/* The kernel looks up and locks each page that it copies from, twice if a reply is not aligned. */
enum { PAGE_BYTES = 4096 };

struct file_call {
    struct call call;
    struct waiter waiter;
    struct opening opening;
    struct fuse_file_info file;
};

struct read_call {
    struct call call;
    struct reading reading;
    char room[];
};

static int reply_open(struct file_call *call)
{
    const struct opening *opening = &call->opening;

    call->file.fh = (uintptr_t)opening->handle;
    call->file.direct_io = opening->direct;
    call->file.keep_cache = opening->keep_pages;
    call->file.noflush = true;
    return opening->backing
               ? kernel_reply_passthrough(call->call.request, &call->file, opening->backing)
               : fuse_reply_open(call->call.request, &call->file);
}

static void run_open(struct waiter *waiter)
{
    struct file_call *call = container_of(waiter, struct file_call, waiter);
    int result = file_open(call->call.filesystem->layers->files, waiter, &call->opening);

    if (!call_ends(&call->call, result))
        return;
    if (result == 0 && reply_open(call) < 0)
        file_close(call->opening.handle);
    free(call);
}

void files_open(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    /* The kernel refuses writers first, unless somebody has remounted it read-write. */
    if ((file->flags & O_ACCMODE) != O_RDONLY || file->flags & O_TRUNC) {
        fuse_reply_err(request, EROFS);
        return;
    }
    struct file_call *call = memory_new(struct file_call);

    call->file = *file;
    call->opening.node = pointer_of(inode);
    call->opening.caller = (uint64_t)fuse_req_ctx(request)->pid;
    call_post(&call->call, request, &call->waiter, run_open);
}

/* A short reply would tell the kernel that the file ends there: it is all or an error. */
static void run_read(struct waiter *waiter)
{
    struct read_call *call = container_of(waiter, struct read_call, reading.pending.waiter);
    int result = file_read_on(&call->reading);

    if (!call_ends(&call->call, result))
        return;
    if (result == 0)
        fuse_reply_buf(call->call.request, call->reading.bytes, call->reading.pending.length);
    free(call);
}

void files_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                struct fuse_file_info *file)
{
    (void)inode;
    if (size > FILE_MAX_READ || offset < 0) {
        fuse_reply_err(request, EINVAL);
        return;
    }
    struct read_call *call = memory_resize(NULL, 1, sizeof(*call) + size + PAGE_BYTES);

    call->reading = (struct reading){.handle = pointer_of(file->fh),
                                     .pending = {(uint64_t)offset, size},
                                     .bytes = call->room + -(uintptr_t)call->room % PAGE_BYTES};
    if (file_is_whole(call->reading.handle))
        ((struct filesystem *)fuse_req_userdata(request))->whole_reads++;
    if (file_read(&call->reading)) {
        fuse_reply_buf(request, call->reading.bytes, call->reading.pending.length);
        free(call);
    } else {
        call_post(&call->call, request, &call->reading.pending.waiter, run_read);
    }
}

static void run_release(struct waiter *waiter)
{
    struct file_call *call = container_of(waiter, struct file_call, waiter);

    file_close(pointer_of(call->file.fh));
    call_ends(&call->call, 0);
    fuse_reply_err(call->call.request, 0);
    free(call);
}

void files_release(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    struct file_call *call = memory_new(struct file_call);

    (void)inode;
    call->file = *file;
    call_post(&call->call, request, &call->waiter, run_release);
}

void files_ioctl(fuse_req_t request, fuse_ino_t inode, unsigned command, void *argument,
                 struct fuse_file_info *file, unsigned flags, const void *in, size_t in_size,
                 size_t out_size)
{
    struct larderfs_stream stream;
    int result = -ENOTTY;

    (void)inode;
    (void)argument;
    (void)out_size;
    if (command == LARDERFS_STREAM_OPEN && !(flags & FUSE_IOCTL_DIR) && in_size == sizeof(stream)) {
        memcpy(&stream, in, sizeof(stream));
        result = file_declare(pointer_of(file->fh), stream.offset, stream.length,
                              (double)stream.bitrate / 8);
    }
    if (result < 0)
        fuse_reply_err(request, -result);
    else
        fuse_reply_ioctl(request, 0, NULL, 0);
}
