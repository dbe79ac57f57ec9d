/* The stamps of this host's files, and what reports and the origin do to them.
 *
 * A version's counter is at least its time at the origin, in milliseconds. That is one machine's
 * clock, and only a head start: whoever sees a change counts on from the version that it replaces.
 */
#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/wire.h"
#include "mobile/peer/state/state.h"

#include <math.h>
#include <stdio.h>

/* Versions that are remembered with nothing of them cached. */
enum { MOST_BARE = 16384 };

static const double SAVE_SECONDS = 10;

struct holding *holdings_find(const struct swarm *swarm, uint64_t key)
{
    return map_get(&swarm->holdings.all, key);
}

struct version holding_version(const struct holding *holding)
{
    struct version version = {holding->size, holding->modified, .trusted = holding->trusted};

    snprintf(version.etag, sizeof(version.etag), "%s", holding->etag);
    return version;
}

struct peer_version holdings_first_stamp(const struct version *version)
{
    return version ? (struct peer_version){(uint64_t)CLAMP(version->modified, 0, INT64_C(1) << 40) *
                                                   1000 +
                                               1,
                                           version_digest(version)}
                   : (struct peer_version){1, GONE};
}

static void unlist(struct holdings *holdings, struct holding *holding)
{
    if (holding->object) {
        holdings->stored[holding->place] = holdings->stored[--holdings->stored_count];
        holdings->stored[holding->place]->place = holding->place;
    }
    holdings->bare_count -= list_is_linked(&holding->link);
    list_remove(&holding->link);
    holding->object = 0;
}

static void destroy(struct holding *holding)
{
    free(holding->etag);
    free(holding->path);
    free(holding);
}

static void forget(struct holdings *holdings, struct holding *holding)
{
    unlist(holdings, holding);
    map_remove(&holdings->all, holding->key);
    destroy(holding);
}

static void set_object(struct holdings *holdings, struct holding *holding, uint64_t object)
{
    unlist(holdings, holding);
    holding->object = object;
    if (object) {
        holdings->stored = memory_grow(holdings->stored, &holdings->stored_capacity,
                                       holdings->stored_count + 1, sizeof(*holdings->stored));
        holding->place = holdings->stored_count++;
        holdings->stored[holding->place] = holding;
    } else if (!holding->path) {
        list_append(&holdings->bare, &holding->link);
        if (++holdings->bare_count > MOST_BARE)
            forget(holdings, container_of(holdings->bare.next, struct holding, link));
    }
}

static bool has_own_counter(const struct holding *holding)
{
    return holding->stamp.counter !=
           holdings_first_stamp(&(struct version){.modified = holding->modified}).counter;
}

struct holding *holdings_set(struct swarm *swarm, uint64_t key, const struct version *version,
                             struct peer_version stamp)
{
    struct holdings *holdings = &swarm->holdings;
    struct holding *holding = holdings_find(swarm, key);

    if (holding && holding->stamp.author == stamp.author) {
        holding->trusted |= version && version->trusted;
        holdings->changed |= stamp.counter > holding->stamp.counter;
        holding->stamp.counter = MAX(holding->stamp.counter, stamp.counter);
        return holding;
    }
    if (holding)
        forget(holdings, holding);
    holding = memory_new(struct holding);
    *holding = (struct holding){key,
                                stamp,
                                version ? version->size : 0,
                                version ? version->modified : 0,
                                text_copy(version ? version->etag : ""),
                                !version || version->trusted,
                                .confirmed_at = -1e12};
    map_put(&holdings->all, key, holding);
    set_object(holdings, holding, 0);
    return holding;
}

void holdings_publish(struct swarm *swarm, struct holding *holding, const char *path)
{
    uint64_t object = holding->object;

    free(holding->path);
    holding->path = text_copy(path);
    set_object(&swarm->holdings, holding, object);
}

struct holding *holdings_replace(struct swarm *swarm, uint64_t key, const struct version *version,
                                 uint64_t least_counter, struct peer_age changed)
{
    struct peer_version proposed = holdings_first_stamp(version);

    proposed.counter = MAX(proposed.counter, least_counter);
    return holdings_set(swarm, key, version,
                        peer_replace(swarm->peer, key, proposed, changed, swarm_now()));
}

