#include "store/store.h"

#include "base/block.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "store/datafile.h"
#include "store/state.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

/* For page splits. */
enum { INDEX_HEADROOM = 32 * 1024 };

static uint64_t overhead(const struct store *store, uint64_t index_cap)
{
    return index_allowance(&store->limits, index_cap) + store->folder_bytes + store->stuck_bytes +
           store->draft_bytes;
}

static void account_overhead(struct store *store)
{
    store->budget.used[BUDGET_INDEX] = overhead(store, store->index_cap);
}

static uint64_t wanted_cap(const struct store *store, uint64_t growth)
{
    return round_up(store->index_size + store->index_growth + growth + INDEX_HEADROOM,
                    INDEX_HEADROOM / 2);
}

void store_fit_index(struct store *store)
{
    store->index_cap = wanted_cap(store, 0);
    account_overhead(store);
}

bool store_provide_index_room(struct store *store, uint64_t growth)
{
    uint64_t cap = wanted_cap(store, growth);

    if (cap <= store->index_cap)
        return true;
    uint64_t bytes = overhead(store, cap) - overhead(store, store->index_cap);
    store->config.make_room(store->config.context, bytes);
    if (budget_reserve(&store->budget, BUDGET_INDEX, bytes) < 0)
        return false;
    store->index_cap = cap;
    return true;
}

static void run_task(struct job *job)
{
    struct store_task *task = container_of(job, struct store_task, job);
    struct store *store = task->store;

    index_set_cap(store->index, task->index_cap);
    store->synced &= task->needs_no_sync;
    task->result = task->act(task);
    task->stuck_bytes = store->worker_stuck_bytes;
    task->index_size = index_size(store->index);
    task->index_failures = index_failures(store->index);
}

static void report_task(struct task *posted)
{
    struct store_task *task = container_of(posted, struct store_task, job.task);
    struct store *store = task->store;

    store->outstanding--;
    store->index_growth -= task->growth;
    store->index_size = task->index_size;
    store->index_failures = task->index_failures;
    store->folder_bytes = MAX(store->folder_bytes, task->folder_bytes);
    store->stuck_bytes = task->stuck_bytes;
    store->draft_bytes -= task->file ? task->bytes : 0;
    account_overhead(store);
    if (task->report)
        task->report(task);
    free(task->record.url);
    free(task->record.etag);
    buffer_clear(&task->body);
    free(task);
}

void store_submit(struct store *store, const struct store_task *pattern)
{
    struct store_task *task = memory_new(struct store_task);

    store_send_batch(store);
    *task = *pattern;
    task->job = (struct job){.run = run_task, .task.deliver = report_task};
    task->store = store;
    task->index_cap = store->index_cap;
    store->index_growth += task->growth;
    store->outstanding++;
    worker_submit(store->worker, &task->job);
}

void store_note_stuck(struct store *store, uint64_t bytes, int failure)
{
    if (!store->worker_stuck_bytes)
        log_warning("%s: cannot free space: %s", store->dir.path, strerror(-failure));
    store->worker_stuck_bytes += MAX(bytes, 1);
}

static void restore_block(void *context, uint64_t block, uint64_t checksum)
{
    struct store_task *task = context;
    uint64_t size = task->record.summary.size;

    if (block < block_count(size)) {
        blockfile_restore(task->blocks, block, checksum);
        task->bytes += block_length(size, block);
    }
}

static int load_object(struct store_task *task)
{
    struct store *store = task->store;
    int result = index_get_object(store->index, task->id, &task->record);
    int file = result < 0 ? result : datafile_open(store->dir.data, task->id);

    if (file < 0)
        return file;
    task->blocks = blockfile_create(task->id, task->record.summary.size);
    blockfile_attach(task->blocks, file);
    result = index_visit_blocks(store->index, task->id, restore_block, task);
    task->record.summary.cached = task->bytes;
    if (result < 0) {
        blockfile_destroy(task->blocks);
        task->blocks = NULL;
    }
    return result;
}

static void report_object(struct store_task *task)
{
    task->object_loaded(task->owner, task->result, task->blocks, &task->record);
}

void store_load_object(struct store *store, uint64_t id, store_loaded_fn *loaded, void *owner)
{
    store_submit(store, &(struct store_task){.act = load_object,
                                             .report = report_object,
                                             .id = id,
                                             .object_loaded = loaded,
                                             .owner = owner});
}

static int drop_blocks(struct store_task *task)
{
    struct store *store = task->store;
    int file = task->lent ? -EBUSY : datafile_open(store->dir.data, task->id);
    int result = file < 0 ? file : datafile_punch(file, task->first, task->count);

    if (file >= 0)
        close(file);
    if (result < 0 && result != -ENOENT)
        store_note_stuck(store, task->count * BLOCK_BYTES, result);
    return index_drop_blocks(store->index, task->id, task->first, task->count, task->bytes);
}

void store_drop_blocks(struct store *store, uint64_t id, uint64_t first, uint64_t count,
                       uint64_t bytes)
{
    store_cancel_seal(store, id);
    store_submit(store, &(struct store_task){.act = drop_blocks,
                                             .lent = store_is_lent(store, id),
                                             .id = id,
                                             .first = first,
                                             .count = count,
                                             .bytes = bytes});
}

