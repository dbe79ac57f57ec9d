/* Sealing whole objects in the background, one at a time.
 *
 * The store's worker loads the object. A thread of the sealer's own syncs and verifies it, since
 * that can take seconds. The worker then applies the seal, in order with its writes and holes. */
#include "base/block.h"
#include "base/clock.h"
#include "base/heap.h"
#include "base/memory.h"
#include "store/seal.h"
#include "store/state.h"

#include <stdatomic.h>
#include <unistd.h>

/* How long a store that closes goes on sealing. */
static const double CLOSING_SECONDS = 10;

struct sealer {
    struct store *store;
    struct worker *worker;
    struct heap queue;
    struct map asked; /* ids that are queued or under way, or have failed and not changed since */
    _Atomic double deadline; /* 0 until the store closes */

    /* The object under way. */
    uint64_t id, size; /* the id is 0 if there is none */
    struct blockfile *blocks;
    struct job job;
    struct stat before;
    atomic_bool cancelled;
    bool sound;
};

static void start_next(struct sealer *sealer);

static bool is_out_of_time(const struct sealer *sealer)
{
    return sealer->deadline > 0 && clock_seconds() > sealer->deadline;
}

static void end_object(struct sealer *sealer, bool may_ask_again)
{
    if (sealer->blocks)
        blockfile_destroy(sealer->blocks);
    if (may_ask_again)
        map_remove(&sealer->asked, sealer->id);
    sealer->blocks = NULL;
    sealer->id = 0;
    start_next(sealer);
}

static void verify(struct job *job)
{
    struct sealer *sealer = container_of(job, struct sealer, job);
    int file = blockfile_descriptor(sealer->blocks);
    char byte = 0;

    sealer->sound = fstat(file, &sealer->before) == 0 &&
                    (uint64_t)sealer->before.st_size == sealer->size && fdatasync(file) == 0;
    for (uint64_t block = 0; sealer->sound && block < block_count(sealer->size); block++)
        sealer->sound = !sealer->cancelled && !is_out_of_time(sealer) &&
                        blockfile_read(sealer->blocks, block, 0, 1, &byte, NULL) == 0;
}

static int apply(struct store_task *task)
{
    const struct sealer *sealer = task->owner;

    seal_apply(blockfile_descriptor(sealer->blocks), sealer->id, &sealer->before);
    return 0;
}

static void report_applied(struct store_task *task)
{
    struct sealer *sealer = task->owner;

    end_object(sealer, seal_is_intact(blockfile_descriptor(sealer->blocks), sealer->id));
}

static void on_verified(struct task *task)
{
    struct sealer *sealer = container_of(task, struct sealer, job.task);

    if (!sealer->sound || sealer->cancelled) {
        end_object(sealer, sealer->cancelled);
        return;
    }
    store_submit(sealer->store, &(struct store_task){.act = apply,
                                                     .report = report_applied,
                                                     .needs_no_sync = true,
                                                     .owner = sealer});
}

static void on_loaded(void *owner, int result, struct blockfile *blocks,
                      const struct object_record *record)
{
    struct sealer *sealer = owner;

    sealer->blocks = blocks;
    sealer->size = record->summary.size;
    if (result < 0 || sealer->cancelled || record->summary.cached != sealer->size ||
        seal_is_intact(blockfile_descriptor(blocks), sealer->id))
        end_object(sealer, true);
    else
        worker_submit(sealer->worker, &sealer->job);
}

static void start_next(struct sealer *sealer)
{
    if (sealer->id || !sealer->queue.count || is_out_of_time(sealer))
        return;
    sealer->id = heap_pop(&sealer->queue).item;
    sealer->cancelled = false;
    store_load_object(sealer->store, sealer->id, on_loaded, sealer);
}

static void settle_nothing(void *context)
{
    (void)context;
}

/* NULL if there is no thread for it. */
static struct sealer *create(struct store *store)
{
    struct sealer *sealer = memory_new(struct sealer);

    sealer->store = store;
    sealer->job = (struct job){.run = verify, .task.deliver = on_verified};
    if (worker_start(&store->replies, settle_nothing, NULL, &sealer->worker) == 0)
        return sealer;
    free(sealer);
    return NULL;
}

void store_seal_object(struct store *store, uint64_t id)
{
    if (!store->sealer)
        store->sealer = create(store);
    struct sealer *sealer = store->sealer;

    if (!sealer || map_get(&sealer->asked, id))
        return;
    map_put(&sealer->asked, id, sealer);
    heap_push(&sealer->queue, 0, id);
    start_next(sealer);
}

void store_cancel_seal(struct store *store, uint64_t id)
{
    struct sealer *sealer = store->sealer;

    if (!sealer)
        return;
    map_remove(&sealer->asked, id);
    if (sealer->id == id)
        sealer->cancelled = true;
}

void store_finish_seals(struct store *store)
{
    struct sealer *sealer = store->sealer;

    if (!sealer)
        return;
    sealer->deadline = clock_seconds() + CLOSING_SECONDS;
    while (sealer->id) {
        worker_drain(sealer->worker);
        mailbox_deliver(&store->replies);
        store_flush(store);
    }
    worker_stop(sealer->worker);
    heap_clear(&sealer->queue);
    map_clear(&sealer->asked);
    free(sealer);
    store->sealer = NULL;
}
