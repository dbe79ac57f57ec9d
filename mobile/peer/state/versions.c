/* The stamps of this host's files, and what reports and the origin do to them.
 *
 * A version's counter is at least its time at the origin, in milliseconds. That is one machine's
 * clock, and only a head start: whoever sees a change counts on from the version that it replaces.
 */
#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/wire.h"
#include "engine/pin/news.h"
#include "mobile/peer/state/state.h"

#include <math.h>
#include <stdio.h>

/* On the wire, the author of a file's absence. No version has it, since their digests are odd. */
enum { AUTHOR_OF_ABSENCE = 2 };

/* Versions that are remembered with nothing of them cached. */
enum { MOST_BARE = 16384 };

static const double SAVE_SECONDS = 10;

struct known_version *versions_find(const struct peers *peers, uint64_t key)
{
    return map_get(&peers->versions.all, key);
}

struct version known_version_get(const struct known_version *known)
{
    struct version version = {known->size, known->modified, .trusted = known->trusted,
                              .kind = known->kind};

    snprintf(version.etag, sizeof(version.etag), "%s", known->etag);
    return version;
}

struct peer_version versions_first_stamp(const struct version *version)
{
    return version ? (struct peer_version){(uint64_t)CLAMP(version->modified, 0, INT64_C(1) << 40) *
                                                   1000 +
                                               1,
                                           version_digest(version)}
                   : (struct peer_version){1, AUTHOR_OF_ABSENCE};
}

static void unlist(struct versions *versions, struct known_version *known)
{
    if (known->object) {
        versions->stored[known->place] = versions->stored[--versions->stored_count];
        versions->stored[known->place]->place = known->place;
    }
    versions->bare_count -= list_is_linked(&known->link);
    list_remove(&known->link);
    known->object = 0;
}

static void destroy(struct known_version *known)
{
    free(known->etag);
    free(known->path);
    free(known);
}

static void forget(struct versions *versions, struct known_version *known)
{
    unlist(versions, known);
    map_remove(&versions->all, known->key);
    destroy(known);
}

static void set_object(struct versions *versions, struct known_version *known, uint64_t object)
{
    unlist(versions, known);
    known->object = object;
    if (object) {
        versions->stored = memory_grow(versions->stored, &versions->stored_capacity,
                                       versions->stored_count + 1, sizeof(*versions->stored));
        known->place = versions->stored_count++;
        versions->stored[known->place] = known;
    } else if (!known->path) {
        list_append(&versions->bare, &known->link);
        if (++versions->bare_count > MOST_BARE)
            forget(versions, container_of(versions->bare.next, struct known_version, link));
    }
}

static bool has_own_counter(const struct known_version *known)
{
    return known->stamp.counter !=
           versions_first_stamp(&(struct version){.modified = known->modified}).counter;
}

struct known_version *versions_set(struct peers *peers, uint64_t key, const struct version *version,
                                   struct peer_version stamp)
{
    struct versions *versions = &peers->versions;
    struct known_version *known = versions_find(peers, key);

    if (known && known->stamp.author == stamp.author) {
        known->trusted |= version && version->trusted;
        versions->changed |= stamp.counter > known->stamp.counter;
        known->stamp.counter = MAX(known->stamp.counter, stamp.counter);
        return known;
    }
    if (known)
        forget(versions, known);
    known = memory_new(struct known_version);
    *known = (struct known_version){key,
                                    stamp,
                                    version ? version->size : 0,
                                    version ? version->modified : 0,
                                    text_copy(version ? version->etag : ""),
                                    !version || version->trusted,
                                    .kind = version ? version->kind : VERSION_OF_SERVER,
                                    .gone = !version,
                                    .confirmed_at = -1e12};
    map_put(&versions->all, key, known);
    set_object(versions, known, 0);
    return known;
}

void versions_publish(struct peers *peers, struct known_version *known, const char *path)
{
    uint64_t object = known->object;

    free(known->path);
    known->path = text_copy(path);
    set_object(&peers->versions, known, object);
}

struct known_version *versions_replace(struct peers *peers, uint64_t key,
                                       const struct version *version, uint64_t least_counter,
                                       struct peer_age changed)
{
    struct peer_version proposed = versions_first_stamp(version);

    proposed.counter = MAX(proposed.counter, least_counter);
    return versions_set(peers, key, version,
                        peer_replace(peers->peer, key, proposed, changed, clock_boot_seconds()));
}

