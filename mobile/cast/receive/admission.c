/* Runs the receive policy on the real cache, with the reader's learned habits as its model.
 *
 * The policy holds the programme's files that are cached or admitted, at their full size. Pins are
 * not its business, nor is a stream that is only partly there because somebody is playing it. */
#include "base/clock.h"
#include "base/memory.h"
#include "mobile/cast/receive/state.h"

#include <math.h>

/* A victim is the worst of this many. */
enum { SAMPLE = 256, MOST_SPARED = 64 };

/* Learning anew visits every file, so in a large programme it waits this long for each. */
static const double RELEARN_SECONDS_PER_FILE = 2e-5;

/* A few think times that happened to be alike must not make the next one certain. */
static const double LEAST_SPREAD = 0.5;

static size_t learn_links(const struct catalogue_state *state, const struct habit *habit,
                          struct broadcast_link *links)
{
    size_t count = 0;

    for (const struct habit_link *link = habit->links;
         link < habit->links + HABIT_LINKS && link->count > 0; link++) {
        uint32_t next = catalogue_state_find(state, link->key);

        if (next != MANIFEST_NONE)
            links[count++] = (struct broadcast_link){
                next, link->count / habit->followed, link->think,
                fmax(sqrt(6.0 * link->variance), LEAST_SPREAD * link->think)};
    }
    return count;
}

static void learn(struct receiver *receiver)
{
    struct catalogue_state *state = receiver->state;
    const struct habits *habits = &receiver->engine->files->history.habits;
    struct broadcast_link *links = state->links =
        memory_resize(state->links, habits->files.count * HABIT_LINKS + 1, sizeof(*links));

    for (uint32_t entry = 0; entry < state->model.count; entry++) {
        struct broadcast_item *item = &state->model_items[entry];
        const struct habit *habit =
            item->size ? habits_find(habits, state->items[entry].key) : NULL;

        item->probability = habit ? habit->count / fmax(habits->count, 1) : 0;
        item->links = links;
        item->link_count = habit ? learn_links(state, habit, links) : 0;
        links += item->link_count;
    }
    state->model.mean_think = fmax(habits->mean_think, 1e-3);
    state->learned_at = clock_seconds();
}

/* The policy's time never goes back, though the sender may turn out to be later than thought. */
static double policy_now(struct catalogue_state *state)
{
    return state->now = fmax(state->now, timetable_now(state));
}

static void take_in(struct receiver *receiver, uint32_t entry, const struct object *object)
{
    struct broadcast *policy = receiver->state->policy;

    if (object->summary.pinned)
        broadcast_drop(policy, entry);
    else if (!object->stream || object->summary.cached == object->summary.size)
        broadcast_hold(policy, entry);
}

void admission_open(struct receiver *receiver)
{
    struct catalogue_state *state = receiver->state;
    const struct catalogue *catalogue = &state->catalogue;
    uint32_t count = (uint32_t)catalogue->manifest.count;
    struct broadcast_config config = {receiver->config->receive_policy,
                                      eviction_capacity(receiver->engine->cache), SAMPLE,
                                      catalogue->serial};

    state->model_items = memory_zeroed(count, sizeof(*state->model_items));
    state->model = (struct broadcast_model){state->model_items, count, 1};
    for (uint32_t entry = 0; entry < count; entry++) {
        uint64_t size = catalogue->manifest.entries[entry].size;

        state->model_items[entry] =
            (struct broadcast_item){size ? eviction_whole_charge(receiver->engine->cache, size) : 0,
                                    size ? catalogue_phase(catalogue, entry, 0) : 0,
                                    .period = catalogue_period(catalogue, entry)};
    }
    learn(receiver);
    state->policy = broadcast_create(&config, &state->model, policy_now(state));
    for (uint32_t entry = 0; entry < count; entry++)
        if (catalogue_state_object(receiver, entry))
            take_in(receiver, entry, catalogue_state_object(receiver, entry));
}

void admission_close(struct catalogue_state *state)
{
    if (state->policy)
        broadcast_destroy(state->policy);
    state->policy = NULL;
    free(state->model_items);
    free(state->links);
}

static bool is_pinned(const struct receiver *receiver, uint32_t entry)
{
    char *url = catalogue_state_url(receiver, entry);
    bool pinned = cache_url_is_pinned(receiver->engine->cache, url);

    free(url);
    return pinned;
}

