/* Reading: from the cache on the caller's thread, and through the loop for what is missing. */
#include "base/block.h"
#include "base/clock.h"
#include "base/log.h"
#include "engine/fetch/fetch.h"
#include "engine/fetch/readahead.h"
#include "engine/fetch/writeback.h"
#include "engine/file/files.h"
#include "engine/file/next_track.h"

#include <assert.h>
#include <errno.h>
#include <math.h>

/* Between two tries of a player; it grows to an eighth of the outage. */
static const double SHORTEST_PAUSE = 0.5, LONGEST_PAUSE = 4;

/* A read that comes this soon after a failed one is the kernel's repeat of it. */
static const double REPEAT_SECONDS = 1;

static void on_nudge(struct task *task)
{
    struct handle *handle = container_of(task, struct handle, nudge);

    handle->nudged = false;
    readahead_update(&handle->consumer);
    if (handle->nears_end && handle->consumer.opened->object->summary.media)
        next_track_follow(handle);
}

/* Tells the loop that the reader has moved. This is posted before the read is answered, so it
 * arrives before the handle's close. */
static void nudge(struct handle *handle)
{
    if (!atomic_exchange(&handle->nudged, true)) {
        handle->nudge.deliver = on_nudge;
        mailbox_post(&handle->files->core->mailbox, &handle->nudge);
    }
}

static void count_source(struct handle *handle, size_t length, const struct block_source *source)
{
    struct counters *counters = &handle->files->core->counters;

    handle->files->upstream->sources[source->credit.source]->served_bytes += source->downloaded;
    counters->cache_bytes += length - source->downloaded;
    pthread_mutex_lock(&handle->consumer.lock);
    counters->misses += source->downloaded && !handle->missed;
    handle->missed |= source->downloaded > 0;
    handle->riding = source->credit.sponsor && source->credit.sponsor != handle->consumer.serial;
    pthread_mutex_unlock(&handle->consumer.lock);
}