bool holdings_holds(void *context, uint64_t item, struct peer_copy *copy)
{
    const struct swarm *swarm = context;
    const struct holding *holding = holdings_find(swarm, item);
    double now = swarm_now();

    /* A publisher speaks for the files that it lacks too. */
    if (swarm->publisher)
        *copy = (struct peer_copy){holding ? holding->stamp : holdings_first_stamp(NULL), true, 0,
                                   holding ? fmax(now - holding->made_at, 0) : 0};
    else if (holding && holding->trusted)
        *copy = (struct peer_copy){holding->stamp, holding->witnessed,
                                   fmax(now - holding->confirmed_at, 1e-6), 0};
    return swarm->publisher || (holding && holding->trusted);
}

void holdings_invalidated(void *context, const struct peer_stamp *stamp)
{
    struct swarm *swarm = context;
    struct holding *holding = holdings_find(swarm, stamp->item);

    if (!holding)
        return;
    if (holding->stamp.author == stamp->version.author) {
        holdings_set(swarm, stamp->item, NULL, stamp->version);
    } else if (swarm->config->receive && text_starts_with(holding->etag, VERSION_CAST_PREFIX)) {
        /* To a receiver, the catalogue says what is current. */
        return;
    } else if (swarm->publisher ||
               (holding->witnessed && swarm_now() - holding->confirmed_at < stamp->age)) {
        /* This host has seen the truth since that report was made. */
        holding->disputed = true;
        heap_push(&swarm->holdings.disputed, 0, stamp->item);
    } else {
        if (holding->object)
            heap_push(&swarm->holdings.doomed, (double)holding->object, stamp->item);
        forget(&swarm->holdings, holding);
        swarm_soon(swarm);
    }
}

void holdings_work(struct swarm *swarm)
{
    while (swarm->holdings.doomed.count) {
        struct heap_entry doomed = heap_pop(&swarm->holdings.doomed);
        const struct object *object = source_object(swarm->engine, doomed.item);

        if (object && (double)object->summary.id == doomed.key) {
            swarm->holdings.invalidations++;
            source_outdate(swarm->engine, doomed.item);
        }
    }
}

double holdings_time_since_change(const struct event *seen, int64_t old_modified,
                                  double unconfirmed)
{
    if (!seen->version || !seen->date)
        return 0;
    /* Both times are the origin's, in whole seconds. */
    double since = (double)seen->date - (double)seen->version->modified - 1;

    /* A time from before the old version was last confirmed has been copied with the file. */
    return since > 0 && since <= unconfirmed && seen->version->modified > old_modified ? since : 0;
}

static void see(struct swarm *swarm, const struct event *event)
{
    struct holding *holding = holdings_find(swarm, event->key);
    struct peer_version seen = holdings_first_stamp(event->version);
    struct peer_stamp newest = peer_newest(swarm->peer, event->key, swarm_now());
    double unconfirmed = holding ? swarm_now() - holding->confirmed_at : INFINITY;

    if (event->version && !event->version->trusted)
        return;
    if (holding && event->version && text_starts_with(holding->etag, VERSION_LOCAL_PREFIX) &&
        holding->size == event->version->size && holding->modified == event->version->modified)
        return;
    bool reported = newest.version.counter &&
                    (!holding || peer_version_is_newer(newest.version, holding->stamp));

    /* The origin's answer may be older than a report that has overtaken it. */
    if (reported && newest.version.author != seen.author && newest.age < event->delay)
        return;
    if (reported ? newest.version.author != seen.author
                 : holding && holding->trusted && holding->stamp.author != seen.author)
        holding = holdings_replace(
            swarm, event->key, event->version, 0,
            (struct peer_age){
                holding ? holdings_time_since_change(event, holding->modified, unconfirmed) : 0,
                unconfirmed});
    else
        holding = holdings_set(swarm, event->key, event->version, reported ? newest.version : seen);
    holding->witnessed = true;
    holding->confirmed_at = swarm_now() - event->delay;
}

static void attach(struct swarm *swarm, const struct object_summary *summary,
                   const struct version *version, uint64_t counter)
{
    struct peer_version stamp = holdings_first_stamp(version);
    struct holding *holding = holdings_find(swarm, summary->key);

    if (swarm->publisher && (!holding || holding->stamp.author != stamp.author))
        return;
    stamp.counter = MAX(stamp.counter, counter);
    holding = holdings_set(swarm, summary->key, version, stamp);
    holding->confirmed_at =
        fmax(holding->confirmed_at, swarm_now() - clock_seconds_since(summary->checked_at));
    swarm->holdings.changed |= !counter && has_own_counter(holding);
    set_object(&swarm->holdings, holding, summary->id);
}

/* A receiver sees a new version in the catalogue as others do at the origin. A peer's version is
 * in the holdings before it is bound, and the origin's own copy of the same file is no older. */
