/* How other threads hand work to the loop thread. Tasks are delivered in the order posted. */
#pragma once

#include "base/list.h"

#include <pthread.h>
#include <uv.h>

/* Embedded in whatever is posted, which must live until `deliver` runs. */
struct task {
    struct list link;
    void (*deliver)(struct task *task);
};

struct mailbox {
    uv_async_t wake;
    pthread_mutex_t lock;
    struct list tasks;
};

/* An open mailbox keeps the loop running. */
void mailbox_open(struct mailbox *mailbox, uv_loop_t *loop);

/* Any thread. */
void mailbox_post(struct mailbox *mailbox, struct task *task);

/* Loop thread: delivers what is waiting, without waiting for the loop to turn. */
void mailbox_deliver(struct mailbox *mailbox);

/* Loop thread, once nobody posts any more. The memory must last until the loop calls
 * `closed`, which may be NULL, with `wake`. */
void mailbox_close(struct mailbox *mailbox, uv_close_cb closed);
