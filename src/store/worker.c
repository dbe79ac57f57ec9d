#include "store/worker.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/thread.h"

#include <errno.h>

enum { LULL_NANOSECONDS = 20 * 1000 * 1000, NANOSECONDS = 1000 * 1000 * 1000 };
static const double LONGEST_UNSETTLED = 1;

struct worker {
    pthread_t thread;
    pthread_mutex_t lock;
    pthread_cond_t has_work, drained;
    struct list jobs;
    bool busy, stopping;
    struct mailbox *replies;
    void (*settle)(void *context);
    void *context;
};

/* Takes all the waiting jobs. Takes none after a lull if `unsettled`, or when told to stop, and
 * only then returns false. */
static bool take_jobs(struct worker *worker, struct list *jobs, bool unsettled)
{
    struct timespec lull;
    int waited = 0;

    clock_gettime(CLOCK_MONOTONIC, &lull);
    lull.tv_nsec += LULL_NANOSECONDS;
    lull.tv_sec += lull.tv_nsec / NANOSECONDS;
    lull.tv_nsec %= NANOSECONDS;

    pthread_mutex_lock(&worker->lock);
    worker->busy = false;
    pthread_cond_broadcast(&worker->drained);
    while (list_is_empty(&worker->jobs) && !worker->stopping && waited != ETIMEDOUT)
        waited = unsettled ? pthread_cond_timedwait(&worker->has_work, &worker->lock, &lull)
                           : pthread_cond_wait(&worker->has_work, &worker->lock);
    list_take(jobs, &worker->jobs);
    worker->busy = !list_is_empty(jobs);
    bool go_on = worker->busy || !worker->stopping;
    pthread_mutex_unlock(&worker->lock);
    return go_on;
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    double unsettled_since = 0;
    struct list jobs;

    while (take_jobs(worker, &jobs, unsettled_since > 0)) {
        bool lull = list_is_empty(&jobs);

        if (unsettled_since == 0)
            unsettled_since = clock_seconds();
        for (struct list *link; (link = list_pop(&jobs));) {
            struct job *job = container_of(link, struct job, task.link);

            job->run(job);
            mailbox_post(worker->replies, &job->task);
        }
        if (lull || clock_seconds() > unsettled_since + LONGEST_UNSETTLED) {
            worker->settle(worker->context);
            unsettled_since = 0;
        }
    }
    worker->settle(worker->context);
    return NULL;
}

static void destroy(struct worker *worker)
{
    pthread_cond_destroy(&worker->has_work);
    pthread_cond_destroy(&worker->drained);
    pthread_mutex_destroy(&worker->lock);
    free(worker);
}

int worker_start(struct mailbox *replies, void (*settle)(void *context), void *context,
                 struct worker **started)
{
    struct worker *worker = memory_new(struct worker);
    pthread_condattr_t monotonic;

    *worker = (struct worker){.replies = replies, .settle = settle, .context = context};
    pthread_mutex_init(&worker->lock, NULL);
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&worker->has_work, &monotonic);
    pthread_condattr_destroy(&monotonic);
    pthread_cond_init(&worker->drained, NULL);
    list_init(&worker->jobs);

    int result = thread_start(&worker->thread, "larderfs-disk", work, worker);
    if (result < 0)
        destroy(worker);
    else
        *started = worker;
    return result;
}

void worker_submit(struct worker *worker, struct job *job)
{
    pthread_mutex_lock(&worker->lock);
    list_append(&worker->jobs, &job->task.link);
    pthread_mutex_unlock(&worker->lock);
    pthread_cond_signal(&worker->has_work);
}

void worker_drain(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    while (worker->busy || !list_is_empty(&worker->jobs))
        pthread_cond_wait(&worker->drained, &worker->lock);
    pthread_mutex_unlock(&worker->lock);
}

void worker_stop(struct worker *worker)
{
    pthread_mutex_lock(&worker->lock);
    worker->stopping = true;
    pthread_cond_signal(&worker->has_work);
    pthread_mutex_unlock(&worker->lock);
    pthread_join(worker->thread, NULL);
    destroy(worker);
}