/* Copies those of the `wanted` blocks that the cache has. Returns a bit for each damaged one. */
static uint32_t copy_cached(struct reading *reading, uint32_t wanted)
{
    uint64_t first = reading->pending.offset / BLOCK_BYTES,
             end = reading->pending.offset + reading->pending.length;
    uint32_t damaged = 0;

    for (unsigned i = 0; wanted >> i; i++) {
        if (!(wanted >> i & 1))
            continue;
        uint64_t from = MAX(reading->pending.offset, (first + i) * BLOCK_BYTES);
        size_t length = (size_t)(MIN(end, (first + i + 1) * BLOCK_BYTES) - from);
        struct block_source source;
        int result =
            blockfile_read(reading->handle->consumer.opened->blocks, first + i, from % BLOCK_BYTES,
                           length, reading->bytes + (from - reading->pending.offset), &source);

        if (result == 0) {
            reading->pending.missing &= ~(1U << i);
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

    pthread_mutex_lock(&handle->consumer.lock);
    /* The kernel has several reads under way at once, and time in which they overlap counts once.
     */
    handle->files->core->counters.access_microseconds +=
        (uint64_t)llround(fmax(now - handle->counted_until, 0) * 1e6);
    handle->counted_until = fmax(now, handle->counted_until);
    reader_end(&handle->consumer.reader, now);
    pthread_mutex_unlock(&handle->consumer.lock);
}

bool file_read(struct reading *reading)
{
    struct handle *handle = reading->handle;
    const struct open_object *opened = handle->consumer.opened;
    uint64_t size = opened ? open_object_size(opened) : 0;

    assert(reading->pending.length <= FILE_MAX_READ);
    reading->pending.length =
        (size_t)MIN(reading->pending.length, excess(size, reading->pending.offset));
    if (!opened || !reading->pending.length)
        return true;

    pthread_mutex_lock(&handle->consumer.lock);
    reading->started_at = clock_seconds();
    if (!handle->consumer.reader.pending)
        handle->counted_until = reading->started_at;
    reader_begin(&handle->consumer.reader, reading->pending.offset, reading->pending.length,
                 reading->started_at);
    bool nears_end = reader_nears_end(&handle->consumer.reader);
    pthread_mutex_unlock(&handle->consumer.lock);
    if (nears_end && !atomic_exchange(&handle->nears_end, true))
        nudge(handle);

    uint64_t blocks = block_count(reading->pending.offset + reading->pending.length) -
                      reading->pending.offset / BLOCK_BYTES;
    reading->pending.missing = (1U << blocks) - 1;
    copy_cached(reading, reading->pending.missing);
    if (reading->pending.missing)
        return false;
    end_reading(reading);
    if (readahead_wants_news(&handle->consumer))
        nudge(handle);
    return true;
}

bool file_is_whole(const struct handle *handle)
{
    return handle->consumer.opened && handle->consumer.opened->whole;
}

/* A bit for each missing block that is now in `place`. */
static uint32_t missing_in(const struct reading *reading, enum block_place place)
{
    const struct blockfile *blocks = reading->handle->consumer.opened->blocks;
    uint64_t first = reading->pending.offset / BLOCK_BYTES;
    uint32_t found = 0;

    for (unsigned i = 0; reading->pending.missing >> i; i++)
        found |= (uint32_t)(blockfile_place(blocks, first + i) == place) << i;
    return found & reading->pending.missing;
}

static void discard_damaged(struct reading *reading)
{
    struct open_object *opened = reading->handle->consumer.opened;
    uint32_t damaged = reading->damaged & missing_in(reading, BLOCK_ON_DISK);

    reading->damaged = 0;
    for (unsigned i = 0; damaged >> i; i++) {
        if (damaged >> i & 1) {
            log_warning("%s: a cached block is damaged; fetching it again", opened->url);
            writeback_discard(opened, reading->pending.offset / BLOCK_BYTES + i);
        }
    }
}

static void copy_off_the_loop(struct offload *offload)
{
    struct reading *reading = container_of(offload, struct reading, offload);

    reading->damaged = copy_cached(reading, reading->pending.missing);
}

static void on_copied(struct offload *offload)
{
    struct waiter *waiter = &container_of(offload, struct reading, offload)->pending.waiter;

    waiter->run(waiter);
}

/* Returns -EINPROGRESS if a block has reached the disk since the caller's thread looked, or was
 * found damaged there: the loop itself copies only from memory. */
static int copy_arrived(struct reading *reading)
{
    discard_damaged(reading);
    copy_cached(reading, missing_in(reading, BLOCK_IN_MEMORY));
    if (!missing_in(reading, BLOCK_ON_DISK) || reading->handle->consumer.opened->compare_end)
        return 0;
    reading->offload = (struct offload){.run = copy_off_the_loop, .done = on_copied};
    offload_start(reading->handle->files->core, &reading->offload);
    return -EINPROGRESS;
}

/* The error for a read that still lacks blocks, or 0 to fetch them. A read that has only joined
 * another's fetch, shortly before that timed out, gets a fetch of its own. */
static int failure_of(const struct reading *reading)
{
    const struct handle *handle = reading->handle;
    int result = reading->pending.waiter.result;
    bool early = clock_seconds() - reading->started_at < handle->files->core->config->timeout / 2;

    if (handle->consumer.opened->failure)
        return -ESTALE;
    return result == -EHOSTUNREACH && early && !reading->has_fetched ? 0 : result;
}

/* Whether a player still waits. What may be a copy does so only for the network, and not for a
 * server that keeps failing this one file. */
static bool may_wait_out(const struct reading *reading)
{
    const struct handle *handle = reading->handle;
    const struct engine_config *config = handle->files->core->config;

    return handle->consumer.plan.patient && !config->offline &&
           (handle->consumer.plan.has_played ||
            upstream_health(handle->files->upstream) != HEALTH_UP) &&
           clock_seconds() < handle->starved_since + config->outage_timeout;
}

static bool is_pausing(void *context, double since)
{
    const struct handle *handle = context;
    double pause = CLAMP((since - handle->starved_since) / 8, SHORTEST_PAUSE, LONGEST_PAUSE);

    return clock_seconds() < since + pause && (clock_seconds() < since + SHORTEST_PAUSE ||
                                               upstream_heard_at(handle->files->upstream) < since);
}

/* Parks a read that lacks blocks, or returns its error. A login page that has no valid certificate
 * is an outage too. */
static int await_blocks(struct reading *reading)
{
    struct handle *handle = reading->handle;
    struct core *core = handle->files->core;
    struct waiter *waiter = &reading->pending.waiter;
    struct list *queue = &handle->consumer.opened->reads;
    int result = failure_of(reading);

    if (reading->started_at > handle->starved_at + REPEAT_SECONDS)
        handle->starved_since = reading->started_at;
    handle->starved_at = clock_seconds();
    if ((result == -EHOSTUNREACH || result == -EKEYREJECTED) && may_wait_out(reading)) {
        if (!reading->pausing) {
            reading->pausing = true;
            return waiter_park_while(core, waiter, queue, WAIT_OTHER, is_pausing, handle);
        }
    } else if (result < 0) {
        return result;
    }
    reading->pausing = false;
    reading->has_fetched |= fetch_for_read(&handle->consumer, &reading->pending);
    return waiter_park(core, waiter, queue, WAIT_OTHER);
}

int file_read_on(struct reading *reading)
{
    struct handle *handle = reading->handle;
    struct open_object *opened = handle->consumer.opened;
    struct waiter *waiter = &reading->pending.waiter;
    int result = handle->files->core->closing ? -ESHUTDOWN : waiter->aborted;

    if (result == 0)
        result = copy_arrived(reading);
    if (result == 0 && !reading->planned && !opened->failure) {
        reading->planned = true;
        readahead_update(&handle->consumer);
    }
    if (result == 0 && reading->pending.missing)
        result = await_blocks(reading);
    if (result != -EINPROGRESS)
        end_reading(reading);
    if (result == 0) {
        handle->starved_at = -INFINITY;
        habits_note_served(&handle->files->history.habits, opened->object->summary.key,
                           clock_seconds());
        open_object_tell(opened, EVENT_SERVED);
    }
    return result;
}

int file_fill(struct waiter *waiter, struct handle *handle)
{
    struct open_object *opened = handle->consumer.opened;
    uint64_t size = opened ? open_object_size(opened) : 0;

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
    reader_fill(&handle->consumer.reader, handle->whole_blocks * BLOCK_BYTES, clock_seconds());
    readahead_update(&handle->consumer);
    if (blockfile_place(opened->blocks, handle->whole_blocks) == BLOCK_ABSENT)
        fetch_demand(&handle->consumer, handle->whole_blocks);
    return waiter_park(handle->files->core, waiter, &opened->fillers, WAIT_OTHER);
}

int file_declare(struct handle *handle, uint64_t offset, uint64_t length, double rate)
{
    uint64_t size = handle->consumer.opened ? open_object_size(handle->consumer.opened) : 0;

    if (offset >= size || !(rate > 0))
        return -EINVAL;
    pthread_mutex_lock(&handle->consumer.lock);
    reader_declare(&handle->consumer.reader, offset, offset + (length ? MIN(length, size) : size),
                   rate, clock_seconds());
    pthread_mutex_unlock(&handle->consumer.lock);
    nudge(handle);
    return 0;
}
