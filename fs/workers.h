/* The threads that take the kernel's requests.
 *
 * Waking a thread costs more than answering a cached read, so as few as possible are woken:
 *
 * 1. One thread watches the device. Others are called only while requests are queueing, or when it
 *    has been held up by the disk for a few milliseconds.
 * 2. While one program makes small reads back to back, the watcher spins for a moment after each
 *    instead of going to sleep. After large reads it does so only if the file is wholly cached,
 *    because a download needs the processor.
 * 3. An idle mount wakes nobody. */
#pragma once

#include <fuse_lowlevel.h>
#include <stdatomic.h>

/* Serves until the session ends or one of libfuse's signals comes. Returns 0 or a negative errno.
 * The operations count their reads of wholly cached files in `whole_reads`. */
int workers_serve(struct fuse_session *session, const atomic_uint *whole_reads);
