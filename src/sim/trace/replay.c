#include "sim/trace/replay.h"

#include "base/numbers.h"
#include "sim/trace/belady.h"
#include "sim/trace/pages.h"

#include <assert.h>

enum { LOOK_AHEAD = 16 };

/* The size is copied from the tape so that a request touches one cache line here, not two. */
struct __attribute__((packed, aligned(4))) cache_entry {
    uint64_t size;
    policy_handle handle;
};

struct cache {
    struct policy *policy;
    struct cache_entry *entries; /* by object */
    uint64_t capacity, used;
};

/* Sums within one batch, which are exact. */
struct batch_totals {
    uint64_t misses, bytes, missed_bytes;
};

static void count_request(struct batch_totals *batch, uint64_t size, bool hit)
{
    batch->bytes += size;
    batch->misses += !hit;
    batch->missed_bytes += hit ? 0 : size;
}

static void add_batch(struct replay_totals *totals, struct batch_totals batch)
{
    totals->misses += batch.misses;
    totals->bytes += (double)batch.bytes;
    totals->missed_bytes += (double)batch.missed_bytes;
}

static void forget(void *context, const struct policy_object *victim)
{
    struct cache *cache = context;

    cache->entries[victim->key].handle = POLICY_NONE;
    cache->used -= victim->size;
}

static void admit(struct cache *cache, uint32_t object, uint64_t size, uint64_t now)
{
    if (size > cache->capacity || !policy_admits(cache->policy, size))
        return;

    policy_handle handle =
        policy_insert(cache->policy, &(struct policy_object){.key = object, .size = size}, now);

    cache->entries[object].handle = handle;
    cache->used += size;
    if (cache->used > cache->capacity)
        policy_evict(cache->policy, cache->used - cache->capacity, now, forget, cache);
    assert(cache->used <= cache->capacity);
    policy_protect(cache->policy, handle, false);
}

static struct batch_totals play_batch(struct cache *cache, const uint32_t *objects, size_t count,
                                      uint64_t first)
{
    struct batch_totals batch = {0};

    for (size_t i = 0; i < count; i++) {
        struct cache_entry entry = cache->entries[objects[i]];

        if (i + LOOK_AHEAD < count) {
            __builtin_prefetch(&cache->entries[objects[i + LOOK_AHEAD]]);
            policy_prefetch(cache->policy, cache->entries[objects[i + LOOK_AHEAD / 2]].handle);
        }
        count_request(&batch, entry.size, entry.handle != POLICY_NONE);
        if (entry.handle != POLICY_NONE)
            policy_touch(cache->policy, entry.handle, first + i);
        else
            admit(cache, objects[i], entry.size, first + i);
    }
    return batch;
}

int replay_policy(const struct tape *tape, const struct policy_config *config, struct trial *trial,
                  struct replay_totals *totals, struct error *error)
{
    struct cache cache = {
        .policy = policy_create(config),
        .entries = pages_zeroed(tape->objects, sizeof(struct cache_entry)),
        .capacity = config->capacity,
    };
    uint32_t objects[TAPE_BATCH];
    int result = 0;

    for (size_t i = 0; i < tape->objects; i++)
        cache.entries[i].size = tape->sizes[i];
    *totals = (struct replay_totals){0};
    for (uint64_t first = 0; first < tape->requests; first += TAPE_BATCH) {
        size_t count = (size_t)MIN(tape->requests - first, TAPE_BATCH);

        result = tape_read(tape, first, count, objects, error);
        if (result < 0)
            break;
        add_batch(totals, play_batch(&cache, objects, count, first));
        trial_progress(trial, (double)first / (double)tape->requests);
    }
    policy_destroy(cache.policy);
    free(cache.entries);
    return result;
}

int replay_belady(const struct tape *tape, uint64_t capacity, struct trial *trial,
                  struct replay_totals *totals, struct error *error)
{
    struct belady *belady = belady_create(tape->sizes, tape->objects, capacity);
    uint32_t objects[TAPE_BATCH];
    uint64_t next[TAPE_BATCH];
    int result = 0;

    *totals = (struct replay_totals){0};
    for (uint64_t first = 0; first < tape->requests; first += TAPE_BATCH) {
        size_t count = (size_t)MIN(tape->requests - first, TAPE_BATCH);
        struct batch_totals batch = {0};

        result = tape_read(tape, first, count, objects, error);
        if (result >= 0)
            result = tape_read_future(tape, first, count, next, error);
        if (result < 0)
            break;
        for (size_t i = 0; i < count; i++)
            count_request(&batch, tape->sizes[objects[i]],
                          belady_request(belady, objects[i], first + i, next[i]));
        add_batch(totals, batch);
        trial_progress(trial, (double)first / (double)tape->requests);
    }
    belady_destroy(belady);
    return result;
}