static void hear_broadcast(struct swarm *swarm, const struct event *bound)
{
    const struct holding *holding = holdings_find(swarm, bound->key);
    const struct version *version = bound->version;

    if (!holding || !holding->trusted || swarm->publisher || !version_is_cast(version) ||
        holding->stamp.author == version_digest(version))
        return;
    /* The sender's folder may lag behind the origin. */
    if (text_starts_with(holding->etag, VERSION_CAST_PREFIX) ||
        version->modified > holding->modified ||
        (version->modified == holding->modified && version->size != holding->size))
        holdings_replace(swarm, bound->key, version, 0,
                         (struct peer_age){0, swarm_now() - holding->confirmed_at});
}

void holdings_notice(struct swarm *swarm, const struct event *event)
{
    struct holding *holding = holdings_find(swarm, event->key);

    if (event->kind == EVENT_SEEN && !swarm->publisher) {
        see(swarm, event);
    } else if (event->kind == EVENT_BOUND) {
        hear_broadcast(swarm, event);
        attach(swarm, &event->object->summary, event->version, 0);
    } else if (event->kind == EVENT_DROPPED && holding &&
               holding->object == event->object->summary.id) {
        set_object(&swarm->holdings, holding, 0);
    }
}

static void on_found(void *owner, int result, const struct found_object *objects, size_t count)
{
    struct swarm *swarm = owner;
    struct buffer note = {0};
    struct map counters = {0}; /* where each is in the note, by object */

    (void)result;
    store_read_note(source_store(swarm->engine), NOTE_STAMPS, &note);
    for (struct wire wire = wire_open(note.bytes, note.length); wire_left(&wire) >= 16;) {
        uint64_t name = wire_take(&wire, 8);

        map_put(&counters, name, (void *)wire_take_bytes(&wire, 8));
    }
    for (const struct found_object *found = objects; found < objects + count; found++) {
        const struct object *object = source_object(swarm->engine, found->summary.key);
        struct version version = found_object_version(found);
        const uint8_t *saved = map_get(&counters, found->summary.key ^ version_digest(&version));
        struct wire counter = wire_open(saved, saved ? 8 : 0);
        uint64_t number = wire_take(&counter, 8);

        if (object && object->summary.id == found->summary.id)
            attach(swarm, &object->summary, &version, MIN(number, INT64_MAX));
    }
    swarm->holdings.loaded = true;
    map_clear(&counters);
    buffer_clear(&note);
}

/* They are needed for the first report or query, so this waits for them. */
void holdings_open(struct swarm *swarm)
{
    source_find_objects(swarm->engine, on_found, swarm);
    store_flush(source_store(swarm->engine));
}

static void save(struct swarm *swarm)
{
    struct holdings *holdings = &swarm->holdings;
    struct buffer note = {0};

    if (!holdings->changed || !holdings->loaded || swarm->config->publish)
        return;
    for (size_t i = 0; i < holdings->stored_count; i++) {
        if (has_own_counter(holdings->stored[i])) {
            wire_put(&note, holdings->stored[i]->key ^ holdings->stored[i]->stamp.author, 8);
            wire_put(&note, holdings->stored[i]->stamp.counter, 8);
        }
    }
    holdings->changed = false;
    holdings->saved_at = clock_seconds();
    store_save_note(source_store(swarm->engine), NOTE_STAMPS, &note);
}

/* Disputes wait for a tick, so that two hosts that both think they know cannot flood the network.
 */
void holdings_tick(struct swarm *swarm)
{
    while (swarm->holdings.disputed.count) {
        struct holding *holding = holdings_find(swarm, heap_pop(&swarm->holdings.disputed).item);

        if (!holding || !holding->disputed)
            continue;
        double age = swarm->publisher ? 0 : swarm_now() - holding->confirmed_at;

        holding->disputed = false;
        holding->stamp = peer_replace(swarm->peer, holding->key, holding->stamp,
                                      (struct peer_age){age, INFINITY}, swarm_now());
        swarm->holdings.changed = true;
    }
    if (clock_seconds() > swarm->holdings.saved_at + SAVE_SECONDS)
        save(swarm);
}

void holdings_close(struct swarm *swarm)
{
    struct holdings *holdings = &swarm->holdings;
    size_t cursor = 0;

    save(swarm);
    for (struct holding *holding; (holding = map_next(&holdings->all, &cursor));)
        destroy(holding);
    map_clear(&holdings->all);
    heap_clear(&holdings->doomed);
    heap_clear(&holdings->disputed);
    free(holdings->stored);
}
