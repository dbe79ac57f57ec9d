#include "store/check.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/progress.h"
#include "base/text.h"
#include "store/state.h"
#include "store/verify.h"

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
};

static void note_progress(void *context, uint64_t bytes)
{
    struct checker *checker = context;

    checker->report->bytes += bytes;
    if (clock_seconds() > checker->shown_at + PROGRESS_PERIOD_MS / 1000.0) {
        checker->shown_at = clock_seconds();
        progress_show(&checker->progress,
                      (double)checker->report->bytes / (double)(checker->total_bytes + 1),
                      "%" PRIu64 " objects", checker->report->objects);
    }
}

static void check_object(struct checker *checker, struct object_summary *summary)
{
    struct check_report *report = checker->report;
    bool had_blocks = summary->cached > 0;
    struct verdict verdict = verify_object(checker->store, summary, note_progress, checker);

    report->objects++;
    report->lost_objects += !verdict.kept && had_blocks;
    report->damaged_blocks += verdict.damaged_blocks;
    report->damaged_pinned += summary->pinned && (!verdict.kept || verdict.damaged_blocks);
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