static int set_use(struct store_task *task)
{
    return index_set_use(task->store->index, &task->record.summary);
}

void store_set_use(struct store *store, const struct object_summary *summary)
{
    store_submit(store, &(struct store_task){.act = set_use, .record.summary = *summary});
}

static int rename_object(struct store_task *task)
{
    return index_rename_object(task->store->index, task->id, task->record.summary.key,
                               task->record.url);
}

bool store_rename_object(struct store *store, uint64_t id, uint64_t key, const char *url)
{
    uint64_t growth = STORE_OBJECT_ROW_BYTES + strlen(url);

    if (!store_provide_index_room(store, growth))
        return false;
    store_submit(store,
                 &(struct store_task){.act = rename_object,
                                      .growth = growth,
                                      .id = id,
                                      .record = {.summary.key = key, .url = text_copy(url)}});
    return true;
}

static int delete_object(struct store_task *task)
{
    int result = datafile_remove(task->store->dir.data, task->id);

    if (result < 0)
        store_note_stuck(task->store, task->bytes, result);
    return index_delete_object(task->store->index, task->id);
}

void store_delete_object(struct store *store, uint64_t id, uint64_t charge)
{
    store_cancel_seal(store, id);
    store_submit(store,
                 &(struct store_task){
                     .act = delete_object, .needs_no_sync = true, .id = id, .bytes = charge});
}

/* A write of the index that failed may have taken the successor's rows with it. */
static int delete_replaced(struct store_task *task)
{
    const struct object_summary *successor = &task->record.summary;
    int result = store_sync_now(task->store);

    if (result == 0)
        result = index_get_object(task->store->index, task->successor, &task->record);
    if (result == 0 && successor->cached == successor->size)
        return delete_object(task);
    store_note_stuck(task->store, task->bytes, result < 0 ? result : -EIO);
    return result;
}

void store_delete_replaced(struct store *store, uint64_t id, uint64_t charge, uint64_t successor)
{
    store_cancel_seal(store, id);
    store_submit(store, &(struct store_task){.act = delete_replaced,
                                             .needs_no_sync = true,
                                             .id = id,
                                             .successor = successor,
                                             .bytes = charge});
}

static int load_listing(struct store_task *task)
{
    return index_get_listing(task->store->index, task->record.url, &task->body, &task->rank);
}

static void report_listing(struct store_task *task)
{
    task->listing_loaded(task->owner, &task->body, task->rank);
}

void store_load_listing(struct store *store, const char *url, store_listing_fn *loaded, void *owner)
{
    store_submit(store, &(struct store_task){.act = load_listing,
                                             .report = report_listing,
                                             .record.url = text_copy(url),
                                             .listing_loaded = loaded,
                                             .owner = owner});
}

static int save_listing(struct store_task *task)
{
    return index_put_listing(task->store->index, task->record.url, &task->body, task->rank);
}

void store_save_listing(struct store *store, const char *url, struct buffer *body,
                        enum listing_rank rank)
{
    uint64_t growth = STORE_OBJECT_ROW_BYTES + 4 * strlen(url) + body->length + body->length / 8;

    if ((body->length > store->limits.listing_bytes && rank != LISTING_HOLDS_PINNED) ||
        !store_provide_index_room(store, growth)) {
        buffer_clear(body);
        growth = 0;
        /* For a pin, an old listing is better than none. */
        if (rank == LISTING_HOLDS_PINNED)
            return;
    }
    store_submit(store, &(struct store_task){.act = save_listing,
                                             .rank = rank,
                                             .growth = growth,
                                             .record.url = text_copy(url),
                                             .body = *body});
    *body = (struct buffer){0};
}

static int compact(struct store_task *task)
{
    struct index_limits limits = store_limits_for(task->bytes);

    index_set_limits(task->store->index, &limits);
    return index_compact(task->store->index);
}

static void report_compacted(struct store_task *task)
{
    task->store->limits = store_limits_for(task->bytes);
    store_fit_index(task->store);
    task->saved(task->owner, task->result);
}

void store_compact(struct store *store, store_saved_fn *done, void *owner)
{
    struct index_limits limits = store_limits_for(store->budget.limit);

    /* Until the worker has switched, the log may be as long as either size allows. */
    store->limits.log_bytes = MAX(store->limits.log_bytes, limits.log_bytes);
    account_overhead(store);
    store_submit(store, &(struct store_task){.act = compact,
                                             .report = report_compacted,
                                             .bytes = store->budget.limit,
                                             .saved = done,
                                             .owner = owner});
}

void store_flush(struct store *store)
{
    while (store->outstanding || store->batch) {
        store_send_batch(store);
        worker_drain(store->worker);
        mailbox_deliver(&store->replies);
    }
}

struct budget *store_budget(struct store *store)
{
    return &store->budget;
}

const char *store_path(const struct store *store)
{
    return store->dir.path;
}

uint64_t store_new_id(struct store *store)
{
    return ++store->last_id;
}

uint64_t store_backlog(const struct store *store)
{
    return store->backlog;
}
