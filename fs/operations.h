/* The FUSE operations. Private to fs/.
 *
 * A node's address is its FUSE inode id, and a handle's address its file handle. Cached reads are
 * answered on the FUSE thread; everything else is posted to the loop as a call. */
#pragma once

#include "engine/engine.h"
#include "engine/tree/tree.h"
#include "fs/kernel.h"

#include <fuse_lowlevel.h>

/* The session's user data. */
struct filesystem {
    struct engine *engine;
    const struct layers *layers;
    struct kernel kernel;
    atomic_uint whole_reads; /* see workers_serve() */
    uid_t owner;
    gid_t group;
    mode_t umask, file_mode;
    void (*ready)(void *context);
    void *ready_context;
    struct list folder_handles; /* loop thread only */
};

/* A request on its way through the loop. */
struct call {
    fuse_req_t request;
    struct filesystem *filesystem;
    struct waiter *waiter;
};

/* Has the loop run `run`, and the kernel's interrupt end the wait. */
void call_post(struct call *call, fuse_req_t request, struct waiter *waiter,
               void (*run)(struct waiter *waiter));

/* Loop thread, with the engine's result. False while the call still waits. Otherwise a failure
 * has been replied to, and a success is the caller's to reply to. */
bool call_ends(struct call *call, int result);

struct node *call_node(const struct filesystem *filesystem, fuse_ino_t inode);

static inline void *pointer_of(uint64_t number)
{
    return (void *)(uintptr_t)number; /* NOLINT(performance-no-int-to-ptr) */
}

/* names.c */
void names_lookup(fuse_req_t request, fuse_ino_t parent, const char *name);
void names_forget(fuse_req_t request, size_t count, struct fuse_forget_data *forgets);
void names_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file);
void names_opendir(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file);
void names_readdir(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                   struct fuse_file_info *file);
void names_readdirplus(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                       struct fuse_file_info *file);
void names_releasedir(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file);
void names_statfs(fuse_req_t request, fuse_ino_t inode);

/* files.c */
void files_open(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file);
void files_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                struct fuse_file_info *file);
void files_release(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file);
void files_ioctl(fuse_req_t request, fuse_ino_t inode, unsigned command, void *argument,
                 struct fuse_file_info *file, unsigned flags, const void *in, size_t in_size,
                 size_t out_size);

/* attributes.c */
void attributes_get(fuse_req_t request, fuse_ino_t inode, const char *name, size_t size);
void attributes_list(fuse_req_t request, fuse_ino_t inode, size_t size);

const struct fuse_lowlevel_ops *operations_table(void);
