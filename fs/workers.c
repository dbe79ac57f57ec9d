#include "fs/workers.h"

#include "base/clock.h"
#include "base/thread.h"

#include <errno.h>
#include <linux/fuse.h>
#include <poll.h>
#include <sched.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/eventfd.h>
#include <unistd.h>

/* These threads only read the cache; what waits for the network holds none. */
enum {
    THREADS = 8,
    SMALL_READ_BYTES = 32 * 1024,
    HELD_UP_NANOSECONDS = 5000000,
    NANOSECONDS = 1000000000
};

static const double SPIN_SECONDS = 100e-6;

struct workers {
    struct fuse_session *session;
    const atomic_uint *whole_reads;
    int stop; /* an eventfd, readable once they are to end */
    bool may_spin;
    atomic_bool stopping;
    atomic_int failure;
    atomic_uint requests, last_caller;

    pthread_mutex_t lock;
    pthread_cond_t news;
    bool watched;
    bool active;     /* there have been requests lately, so a resting thread looks out */
    bool looked_out; /* one does */
    unsigned calls, resting;
};

struct worker {
    struct workers *workers;
    struct fuse_buf buffer;
    bool watching;
    bool spins; /* the last request was a read that came at once; see workers.h */
    double answered_at;
};

static void wait_a_moment(struct workers *workers)
{
    struct timespec until;

    clock_gettime(CLOCK_MONOTONIC, &until);
    until.tv_nsec += HELD_UP_NANOSECONDS;
    until.tv_sec += until.tv_nsec / NANOSECONDS;
    until.tv_nsec %= NANOSECONDS;
    pthread_cond_timedwait(&workers->news, &workers->lock, &until);
}

/* With the lock. Returns when there may be work for this thread. */
static void rest(struct workers *workers)
{
    bool needed = false;

    workers->resting++;
    while (!workers->stopping && !workers->calls && !needed) {
        unsigned requests = workers->requests;

        if (!workers->active || workers->looked_out) {
            pthread_cond_wait(&workers->news, &workers->lock);
            continue;
        }
        workers->looked_out = true;
        wait_a_moment(workers);
        workers->looked_out = false;
        needed = requests == workers->requests && !workers->watched;
        workers->active = requests != workers->requests || !workers->watched;
    }
    workers->calls -= workers->calls > 0;
    workers->resting--;
    if (workers->active && !workers->looked_out)
        pthread_cond_signal(&workers->news);
}

static void await_request(struct worker *worker)
{
    struct workers *workers = worker->workers;
    struct pollfd watched[] = {{fuse_session_fd(workers->session), POLLIN, 0},
                               {workers->stop, POLLIN, 0}};

    if (!worker->watching) {
        pthread_mutex_lock(&workers->lock);
        worker->watching = !workers->watched;
        workers->watched = true;
        if (!worker->watching)
            rest(workers);
        pthread_mutex_unlock(&workers->lock);
    } else if (!worker->spins || clock_seconds() > worker->answered_at + SPIN_SECONDS) {
        poll(watched, 2, -1);
    }
}

static void leave_watch(struct worker *worker, bool call_another)
{
    struct workers *workers = worker->workers;

    pthread_mutex_lock(&workers->lock);
    workers->watched &= !worker->watching;
    call_another &= !workers->watched && !workers->calls && workers->resting;
    bool wakes = call_another || !workers->active;

    workers->calls += call_another;
    workers->active = true;
    pthread_mutex_unlock(&workers->lock);
    if (wakes)
        pthread_cond_signal(&workers->news);
    worker->watching = false;
}

static void answer(struct worker *worker)
{
    struct workers *workers = worker->workers;
    struct pollfd device = {fuse_session_fd(workers->session), POLLIN, 0};
    struct {
        struct fuse_in_header header;
        struct fuse_read_in read;
    } request = {0};

    memcpy(&request, worker->buffer.mem,
           worker->buffer.size < sizeof(request) ? worker->buffer.size : sizeof(request));
    bool reads = request.header.opcode == FUSE_READ;
    bool again =
        atomic_exchange(&workers->last_caller, request.header.pid) == request.header.pid && reads;
    bool alone = again && request.read.size <= SMALL_READ_BYTES;
    bool at_once = again && clock_seconds() < worker->answered_at + 2 * SPIN_SECONDS;
    unsigned whole_reads = *workers->whole_reads;

    workers->requests++;
    leave_watch(worker, reads && !alone && poll(&device, 1, 0) > 0);
    fuse_session_process_buf(workers->session, &worker->buffer);
    worker->spins = workers->may_spin && at_once && (alone || whole_reads != *workers->whole_reads);
    worker->answered_at = clock_seconds();
}

static void *work(void *context)
{
    struct worker worker = {.workers = context};
    struct workers *workers = context;

    while (!workers->stopping) {
        int result = fuse_session_receive_buf(workers->session, &worker.buffer);

        if (result > 0) {
            answer(&worker);
        } else if (result == -EAGAIN) {
            await_request(&worker);
        } else if (result != -EINTR) {
            /* An unmount that meets a read of the device aborts it. */
            workers->failure = result == -ECONNABORTED ? 0 : result;
            break;
        }
    }
    eventfd_write(workers->stop, 1);
    free(worker.buffer.mem);
    return NULL;
}

/* Signals are let in only during the wait, so that none comes between the look and the sleep. */
static void await_end(struct workers *workers)
{
    sigset_t all, former;

    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &former);
    while (!fuse_session_exited(workers->session) &&
           ppoll(&(struct pollfd){workers->stop, POLLIN, 0}, 1, NULL, &former) <= 0)
        continue;
    pthread_sigmask(SIG_SETMASK, &former, NULL);
}

int workers_serve(struct fuse_session *session, const atomic_uint *whole_reads)
{
    struct workers workers = {session, whole_reads, .stop = eventfd(0, EFD_CLOEXEC)};
    pthread_t threads[THREADS];
    pthread_condattr_t monotonic;
    cpu_set_t processors;
    size_t count = 0;

    if (workers.stop < 0)
        return -errno;
    int result = fcntl(fuse_session_fd(session), F_SETFL, O_NONBLOCK) == 0 ? 0 : -errno;

    workers.may_spin =
        sched_getaffinity(0, sizeof(processors), &processors) == 0 && CPU_COUNT(&processors) > 1;
    pthread_mutex_init(&workers.lock, NULL);
    pthread_condattr_init(&monotonic);
    pthread_condattr_setclock(&monotonic, CLOCK_MONOTONIC);
    pthread_cond_init(&workers.news, &monotonic);
    while (result == 0 && count < THREADS &&
           (result = thread_start(&threads[count], "larderfs-fuse", work, &workers)) == 0)
        count++;
    if (result == 0)
        await_end(&workers);

    pthread_mutex_lock(&workers.lock);
    workers.stopping = true;
    pthread_cond_broadcast(&workers.news);
    pthread_mutex_unlock(&workers.lock);
    eventfd_write(workers.stop, 1);
    while (count > 0)
        pthread_join(threads[--count], NULL);
    pthread_cond_destroy(&workers.news);
    pthread_condattr_destroy(&monotonic);
    pthread_mutex_destroy(&workers.lock);
    close(workers.stop);
    return result < 0 ? result : workers.failure;
}
