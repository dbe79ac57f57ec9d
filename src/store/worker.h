/* The one thread that touches the disk for the loop. Jobs run, and report back, in order. */
#pragma once

#include "base/mailbox.h"

struct worker;

struct job {
    struct task task; /* `deliver` is called on the loop once `run` has returned */
    void (*run)(struct job *job);
};

/* `settle` runs on the worker after jobs: when they let up, and each second if they do not. */
int worker_start(struct mailbox *replies, void (*settle)(void *context), void *context,
                 struct worker **started);

void worker_submit(struct worker *worker, struct job *job);

/* Blocks until every job has run and its task is posted. */
void worker_drain(struct worker *worker);

/* Runs what is left, settles, and frees the worker. */
void worker_stop(struct worker *worker);
