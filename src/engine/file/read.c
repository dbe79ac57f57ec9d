/* Reading: from the cache on the caller's thread, and through the loop for what is missing. */
#include "base/block.h"
#include "base/clock.h"
#include "base/log.h"
#include "engine/fetch/fetch.h"
#include "engine/fetch/open_object.h"
#include "engine/file/handle.h"
#include "engine/state.h"

#include <assert.h>
#include <errno.h>

static void on_nudge(struct task *task)
{
    struct handle *handle = container_of(task, struct handle, nudge);

    handle->nudged = false;
    readahead_update(handle);
}

/* Tells the loop that the reader has moved. It comes before the reply, and so before the close. */
static void nudge(struct handle *handle)
{
    if (!atomic_exchange(&handle->nudged, true)) {
        handle->nudge.deliver = on_nudge;
        mailbox_post(&handle->engine->mailbox, &handle->nudge);
    }
}

static void count_source(struct handle *handle, size_t length, const struct block_source *source)
{
    struct counters *counters = &handle->engine->counters;

    counters->fetched_bytes[source->credit.supplier] += source->downloaded;
    counters->cache_bytes += length - source->downloaded;
    pthread_mutex_lock(&handle->lock);
    counters->misses += source->downloaded && !handle->missed;
    handle->missed |= source->downloaded > 0;
    handle->riding = source->credit.sponsor && source->credit.sponsor != handle->serial;
    pthread_mutex_unlock(&handle->lock);
}

/* Copies the missing blocks that the cache has. Returns a bit for each damaged one. */
static uint32_t copy_cached(struct reading *reading)
{
    uint64_t first = reading->offset / BLOCK_BYTES, end = reading->offset + reading->length;
    uint32_t damaged = 0;

    for (unsigned i = 0; reading->missing >> i; i++) {
        if (!(reading->missing >> i & 1))
            continue;
        uint64_t from = MAX(reading->offset, (first + i) * BLOCK_BYTES);
        size_t length = (size_t)(MIN(end, (first + i + 1) * BLOCK_BYTES) - from);
        struct block_source source;
        int result = blockfile_read(reading->handle->opened->blocks, first + i, from % BLOCK_BYTES,
                                    length, reading->bytes + (from - reading->offset), &source);

        if (result == 0) {
            reading->missing &= ~(1U << i);
            count_source(reading->handle, length, &source);
        }
        damaged |= (uint32_t)(result == -EBADMSG) << i;
    }
    return damaged;
}

static void end_reading(struct reading *reading)
{
    struct handle *handle = reading->handle;
    double now = clock_seconds();

    handle->engine->counters.access_microseconds += (uint64_t)((now - reading->started_at) * 1e6);
    pthread_mutex_lock(&handle->lock);
    reader_end(&handle->reader, now);
    pthread_mutex_unlock(&handle->lock);
}

bool file_read(struct reading *reading)
{
    struct handle *handle = reading->handle;
    const struct open_object *opened = handle->opened;
    uint64_t size = opened ? (uint64_t)opened->version.size : 0;

    assert(reading->length <= FILE_MAX_READ);
    reading->length = (size_t)MIN(reading->length, excess(size, reading->offset));
    if (!opened || !reading->length)
        return true;

    pthread_mutex_lock(&handle->lock);
    reading->started_at = clock_seconds();
    reader_begin(&handle->reader, reading->offset, reading->length, reading->started_at);
    pthread_mutex_unlock(&handle->lock);

    uint64_t blocks =
        block_count(reading->offset + reading->length) - reading->offset / BLOCK_BYTES;
    reading->missing = (1U << blocks) - 1;
    copy_cached(reading);
    if (reading->missing)
        return false;
    end_reading(reading);
    if (readahead_wants_news(handle))
        nudge(handle);
    return true;
}

static void discard_damaged(struct open_object *opened, uint64_t first, uint32_t damaged)
{
    for (unsigned i = 0; damaged >> i; i++) {
        if (damaged >> i & 1) {
            log_warning("%s: a cached block is damaged; fetching it again", opened->url);
            writeback_discard(opened, first + i);
        }
    }
}

/* A fetch that was about to give up when the read joined it does not count for the read. */
static int failure_of(const struct reading *reading)
{
    const struct handle *handle = reading->handle;
    int result = reading->waiter.result;
    bool early = clock_seconds() - reading->started_at < handle->engine->config->timeout / 2;

    if (handle->opened->failure)
        return -ESTALE;
    return result == -EHOSTUNREACH && early && !reading->has_fetched ? 0 : result;
}

int file_read_on(struct reading *reading)
{
    struct handle *handle = reading->handle;
    struct open_object *opened = handle->opened;
    struct waiter *waiter = &reading->waiter;
    int result = waiter->aborted;

    if (result == 0)
        discard_damaged(opened, reading->offset / BLOCK_BYTES, copy_cached(reading));
    if (result == 0 && reading->missing)
        result = failure_of(reading);
    if (result == 0 && !reading->planned) {
        reading->planned = true;
        readahead_update(handle);
    }
    if (result == 0 && reading->missing) {
        reading->has_fetched |= fetch_for_reading(reading);
        result = waiter_park(handle->engine, waiter, &opened->reads, WAIT_OTHER);
    }
    if (result != -EINPROGRESS)
        end_reading(reading);
    if (result == 0) {
        habits_note_served(&handle->engine->history.habits, opened->object->summary.key,
                           clock_seconds());
        open_object_tell(opened, EVENT_SERVED);
    }
    return result;
}

int file_fill(struct waiter *waiter, struct handle *handle)
{
    struct open_object *opened = handle->opened;
    uint64_t size = opened ? (uint64_t)opened->version.size : 0;

    if (waiter->aborted || !opened)
        return waiter->aborted;
    /* Blocks that once found no room would stay in memory, and never reach the disk. */
    if (!handle->filling)
        writeback_forget(opened);
    handle->filling = true;
    while (handle->whole_blocks < block_count(size) &&
           blockfile_place(opened->blocks, handle->whole_blocks) == BLOCK_ON_DISK)
        handle->whole_blocks++;
    if (handle->whole_blocks == block_count(size))
        return 0;
    if (opened->failure || waiter->result < 0)
        return opened->failure == OPEN_OBJECT_OUTDATED ? -ESTALE
               : opened->failure                       ? opened->failure
                                                       : waiter->result;
    if (opened->spills > handle->spills_before)
        return -ENOSPC;
    reader_fill(&handle->reader, handle->whole_blocks * BLOCK_BYTES, clock_seconds());
    readahead_update(handle);
    if (blockfile_place(opened->blocks, handle->whole_blocks) == BLOCK_ABSENT)
        fetch_demand(handle, handle->whole_blocks);
    return waiter_park(handle->engine, waiter, &opened->fillers, WAIT_OTHER);
}

int file_declare(struct handle *handle, uint64_t offset, uint64_t length, double rate)
{
    uint64_t size = handle->opened ? (uint64_t)handle->opened->version.size : 0;

    if (offset >= size || !(rate > 0))
        return -EINVAL;
    pthread_mutex_lock(&handle->lock);
    reader_declare(&handle->reader, offset, offset + (length ? MIN(length, size) : size), rate,
                   clock_seconds());
    pthread_mutex_unlock(&handle->lock);
    nudge(handle);
    return 0;
}
