/* policy=coop on a real cache: counting queries, and valuing files by them.
 *
 * Its clock is the number of opens known of, here and at other hosts, so rates are shares of the
 * group's work and no constant depends on how busy the group is.
 *
 * A file that is read has to be stored. One that the paper would not admit stays as a guest, valued
 * as if it were absent, and so is the first to go. */
#include "base/memory.h"
#include "mobile/peer/state/state.h"
#include "policies/cooperative/replace.h"
#include "policies/cooperative/value.h"

#include <math.h>

enum { MOST_FILES = 65536, MOST_QUERIES = 4096, SAMPLE = 64, LEAST_WARM_UP = 100 };

/* A peer is tried first even where the origin is as quick, since it is the origin's bytes that are
 * to be saved. So a peer counts as at least this much quicker. */
static const double LEAST_GAIN = 100;

struct counted_file {
    struct ledger_entry entry;
    struct coop_item item;
    bool guest;
};

struct counted_query {
    struct ledger_entry entry;
    struct coop_query query;
    uint64_t key;
    bool found;
};

struct coop_cache {
    struct ledger files, queries;
    double clock, own_opens;
    double peer_seconds, peer_bytes; /* of recent transfers */
};

void coop_cache_open(struct peers *peers)
{
    struct coop_cache *coop_cache = peers->coop_cache = memory_new(struct coop_cache);

    ledger_init(&coop_cache->files, (struct peer_limit){MOST_FILES, INFINITY},
                sizeof(struct counted_file));
    ledger_init(&coop_cache->queries, (struct peer_limit){MOST_QUERIES, INFINITY},
                sizeof(struct counted_query));
}

void coop_cache_close(struct peers *peers)
{
    ledger_clear(&peers->coop_cache->files);
    ledger_clear(&peers->coop_cache->queries);
    free(peers->coop_cache);
}

static struct counted_file *touch(struct coop_cache *coop_cache, uint64_t key)
{
    bool known = ledger_find(&coop_cache->files, key);
    struct counted_file *counted_file = ledger_touch(&coop_cache->files, key, 0);

    /* Nobody has asked for it since the counting began. */
    if (!known)
        counted_file->item = coop_item_new(0);
    return counted_file;
}

/* Only a query that was first counted as failed is one of those that count. */
void coop_cache_count(struct peers *peers, uint64_t asker, uint64_t query, uint64_t key,
                      enum coop_outcome outcome)
{
    struct coop_cache *coop_cache = peers->coop_cache;
    uint64_t name = random_mix(asker) + query;
    struct counted_query *counted = ledger_find(&coop_cache->queries, name);

    if (!counted && outcome == COOP_FAILED) {
        counted = ledger_add(&coop_cache->queries, name, 0);
        counted->key = key;
        coop_cache->clock += asker != peers->self;
    }
    /* This host's own failures are in its access rate already. */
    if (counted && (asker != peers->self || outcome != COOP_FAILED))
        coop_count(&touch(coop_cache, key)->item.counts, &counted->query, outcome);
}

/* In the paper a peer learns of a success from the reply passing through it. Where every peer is
 * every other's neighbour no reply does, all would count failures, and all would keep the same
 * popular files. So the asker tells them. */
void coop_cache_hear_found(struct peers *peers, uint64_t from, const struct frame *found)
{
    struct counted_query *counted =
        ledger_find(&peers->coop_cache->queries, random_mix(found->host) + found->query);

    if (!counted || counted->found)
        return;
    counted->found = true;
    coop_cache_count(peers, found->host, found->query, counted->key, COOP_SUCCEEDED);
    traffic_flood(peers, from, found);
}

void coop_cache_note_unheld(struct peers *peers, uint64_t key)
{
    struct coop_counts *counts = &touch(peers->coop_cache, key)->item.counts;

    *counts = (struct coop_counts){{coop_counted(counts, COOP_FAILED)}, counts->restarts};
}

void coop_cache_note_transfer(struct peers *peers, uint64_t bytes, double seconds)
{
    const double memory = 0.95;
    struct coop_cache *coop_cache = peers->coop_cache;

    coop_cache->peer_bytes = memory * coop_cache->peer_bytes + (double)bytes;
    coop_cache->peer_seconds = memory * coop_cache->peer_seconds + seconds;
}

/* A copy is judged by its predecessors' failures until each file has had a few chances. */
static struct coop_config config_of(const struct coop_cache *coop_cache)
{
    double warm_up = fmax(4 * (double)coop_cache->files.entries.count, LEAST_WARM_UP);

    return (struct coop_config){.warm_up = warm_up,
                                .alpha_memory = 0.5,
                                .shortest_span = warm_up,
                                .alpha_from_prior = true};
}

static struct coop_costs costs_of(struct peers *peers, uint64_t key, uint64_t size)
{
    const struct coop_cache *coop_cache = peers->coop_cache;
    const struct habits *habits = source_habits(peers->engine);
    const struct habit *habit = habits_find(habits, key);
    double wait = source_origin_seconds(peers->engine, size, false), due = 0, period = 0;

