/* policy=coop on a real cache: valuing files by the group's demand for them.
 *
 * A file that is read has to be stored. One that the paper would not admit stays as a guest, valued
 * as if it were absent, and so is the first to go. */
#include "mobile/peer/policy/policy.h"
#include "policies/cooperative/replace.h"

#include <math.h>

enum { SAMPLE = 64, LEAST_WARM_UP = 100 };

/* A peer is tried first even where the origin is as quick, since it is the origin's bytes that are
 * to be saved. So a peer counts as at least this much quicker. */
static const double LEAST_GAIN = 100;

/* A copy is judged by its predecessors' failures until each file has had a few chances. */
static struct coop_config config_of(const struct demand_counts *demand)
{
    double warm_up = fmax(4 * (double)demand->files.entries.count, LEAST_WARM_UP);

    return (struct coop_config){.warm_up = warm_up,
                                .alpha_memory = 0.5,
                                .shortest_span = warm_up,
                                .alpha_from_prior = true};
}

static struct coop_costs costs_of(struct peers *peers, uint64_t key, uint64_t size)
{
    const struct demand_counts *demand = &peers->demand;
    const struct habits *habits = &peers->engine->files->history.habits;
    const struct habit *habit = habits_find(habits, key);
    double wait = health_seconds(upstream_best_server(peers->engine->upstream, NULL), size, false),
           due = 0, period = 0;

    if (upstream_timetable(peers->engine->upstream, key, &due, &period))
        wait =
            peers->engine->core->config->metered || !upstream_probe_health(peers->engine->upstream)
                ? period / 2
                : fmin(wait, period / 2);
    return (struct coop_costs){
        .access_rate = habit ? habit->count / fmax(habits->count, 1) * (demand->own_opens + 1) /
                                   (demand->clock + 1)
                             : 0,
        .wait = wait,
        .download =
            fmin(demand->peer_bytes > 0 ? (double)size * demand->peer_seconds / demand->peer_bytes
                                        : INFINITY,
                 wait / LEAST_GAIN),
    };
}

static double value_of(struct peers *peers, uint64_t key, uint64_t size, bool absent)
{
    const struct demand_counts *demand = &peers->demand;
    const struct counted_file *file = ledger_find(&demand->files, key);
    struct coop_item item = file ? file->item : coop_item_new(0);
    struct coop_config config = config_of(demand);
    struct coop_costs costs = costs_of(peers, key, size);

    return (absent || (file && file->guest) ? coop_absent_value : coop_cached_value)(
        &config, &item, &costs, demand->clock);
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
        const struct object *object = cache_find(peers->engine->cache, known->key);
        const struct counted_file *file = ledger_find(&peers->demand.files, known->key);

        if (!object || object->opened || object->kept || object->summary.pinned || object->stream ||
            !object->summary.cached || known->key == except ||
            (!with_guests && file && file->guest))
            continue;
        candidates[count++] = (struct coop_candidate){
            known->key, eviction_whole_charge(peers->engine->cache, object->summary.cached),
            value_of(peers, known->key, object->summary.size, false)};
    }
    return count;
}

static void set_guest(struct demand_counts *demand, uint64_t key, bool guest)
{
    struct counted_file *file = demand_of(demand, key);
    struct coop_config config = config_of(demand);

    if (file->guest != guest)
        (guest ? coop_item_evicted : coop_item_admitted)(&config, &file->item, demand->clock);
    file->guest = guest;
}

/* A guest has been closed, and is admitted if it is worth more than what it would displace. */
static void weigh_guest(struct peers *peers, const struct object *object)
{
    struct coop_candidate candidates[SAMPLE];
    const struct object_summary *summary = &object->summary;
    const struct coop_counts *counts = &demand_of(&peers->demand, summary->key)->item.counts;
    uint64_t bytes = eviction_whole_charge(peers->engine->cache, summary->size);
    bool near = coop_counted(counts, COOP_SUCCEEDED) || coop_counted(counts, COOP_CONNECTED);

    /* Free room and the guests' room are for what is nowhere near. */
    if (eviction_free_room(peers->engine->cache) >= bytes
            ? !near
            : coop_choose_victims(candidates, sample(peers, summary->key, !near, candidates),
                                  value_of(peers, summary->key, summary->size, true), bytes) > 0)
        set_guest(&peers->demand, summary->key, false);
}

void coop_cache_notice(struct peers *peers, const struct event *event)
{
    struct demand_counts *demand = &peers->demand;
    const struct counted_file *file = ledger_find(&demand->files, event->key);

    if (event->kind == EVENT_OPENED) {
        demand->clock++;
        demand->own_opens++;
    } else if (event->kind == EVENT_BOUND &&
               (open_object_is_read(event->object) || event->version->kind != VERSION_OF_HASHES)) {
        demand_of(demand, event->key)->guest = true;
    } else if (event->kind == EVENT_DROPPED && file &&
               !cache_find(peers->engine->cache, event->key)) {
        set_guest(demand, event->key, true);
    } else if (event->kind == EVENT_RELEASED && file && file->guest &&
               peers->engine->core->config->cooperative) {
        weigh_guest(peers, event->object);
    }
}

bool coop_cache_victim(void *source, bool streams, uint64_t *key)
{
    struct peers *peers = source;
    struct coop_candidate candidates[SAMPLE];

    if (streams || !peers->engine->core->config->cooperative ||
        !coop_choose_victims(candidates, sample(peers, 0, true, candidates), INFINITY, 1))
        return false;
    *key = candidates[0].key;
    return true;
}

enum opinion coop_cache_admit(void *source, uint64_t key, uint64_t size, uint64_t bytes)
{
    struct peers *peers = source;
    struct coop_candidate candidates[SAMPLE];
    uint64_t needed = excess(bytes, eviction_free_room(peers->engine->cache));
    size_t victims = needed ? coop_choose_victims(candidates, sample(peers, key, true, candidates),
                                                  value_of(peers, key, size, true), needed)
                            : 0;

    if (needed && !victims)
        return OPINION_NO;
    for (size_t i = 0; i < victims; i++)
        cache_evict(peers->engine->cache, cache_find(peers->engine->cache, candidates[i].key));
    demand_of(&peers->demand, key)->guest = true;
    set_guest(&peers->demand, key, false);
    return OPINION_YES;
}
