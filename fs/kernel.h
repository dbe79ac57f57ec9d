/* The kernel's features that libfuse 3.14 does not know: shared mappings of files that are read
 * directly (Linux 6.6), and passthrough (Linux 6.9). Private to fs/.
 *
 * They are asked for by amending libfuse's reply to INIT, and only if the kernel has offered them.
 */
#pragma once

#include "base/mailbox.h"

#include <fuse_lowlevel.h>
#include <stdatomic.h>

struct filesystem;

struct kernel {
    int device;
    uint32_t stack_depth;
    uint32_t wanted;          /* bits of INIT's second word of flags */
    _Atomic uint32_t granted; /* those of them that the kernel has offered */
    _Atomic uint64_t init_id; /* the INIT request until it is answered; otherwise 0 */
    struct task agreed;
};

/* Once the session is mounted, and before the engine starts. */
void kernel_attach(struct filesystem *filesystem, struct fuse_session *session);

/* Like fuse_reply_open(), but has the kernel read the file that `backing` names. */
int kernel_reply_passthrough(fuse_req_t request, const struct fuse_file_info *file, int backing);