bool versions_holds(void *context, uint64_t item, struct peer_copy *copy)
{
    const struct peers *peers = context;
    const struct known_version *known = versions_find(peers, item);
    double now = clock_boot_seconds();

    /* A publisher speaks for the files that it lacks too. */
    if (peers->publisher)
        *copy = (struct peer_copy){known ? known->stamp : versions_first_stamp(NULL), true, 0,
                                   known ? fmax(now - known->made_at, 0) : 0};
    else if (known && known->trusted)
        *copy = (struct peer_copy){known->stamp, known->witnessed,
                                   fmax(now - known->confirmed_at, 1e-6), 0};
    return peers->publisher || (known && known->trusted);
}

void versions_invalidated(void *context, const struct peer_stamp *stamp)
{
    struct peers *peers = context;
    struct known_version *known = versions_find(peers, stamp->item);

    if (!known)
        return;
    if (known->stamp.author == stamp->version.author) {
        versions_set(peers, stamp->item, NULL, stamp->version);
    } else if (peers->config->receive && known->kind == VERSION_OF_HASHES) {
        /* To a receiver, the catalogue says what is current. */
        return;
    } else if (peers->publisher ||
               (known->witnessed && clock_boot_seconds() - known->confirmed_at < stamp->age)) {
        /* This host has seen the truth since that report was made. */
        known->disputed = true;
        heap_push(&peers->versions.disputed, 0, stamp->item);
    } else {
        if (known->object)
            heap_push(&peers->versions.doomed, (double)known->object, stamp->item);
        forget(&peers->versions, known);
        deferred_soon(&peers->work);
    }
}

void versions_work(struct peers *peers)
{
    while (peers->versions.doomed.count) {
        struct heap_entry doomed = heap_pop(&peers->versions.doomed);
        const struct object *object = cache_find(peers->engine->cache, doomed.item);

        if (object && (double)object->summary.id == doomed.key) {
            peers->versions.invalidations++;
            news_file_changed(peers->engine->pinning, doomed.item);
        }
    }
}

double versions_time_since_change(const struct event *seen, int64_t old_modified,
                                  double unconfirmed)
{
    if (!seen->version || !seen->date)
        return 0;
    /* Both times are the origin's, in whole seconds. */
    double since = (double)seen->date - (double)seen->version->modified - 1;

    /* A time from before the old version was last confirmed has been copied with the file. */
    return since > 0 && since <= unconfirmed && seen->version->modified > old_modified ? since : 0;
}

static void see(struct peers *peers, const struct event *event)
{
    struct known_version *known = versions_find(peers, event->key);
    struct peer_version seen = versions_first_stamp(event->version);
    struct peer_stamp newest = peer_newest(peers->peer, event->key, clock_boot_seconds());
    double unconfirmed = known ? clock_boot_seconds() - known->confirmed_at : INFINITY;

    if (event->version && !event->version->trusted)
        return;
    if (known && event->version && known->kind != VERSION_OF_SERVER &&
        known->size == event->version->size && known->modified == event->version->modified)
        return;
    bool reported =
        newest.version.counter && (!known || peer_version_is_newer(newest.version, known->stamp));

    /* The origin's answer may be older than a report that has overtaken it. */
    if (reported && newest.version.author != seen.author && newest.age < event->delay)
        return;
    if (reported ? newest.version.author != seen.author
                 : known && known->trusted && known->stamp.author != seen.author)
        known = versions_replace(
            peers, event->key, event->version, 0,
            (struct peer_age){
                known ? versions_time_since_change(event, known->modified, unconfirmed) : 0,
                unconfirmed});
    else
        known = versions_set(peers, event->key, event->version, reported ? newest.version : seen);
    known->witnessed = true;
    known->confirmed_at = clock_boot_seconds() - event->delay;
}

static void attach(struct peers *peers, const struct object_summary *summary,
                   const struct version *version, uint64_t counter)
{
    struct peer_version stamp = versions_first_stamp(version);
    struct known_version *known = versions_find(peers, summary->key);

    if (peers->publisher && (!known || known->stamp.author != stamp.author))
        return;
    stamp.counter = MAX(stamp.counter, counter);
    known = versions_set(peers, summary->key, version, stamp);
    known->confirmed_at =
        fmax(known->confirmed_at, clock_boot_seconds() - clock_seconds_since(summary->checked_at));
    peers->versions.changed |= !counter && has_own_counter(known);
    set_object(&peers->versions, known, summary->id);
}

