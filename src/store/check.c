#include "store/check.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/progress.h"
#include "base/text.h"
#include "store/datafile.h"
#include "store/state.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <unistd.h>

/* The store's worker is idle throughout, so its index is used from here. */
struct checker {
    struct store *store;
    struct check_report *report;
    struct progress progress;
    double shown_at;
    uint64_t total_bytes;

    /* The object under way. */
    const struct object_summary *summary;
    struct blockfile *blocks;
    uint64_t recorded_bytes;
    uint64_t *damaged;
    size_t damaged_count, damaged_capacity;
};

static void check_block(void *context, uint64_t block, uint64_t checksum)
{
    struct checker *checker = context;
    struct block_source source;
    char byte = 0;

    if (block >= block_count(checker->summary->size))
        return;
    blockfile_restore(checker->blocks, block, checksum);
    if (blockfile_read(checker->blocks, block, 0, 1, &byte, &source) < 0) {
        checker->damaged = memory_grow(checker->damaged, &checker->damaged_capacity,
                                       checker->damaged_count + 1, sizeof(uint64_t));
        checker->damaged[checker->damaged_count++] = block;
    }
    blockfile_drop(checker->blocks, block, false);
    checker->recorded_bytes += block_length(checker->summary->size, block);
    checker->report->bytes += block_length(checker->summary->size, block);
    if (clock_seconds() > checker->shown_at + PROGRESS_PERIOD_MS / 1000.0) {
        checker->shown_at = clock_seconds();
        progress_show(&checker->progress,
                      (double)checker->report->bytes / (double)(checker->total_bytes + 1),
                      "%" PRIu64 " objects", checker->report->objects);
    }
}

/* Returns whether anything of the object is worth keeping. */
static bool check_blocks(struct checker *checker, int file)
{
    const struct object_summary *summary = checker->summary;
    struct index *index = checker->store->index;
    uint64_t kept = summary->cached;

    checker->blocks = blockfile_create(summary->id, summary->size);
    checker->recorded_bytes = 0;
    blockfile_attach(checker->blocks, file);
    bool sound = index_visit_blocks(index, summary->id, check_block, checker) == 0 &&
                 checker->recorded_bytes == kept;

    for (size_t i = 0; sound && i < checker->damaged_count; i++) {
        uint64_t block = checker->damaged[i], length = block_length(summary->size, block);

        sound = datafile_punch(file, block, 1) == 0 &&
                index_drop_blocks(index, summary->id, block, 1, length) == 0;
        kept -= length;
    }
    blockfile_destroy(checker->blocks);
    return sound && kept > 0;
}

static void check_object(struct checker *checker, const struct object_summary *summary)
{
    struct store *store = checker->store;
    struct check_report *report = checker->report;
    struct object_record record;
    int file = index_get_object(store->index, summary->id, &record);

    if (file == 0)
        file = datafile_open(store->dir.data, summary->id);
    checker->summary = summary;
    checker->damaged_count = 0;
    bool kept = file >= 0 && check_blocks(checker, file);

    if (!kept) {
        store->needs_recovery |= datafile_remove(store->dir.data, summary->id) < 0;
        index_delete_object(store->index, summary->id);
    }
    report->objects++;
    report->lost_objects += !kept && summary->cached;
    report->damaged_blocks += checker->damaged_count;
    report->damaged_pinned += summary->pinned && (!kept || checker->damaged_count);
    free(record.url);
    free(record.etag);
}

static void make_no_room(void *context, uint64_t bytes)
{
    (void)context;
    (void)bytes;
}

static int check_store(struct store *store, struct check_report *report)
{
    struct checker checker = {.store = store, .report = report};

    report->index_rebuilt = store->rebuilt;
    report->pins_repaired = store->repaired && !store->rebuilt;
    for (size_t i = 0; i < store->found_count; i++)
        checker.total_bytes += store->found[i].cached;
    progress_start(&checker.progress);
    for (size_t i = 0; i < store->found_count; i++)
        check_object(&checker, &store->found[i]);
    progress_end(&checker.progress);
    free(checker.damaged);
    index_check_listings(store->index, &report->listings, &report->damaged_listings);
    index_commit(store->index);

    int result = index_last_failure(store->index);
    if (result == 0)
        store_back_up(store, NULL, NULL);
    return result == 0 && store->needs_recovery ? -EIO : result;
}

int check_cache(const char *path, struct check_report *report, struct error *error)
{
    /* Checking frees space and needs next to none, so the cache's size does not come into it. */
    struct store_config config = {path, UINT64_C(1) << 62, make_no_room, NULL, true};
    char *format = text_format("%s/format", path);
    int result = access(format, F_OK) == 0 ? 0 : -errno;
    struct store *store = NULL;
    uv_loop_t loop;

    free(format);
    *report = (struct check_report){0};
    if (result == 0)
        result = uv_loop_init(&loop);
    if (result < 0)
        return error_set(error, result, "%s: %s", path,
                         result == -ENOENT || result == -ENOTDIR ? "not a larderfs cache"
                                                                 : strerror(-result));
    result = store_open(&loop, &config, &store, error);
    if (result == 0) {
        result = check_store(store, report);
        store_close(store, false);
        error_format(error, "%s: cannot repair it: %s", path, strerror(-result));
    }
    uv_run(&loop, UV_RUN_DEFAULT);
    uv_loop_close(&loop);
    return result;
}
