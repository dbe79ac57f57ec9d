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

static size_t learn_links(const struct edition *edition, const struct habit *habit,
                          struct broadcast_link *links)
{
    size_t count = 0;

    for (const struct habit_link *link = habit->links;
         link < habit->links + HABIT_LINKS && link->count > 0; link++) {
        uint32_t next = edition_find(edition, link->key);

        if (next != MANIFEST_NONE)
            links[count++] = (struct broadcast_link){
                next, link->count / habit->followed, link->think,
                fmax(sqrt(6.0 * link->variance), LEAST_SPREAD * link->think)};
    }
    return count;
}

static void learn(struct receiver *receiver)
{
    struct edition *edition = receiver->edition;
    const struct habits *habits = source_habits(receiver->engine);
    struct broadcast_link *links = edition->links =
        memory_resize(edition->links, habits->files.count * HABIT_LINKS + 1, sizeof(*links));

    for (uint32_t entry = 0; entry < edition->model.count; entry++) {
        struct broadcast_item *item = &edition->model_items[entry];
        const struct habit *habit =
            item->size ? habits_find(habits, edition->items[entry].key) : NULL;

        item->probability = habit ? habit->count / fmax(habits->count, 1) : 0;
        item->links = links;
        item->link_count = habit ? learn_links(edition, habit, links) : 0;
        links += item->link_count;
    }
    edition->model.mean_think = fmax(habits->mean_think, 1e-3);
    edition->learned_at = clock_seconds();
}

/* The policy's time never goes back, though the sender may turn out to be later than thought. */
static double policy_now(struct edition *edition)
{
    return edition->now = fmax(edition->now, timetable_now(edition));
}

static void take_in(struct receiver *receiver, uint32_t entry, const struct object *object)
{
    struct broadcast *policy = receiver->edition->policy;

    if (object->summary.pinned)
        broadcast_drop(policy, entry);
    else if (!object->stream || object->summary.cached == object->summary.size)
        broadcast_hold(policy, entry);
}

void shelf_open(struct receiver *receiver)
{
    struct edition *edition = receiver->edition;
    const struct catalogue *catalogue = &edition->catalogue;
    uint32_t count = (uint32_t)catalogue->manifest.count;
    struct broadcast_config config = {receiver->config->receive_policy,
                                      source_capacity(receiver->engine), SAMPLE, catalogue->serial};

    edition->model_items = memory_zeroed(count, sizeof(*edition->model_items));
    edition->model = (struct broadcast_model){edition->model_items, count, 1};
    for (uint32_t entry = 0; entry < count; entry++) {
        uint64_t size = catalogue->manifest.entries[entry].size;

        edition->model_items[entry] =
            (struct broadcast_item){size ? source_charge(receiver->engine, size) : 0,
                                    size ? catalogue_phase(catalogue, entry, 0) : 0,
                                    .period = catalogue_period(catalogue, entry)};
    }
    learn(receiver);
    edition->policy = broadcast_create(&config, &edition->model, policy_now(edition));
    for (uint32_t entry = 0; entry < count; entry++)
        if (edition_object(receiver, entry))
            take_in(receiver, entry, edition_object(receiver, entry));
}

void shelf_close(struct edition *edition)
{
    if (edition->policy)
        broadcast_destroy(edition->policy);
    edition->policy = NULL;
    free(edition->model_items);
    free(edition->links);
}

static bool is_pinned(const struct receiver *receiver, uint32_t entry)
{
    char *path = manifest_path(&receiver->edition->catalogue.manifest, entry),
         *url = source_url(receiver->engine, path, false);
    bool pinned = source_is_pinned(receiver->engine, url);

    free(url);
    free(path);
    return pinned;
}

/* Pins grow and the index with the files, so the room is looked up each time. What the index has
 * taken for the files held is in their sizes too, which errs on the safe side. */
static void refit(struct receiver *receiver, uint64_t less)
{
    broadcast_set_capacity(receiver->edition->policy,
                           excess(source_capacity(receiver->engine), less));
}