    if (source_timetable(peers->engine, key, &due, &period))
        wait = source_config(peers->engine)->metered || !source_origin_is_usable(peers->engine)
                   ? period / 2
                   : fmin(wait, period / 2);
    return (struct coop_costs){
        .access_rate = habit ? habit->count / fmax(habits->count, 1) * (coop_cache->own_opens + 1) /
                                   (coop_cache->clock + 1)
                             : 0,
        .wait = wait,
        .download = fmin(coop_cache->peer_bytes > 0
                             ? (double)size * coop_cache->peer_seconds / coop_cache->peer_bytes
                             : INFINITY,
                         wait / LEAST_GAIN),
    };
}

static double value_of(struct peers *peers, uint64_t key, uint64_t size, bool absent)
{
    const struct coop_cache *coop_cache = peers->coop_cache;
    const struct counted_file *counted_file = ledger_find(&coop_cache->files, key);
    struct coop_item item = counted_file ? counted_file->item : coop_item_new(0);
    struct coop_config config = config_of(coop_cache);
    struct coop_costs costs = costs_of(peers, key, size);

    return (absent || (counted_file && counted_file->guest)
                ? coop_absent_value
                : coop_cached_value)(&config, &item, &costs, coop_cache->clock);
}

/* Files that could be evicted now: a run of them from a random place. */
static size_t sample(struct peers *peers, uint64_t except, bool with_guests,
                     struct coop_candidate *candidates)
{
    const struct versions *versions = &peers->versions;
    size_t count = 0, start = (size_t)random_below(&peers->random, versions->stored_count + 1);

    for (size_t i = 0; i < MIN(versions->stored_count, (size_t)16 * SAMPLE) && count < SAMPLE;
         i++) {
        const struct known_version *known = versions->stored[(start + i) % versions->stored_count];
        const struct object *object = source_object(peers->engine, known->key);
        const struct counted_file *counted_file =
            ledger_find(&peers->coop_cache->files, known->key);

        if (!object || object->opened || object->kept || object->summary.pinned || object->stream ||
            !object->summary.cached || known->key == except ||
            (!with_guests && counted_file && counted_file->guest))
            continue;
        candidates[count++] = (struct coop_candidate){
            known->key, source_charge(peers->engine, object->summary.cached),
            value_of(peers, known->key, object->summary.size, false)};
    }
    return count;
}

static void set_guest(struct coop_cache *coop_cache, uint64_t key, bool guest)
{
    struct counted_file *counted_file = touch(coop_cache, key);
    struct coop_config config = config_of(coop_cache);

    if (counted_file->guest != guest)
        (guest ? coop_item_evicted : coop_item_admitted)(&config, &counted_file->item,
                                                         coop_cache->clock);
    counted_file->guest = guest;
}

/* A guest has been closed, and is admitted if it is worth more than what it would displace. */
static void weigh_guest(struct peers *peers, const struct object *object)
{
    struct coop_candidate candidates[SAMPLE];
    const struct object_summary *summary = &object->summary;
    const struct coop_counts *counts = &touch(peers->coop_cache, summary->key)->item.counts;
    uint64_t bytes = source_charge(peers->engine, summary->size);
    bool near = coop_counted(counts, COOP_SUCCEEDED) || coop_counted(counts, COOP_CONNECTED);

    /* Free room and the guests' room are for what is nowhere near. */
    if (source_free_room(peers->engine) >= bytes
            ? !near
            : coop_choose_victims(candidates, sample(peers, summary->key, !near, candidates),
                                  value_of(peers, summary->key, summary->size, true), bytes) > 0)
        set_guest(peers->coop_cache, summary->key, false);
}

void coop_cache_notice(struct peers *peers, const struct event *event)
{
    struct coop_cache *coop_cache = peers->coop_cache;
    const struct counted_file *counted_file = ledger_find(&coop_cache->files, event->key);

    if (event->kind == EVENT_OPENED) {
        coop_cache->clock++;
        coop_cache->own_opens++;
    } else if (event->kind == EVENT_BOUND &&
               (source_is_read(event->object) || event->version->kind != VERSION_OF_HASHES)) {
        touch(coop_cache, event->key)->guest = true;
    } else if (event->kind == EVENT_DROPPED && counted_file &&
               !source_object(peers->engine, event->key)) {
        set_guest(coop_cache, event->key, true);
    } else if (event->kind == EVENT_RELEASED && counted_file && counted_file->guest &&
               source_config(peers->engine)->cooperative) {
        weigh_guest(peers, event->object);
    }
}

bool coop_cache_victim(void *source, bool streams, uint64_t *key)
{
    struct peers *peers = source;
    struct coop_candidate candidates[SAMPLE];

    if (streams || !source_config(peers->engine)->cooperative ||
        !coop_choose_victims(candidates, sample(peers, 0, true, candidates), INFINITY, 1))
        return false;
    *key = candidates[0].key;
    return true;
}

enum opinion coop_cache_admit(void *source, uint64_t key, uint64_t size, uint64_t bytes)
{
    struct peers *peers = source;
    struct coop_candidate candidates[SAMPLE];
    uint64_t needed = excess(bytes, source_free_room(peers->engine));
    size_t victims = needed ? coop_choose_victims(candidates, sample(peers, key, true, candidates),
                                                  value_of(peers, key, size, true), needed)
                            : 0;

    if (needed && !victims)
        return OPINION_NO;
    for (size_t i = 0; i < victims; i++)
        source_evict(peers->engine, candidates[i].key);
    touch(peers->coop_cache, key)->guest = true;
    set_guest(peers->coop_cache, key, false);
    return OPINION_YES;
}