/* Pins grow and the index with the files, so the room is looked up each time. What the index has
 * taken for the files held is in their sizes too, which errs on the safe side. */
static void refit(struct receiver *receiver, uint64_t less)
{
    broadcast_set_capacity(receiver->state->policy,
                           excess(eviction_capacity(receiver->engine->cache), less));
}

static bool offer(struct receiver *receiver, uint32_t entry)
{
    struct catalogue_state *state = receiver->state;

    refit(receiver, 0);
    struct broadcast_verdict verdict = broadcast_offer(state->policy, entry, policy_now(state));

    for (size_t i = 0; i < verdict.victim_count; i++) {
        uint64_t key = state->items[verdict.victims[i]].key;
        const struct object *object = cache_find(receiver->engine->cache, key);

        if (object && (open_object_is_read(object) || object->kept))
            broadcast_hold(state->policy, verdict.victims[i]);
        else if (object && !object->summary.pinned)
            cache_evict(receiver->engine->cache, cache_find(receiver->engine->cache, key));
    }
    return verdict.admitted;
}

bool admission_keeps(struct receiver *receiver, uint32_t entry)
{
    struct catalogue_state *state = receiver->state;
    struct item *item = &state->items[entry];
    const struct object *object = catalogue_state_object(receiver, entry);
    bool cooperative = receiver->engine->core->config->cooperative;

    if (broadcast_holds(state->policy, entry) || open_object_is_read(object) ||
        (object && object->summary.pinned))
        return true;
    /* Once each time that it comes round. */
    if (fabs(policy_now(state) - item->offered_at) < state->model_items[entry].period / 2)
        return false;
    item->offered_at = state->now;
    if (is_pinned(receiver, entry))
        return true;
    if (!cooperative)
        return offer(receiver, entry);
    if (upstream_admit(receiver->engine->upstream, item->key,
                       state->catalogue.manifest.entries[entry].size,
                       state->model_items[entry].size) == OPINION_YES)
        broadcast_hold(state->policy, entry);
    return broadcast_holds(state->policy, entry);
}

static void note_open(struct receiver *receiver, uint32_t entry, const struct object *object)
{
    struct catalogue_state *state = receiver->state;
    double now = policy_now(state);
    bool waits = object->summary.cached < object->summary.size &&
                 (receiver->engine->core->config->metered ||
                  !upstream_probe_health(receiver->engine->upstream));

    if (clock_seconds() > state->learned_at + state->model.count * RELEARN_SECONDS_PER_FILE) {
        learn(receiver);
        broadcast_refresh(state->policy, now);
    }
    broadcast_request(state->policy, entry, now + (waits ? timetable_due(state, entry, 0) : 0));
}

void admission_notice(struct receiver *receiver, uint32_t entry, const struct event *event)
{
    struct catalogue_state *state = receiver->state;

    if (!state->policy)
        return;
    if (event->kind == EVENT_OPENED)
        note_open(receiver, entry, event->object);
    if (event->kind == EVENT_SERVED &&
        receiver->engine->files->history.habits.last_key == event->key)
        broadcast_request(state->policy, entry, policy_now(state));
    if (event->kind == EVENT_OPENED || event->kind == EVENT_RELEASED)
        take_in(receiver, entry, event->object);
    if (event->kind == EVENT_DROPPED && event->object->summary.id == state->items[entry].object)
        broadcast_drop(state->policy, entry);
}

bool admission_victim(void *source, bool streams, uint64_t *key)
{
    struct receiver *receiver = source;
    struct catalogue_state *state = receiver->state;
    uint32_t spared[MOST_SPARED], entry = 0;
    size_t spared_count = 0;
    uint64_t spared_bytes = 0;
    bool found = false;

    if (!streams || !state || !state->policy || receiver->engine->core->config->cooperative)
        return false;
    refit(receiver, 0);
    while (!found && spared_count < MOST_SPARED &&
           broadcast_shed(state->policy, policy_now(state), &entry)) {
        const struct object *object = cache_find(receiver->engine->cache, state->items[entry].key);

        *key = state->items[entry].key;
        if (!object || object->summary.pinned)
            continue;
        found = !object->opened && !object->kept;
        if (!found) {
            spared[spared_count++] = entry;
            spared_bytes += state->model_items[entry].size;
            refit(receiver, spared_bytes);
        }
    }
    while (spared_count)
        broadcast_hold(state->policy, spared[--spared_count]);
    return found;
}