/* A receiver sees a new version in the catalogue as others do at the origin. A peer's version is
 * in the table of versions before it is bound, and the origin's own copy of the same file is no
 * older. */
static void hear_broadcast(struct peers *peers, const struct event *bound)
{
    const struct known_version *known = versions_find(peers, bound->key);
    const struct version *version = bound->version;

    if (!known || !known->trusted || peers->publisher || version->kind != VERSION_OF_HASHES ||
        known->stamp.author == version_digest(version))
        return;
    /* The sender's folder may lag behind the origin. */
    if (known->kind == VERSION_OF_HASHES || version->modified > known->modified ||
        (version->modified == known->modified && version->size != known->size))
        versions_replace(peers, bound->key, version, 0,
                         (struct peer_age){0, clock_boot_seconds() - known->confirmed_at});
}

void versions_notice(struct peers *peers, const struct event *event)
{
    struct known_version *known = versions_find(peers, event->key);

    if (event->kind == EVENT_SEEN && !peers->publisher) {
        see(peers, event);
    } else if (event->kind == EVENT_BOUND) {
        hear_broadcast(peers, event);
        attach(peers, &event->object->summary, event->version, 0);
    } else if (event->kind == EVENT_DROPPED && known &&
               known->object == event->object->summary.id) {
        set_object(&peers->versions, known, 0);
    }
}

static void on_found(void *owner, int result, const struct found_object *objects, size_t count)
{
    struct peers *peers = owner;
    struct buffer note = {0};
    struct map counters = {0}; /* where each is in the note, by object */

    (void)result;
    store_read_sidecar(peers->engine->core->store, SIDECAR_STAMPS, &note);
    for (struct wire wire = wire_open(note.bytes, note.length); wire_left(&wire) >= 16;) {
        uint64_t name = wire_take(&wire, 8);

        map_put(&counters, name, (void *)wire_take_bytes(&wire, 8));
    }
    for (const struct found_object *found = objects; found < objects + count; found++) {
        const struct object *object = cache_find(peers->engine->cache, found->summary.key);
        struct version version = cache_version_of(found);
        const uint8_t *saved = map_get(&counters, found->summary.key ^ version_digest(&version));
        struct wire counter = wire_open(saved, saved ? 8 : 0);
        uint64_t number = wire_take(&counter, 8);

        if (object && object->summary.id == found->summary.id)
            attach(peers, &object->summary, &version, MIN(number, INT64_MAX));
    }
    peers->versions.loaded = true;
    map_clear(&counters);
    buffer_clear(&note);
}

/* They are needed for the first report or query, so this waits for them. */
void versions_open(struct peers *peers)
{
    cache_find_below(peers->engine->cache, "", on_found, peers);
    store_flush(peers->engine->core->store);
}

static void save(struct peers *peers)
{
    struct versions *versions = &peers->versions;
    struct buffer note = {0};

    if (!versions->changed || !versions->loaded || peers->config->publish)
        return;
    for (size_t i = 0; i < versions->stored_count; i++) {
        if (has_own_counter(versions->stored[i])) {
            wire_put(&note, versions->stored[i]->key ^ versions->stored[i]->stamp.author, 8);
            wire_put(&note, versions->stored[i]->stamp.counter, 8);
        }
    }
    versions->changed = false;
    versions->saved_at = clock_seconds();
    store_save_sidecar(peers->engine->core->store, SIDECAR_STAMPS, &note);
}

/* Disputes wait for a tick, so that two hosts that disagree cannot flood the network. */
void versions_tick(struct peers *peers)
{
    while (peers->versions.disputed.count) {
        struct known_version *known =
            versions_find(peers, heap_pop(&peers->versions.disputed).item);

        if (!known || !known->disputed)
            continue;
        double age = peers->publisher ? 0 : clock_boot_seconds() - known->confirmed_at;

        known->disputed = false;
        known->stamp = peer_replace(peers->peer, known->key, known->stamp,
                                    (struct peer_age){age, INFINITY}, clock_boot_seconds());
        peers->versions.changed = true;
    }
    if (clock_seconds() > peers->versions.saved_at + SAVE_SECONDS)
        save(peers);
}

void versions_close(struct peers *peers)
{
    struct versions *versions = &peers->versions;
    size_t cursor = 0;

    save(peers);
    for (struct known_version *known; (known = map_next(&versions->all, &cursor));)
        destroy(known);
    map_clear(&versions->all);
    heap_clear(&versions->doomed);
    heap_clear(&versions->disputed);
    free(versions->stored);
}
