/* Writing blocks. Those that come one after another for one file gather in a batch, which costs
 * the worker one wake-up, and mostly one write. Any other request sends the batch ahead of it. */
#include "base/block.h"
#include "base/log.h"
#include "base/memory.h"
#include "store/datafile.h"
#include "store/state.h"

#include <errno.h>
#include <string.h>

/* How long a batch waits for more. */
enum { GATHER_MS = 2 };

static size_t length_of(const struct store_write *write)
{
    return block_length(write->record->summary.size, write->block);
}

static int create_object(struct store_task *task)
{
    struct store *store = task->store;
    const struct store_write *write = task->batch->writes[0];
    int file =
        datafile_create(store->dir.data, write->record->summary.id, write->record->summary.size);

    if (file < 0)
        return file;
    task->folder_bytes = cache_dir_overhead(&store->dir);
    blockfile_attach(write->blocks, file);
    index_put_object(store->index, write->record);
    return file;
}

/* Btrfs would join a run of blocks into one extent, and keep all of that for as long as any of them
 * is cached. Blocks that are allocated one by one stay apart, so each hole frees its space. */
static int keep_apart(const struct store *store, int file, struct store_write *const *writes,
                      size_t count)
{
    int result = 0;

    if (!store->dir.frees_whole_extents || writes[0]->record->summary.size <= BLOCK_BYTES)
        return 0;
    for (size_t i = 0; i < count && result == 0; i++)
        result = datafile_allocate(file, writes[i]->block, length_of(writes[i]));
    return result;
}

/* Blocks that are on disk count as written even if the index fails: they take the space, and this
 * process can serve them. */
static int write_run(struct store *store, int file, struct store_write *const *writes, size_t count,
                     bool lent)
{
    struct iovec pieces[STORE_BATCH_BLOCKS];
    uint64_t checksums[STORE_BATCH_BLOCKS], first = writes[0]->block, bytes = 0;

    for (size_t i = 0; i < count; i++) {
        pieces[i] = (struct iovec){(void *)writes[i]->bytes, length_of(writes[i])};
        checksums[i] = writes[i]->checksum;
        bytes += pieces[i].iov_len;
    }
    int result = keep_apart(store, file, writes, count);

    if (result == 0)
        result = datafile_write_pieces(file, pieces, count, first * BLOCK_BYTES);
    int punched = result == 0 ? 0 : lent ? -EBUSY : datafile_punch(file, first, count);

    if (result == 0)
        index_put_blocks(store->index, writes[0]->record->summary.id, first, checksums, count,
                         bytes);
    if (punched < 0)
        store_note_stuck(store, count * BLOCK_BYTES, punched);
    return result;
}

static int write_batch(struct store_task *task)
{
    struct store *store = task->store;
    struct batch *batch = task->batch;
    int file = blockfile_descriptor(batch->writes[0]->blocks);
    /* The space reserved for these blocks may be among what could not be freed. */
    int result = batch->stuck_bytes != store->worker_stuck_bytes ? -ENOSPC : 0;

    if (result == 0 && file < 0 && (file = create_object(task)) < 0)
        result = file;
    while (result == 0 && batch->written < batch->count) {
        struct store_write *const *run = batch->writes + batch->written;
        size_t count = 1;

        while (batch->written + count < batch->count && run[count]->block == run[0]->block + count)
            count++;
        result = write_run(store, file, run, count, batch->lent);
        batch->written += result == 0 ? count : 0;
    }
    return result;
}

static void report_batch(struct store_task *task)
{
    struct store *store = task->store;
    struct batch *batch = task->batch;

    if (task->result < 0 && !store->warned)
        log_warning("%s: cannot write: %s; reading on without caching", store->dir.path,
                    strerror(-task->result));
    store->warned |= task->result < 0;
    for (size_t i = 0; i < batch->count; i++) {
        store->backlog -= length_of(batch->writes[i]);
        batch->writes[i]->written(batch->writes[i], i < batch->written ? 0 : task->result);
    }
    free(batch);
}

void store_send_batch(struct store *store)
{
    struct batch *batch = store->batch;

    if (!batch)
        return;
    store->batch = NULL;
    store->index_growth -= batch->growth;
    uv_timer_stop(&store->gathering);
    store_submit(store, &(struct store_task){.act = write_batch,
                                             .report = report_batch,
                                             .growth = batch->growth,
                                             .batch = batch});
}

static void on_gathered(uv_timer_t *timer)
{
    store_send_batch(container_of(timer, struct store, gathering));
}

int store_write_block(struct store *store, struct store_write *write)
{
    const struct object_record *record = write->record;
    uint64_t growth = STORE_BLOCK_ROW_BYTES;

    if (store->batch && store->batch->writes[0]->blocks != write->blocks)
        store_send_batch(store);
    if (!store->batch && blockfile_descriptor(write->blocks) < 0)
        growth += STORE_OBJECT_ROW_BYTES + 2 * (strlen(record->url) + strlen(record->etag));
    if (!store_provide_index_room(store, growth))
        return -ENOSPC;
    if (!store->batch) {
        store->batch = memory_new(struct batch);
        store->batch->stuck_bytes = store->stuck_bytes;
        store->batch->lent = store_is_lent(store, record->summary.id);
        uv_timer_start(&store->gathering, on_gathered, GATHER_MS, 0);
    }
    struct batch *batch = store->batch;

    batch->writes[batch->count++] = write;
    batch->growth += growth;
    store->index_growth += growth;
    store->backlog += length_of(write);
    if (batch->count == STORE_BATCH_BLOCKS || write->block + 1 == block_count(record->summary.size))
        store_send_batch(store);
    return 0;
}