static bool offer(struct receiver *receiver, uint32_t entry)
{
    struct edition *edition = receiver->edition;

    refit(receiver, 0);
    struct broadcast_verdict verdict = broadcast_offer(edition->policy, entry, policy_now(edition));

    for (size_t i = 0; i < verdict.victim_count; i++) {
        uint64_t key = edition->items[verdict.victims[i]].key;
        const struct object *object = source_object(receiver->engine, key);

        if (object && (source_is_read(object) || object->kept))
            broadcast_hold(edition->policy, verdict.victims[i]);
        else if (object && !object->summary.pinned)
            source_evict(receiver->engine, key);
    }
    return verdict.admitted;
}

bool shelf_keeps(struct receiver *receiver, uint32_t entry)
{
    struct edition *edition = receiver->edition;
    struct item *item = &edition->items[entry];
    const struct object *object = edition_object(receiver, entry);
    bool cooperative = source_config(receiver->engine)->cooperative;

    if (broadcast_holds(edition->policy, entry) || source_is_read(object) ||
        (object && object->summary.pinned))
        return true;
    /* Once each time that it comes round. */
    if (fabs(policy_now(edition) - item->offered_at) < edition->model_items[entry].period / 2)
        return false;
    item->offered_at = edition->now;
    if (is_pinned(receiver, entry))
        return true;
    if (!cooperative)
        return offer(receiver, entry);
    if (source_admit(receiver->engine, item->key, edition->catalogue.manifest.entries[entry].size,
                     edition->model_items[entry].size) == OPINION_YES)
        broadcast_hold(edition->policy, entry);
    return broadcast_holds(edition->policy, entry);
}

static void note_open(struct receiver *receiver, uint32_t entry, const struct object *object)
{
    struct edition *edition = receiver->edition;
    double now = policy_now(edition);
    bool waits =
        object->summary.cached < object->summary.size &&
        (source_config(receiver->engine)->metered || !source_origin_is_usable(receiver->engine));

    if (clock_seconds() > edition->learned_at + edition->model.count * RELEARN_SECONDS_PER_FILE) {
        learn(receiver);
        broadcast_refresh(edition->policy, now);
    }
    broadcast_request(edition->policy, entry, now + (waits ? timetable_due(edition, entry, 0) : 0));
}

void shelf_notice(struct receiver *receiver, uint32_t entry, const struct event *event)
{
    struct edition *edition = receiver->edition;

    if (!edition->policy)
        return;
    if (event->kind == EVENT_OPENED)
        note_open(receiver, entry, event->object);
    if (event->kind == EVENT_SERVED && source_habits(receiver->engine)->last_key == event->key)
        broadcast_request(edition->policy, entry, policy_now(edition));
    if (event->kind == EVENT_OPENED || event->kind == EVENT_RELEASED)
        take_in(receiver, entry, event->object);
    if (event->kind == EVENT_DROPPED && event->object->summary.id == edition->items[entry].object)
        broadcast_drop(edition->policy, entry);
}

bool shelf_victim(void *source, bool streams, uint64_t *key)
{
    struct receiver *receiver = source;
    struct edition *edition = receiver->edition;
    uint32_t spared[MOST_SPARED], entry = 0;
    size_t spared_count = 0;
    uint64_t spared_bytes = 0;
    bool found = false;

    if (!streams || !edition || !edition->policy || source_config(receiver->engine)->cooperative)
        return false;
    refit(receiver, 0);
    while (!found && spared_count < MOST_SPARED &&
           broadcast_shed(edition->policy, policy_now(edition), &entry)) {
        const struct object *object = source_object(receiver->engine, edition->items[entry].key);

        *key = edition->items[entry].key;
        if (!object || object->summary.pinned)
            continue;
        found = !object->content && !object->kept;
        if (!found) {
            spared[spared_count++] = entry;
            spared_bytes += edition->model_items[entry].size;
            refit(receiver, spared_bytes);
        }
    }
    while (spared_count)
        broadcast_hold(edition->policy, spared[--spared_count]);
    return found;
}
