#include "store/verify.h"

#include "base/block.h"
#include "base/log.h"
#include "base/map.h"
#include "base/memory.h"
#include "store/datafile.h"
#include "store/state.h"

/* What a mount reads before it appears. A file counts for at least a block, for its seek. */
#define MOST_BYTES_AT_START (64 * MIB)

struct scan {
    const struct object_summary *summary;
    struct blockfile *blocks;
    verify_progress_fn *progress;
    void *context;
    uint64_t recorded_bytes;
    uint64_t *damaged;
    size_t damaged_count, damaged_capacity;
};

static void scan_block(void *context, uint64_t block, uint64_t checksum)
{
    struct scan *scan = context;
    char byte = 0;

    if (block >= block_count(scan->summary->size))
        return;
    blockfile_restore(scan->blocks, block, checksum);
    if (blockfile_read(scan->blocks, block, 0, 1, &byte, NULL) < 0) {
        scan->damaged = memory_grow(scan->damaged, &scan->damaged_capacity, scan->damaged_count + 1,
                                    sizeof(uint64_t));
        scan->damaged[scan->damaged_count++] = block;
    }
    blockfile_drop(scan->blocks, block, false);
    scan->recorded_bytes += block_length(scan->summary->size, block);
    if (scan->progress)
        scan->progress(scan->context, block_length(scan->summary->size, block));
}

/* Takes over `file`. Returns the bytes that are worth keeping. */
static uint64_t scan_file(struct scan *scan, struct index *index, int file)
{
    const struct object_summary *summary = scan->summary;
    uint64_t kept = summary->cached;

    scan->blocks = blockfile_create(summary->id, summary->size);
    blockfile_attach(scan->blocks, file);
    bool sound = index_visit_blocks(index, summary->id, scan_block, scan) == 0 &&
                 scan->recorded_bytes == kept;

    for (size_t i = 0; sound && i < scan->damaged_count; i++) {
        uint64_t block = scan->damaged[i], length = block_length(summary->size, block);

        sound = datafile_punch(file, block, 1) == 0 &&
                index_drop_blocks(index, summary->id, block, 1, length) == 0;
        kept -= length;
    }
    blockfile_destroy(scan->blocks);
    return sound ? kept : 0;
}

struct verdict verify_object(struct store *store, struct object_summary *summary,
                             verify_progress_fn *progress, void *context)
{
    struct scan scan = {.summary = summary, .progress = progress, .context = context};
    struct object_record record;
    int file = index_get_object(store->index, summary->id, &record);

    if (file == 0)
        file = datafile_open(store->dir.data, summary->id);
    summary->cached = file < 0 ? 0 : scan_file(&scan, store->index, file);
    if (!summary->cached) {
        store->needs_recovery |= datafile_remove(store->dir.data, summary->id) < 0;
        index_delete_object(store->index, summary->id);
    }
    free(scan.damaged);
    free(record.url);
    free(record.etag);
    return (struct verdict){scan.damaged_count, summary->cached > 0};
}

void verify_pins(struct store *store)
{
    struct map oldest = {0}; /* the first pinned version of each key */
    uint64_t allowance = MOST_BYTES_AT_START;
    size_t damaged = 0;

    for (size_t i = 0; i < store->found_count; i++)
        if (store->found[i].pinned && !map_get(&oldest, store->found[i].key))
            map_put(&oldest, store->found[i].key, &store->found[i]);
    for (size_t i = store->found_count; i-- > 0;) {
        struct object_summary *summary = &store->found[i];
        uint64_t cached = summary->cached, cost = MAX(cached, BLOCK_BYTES);

        if (!summary->pinned)
            continue;
        /* A version that seems whole is about to displace an older one, so it cannot wait. */
        bool urgent = cached == summary->size && map_get(&oldest, summary->key) != summary;

        if (!urgent && cost > allowance) {
            store->unverified_up_to = MAX(store->unverified_up_to, summary->id);
            continue;
        }
        allowance = excess(allowance, cost);
        verify_object(store, summary, NULL, NULL);
        damaged += summary->cached != cached;
    }
    map_clear(&oldest);
    if (!damaged)
        return;
    log_warning("%s: damaged pinned files after an unclean end: %zu; they will be fetched again",
                store->dir.path, damaged);
    store->repaired = true;
    index_commit(store->index);
}
