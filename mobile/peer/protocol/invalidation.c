/* Update Broadcast and Connection Rebroadcast, and what an owner remembers of its updates.
 *
 * Only reports and tables change the timestamp table. If a fetch did, the report that followed
 * would look like a repeat, and the flood would stop here. */
#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"
#include "mobile/peer/protocol/state.h"

struct known {
    struct ledger_entry entry; /* by item */
    struct peer_version version;
    double made;
};

/* A version that this host replaced, at some moment from `earliest` to `latest`. */
struct replaced {
    struct ledger_entry entry; /* by history_key() */
    uint64_t item;
    struct peer_version version;
    double earliest, latest;
};

void invalidation_init(struct peer *peer)
{
    ledger_init(&peer->stamps, peer->config.stamps, sizeof(struct known));
    ledger_init(&peer->history, peer->config.history, sizeof(struct replaced));
}

static struct peer_version newest_known(const struct peer *peer, uint64_t item)
{
    const struct known *known = ledger_find(&peer->stamps, item);

    return known ? known->version : (struct peer_version){0};
}

static struct peer_stamp stamp_of(const struct known *known, double now)
{
    return (struct peer_stamp){known->entry.key, known->version, now - known->made};
}

/* A stamp takes its age with it. Otherwise hosts would keep teaching one another what each had
 * let expire. */
static bool is_worth_telling(const struct peer *peer, const struct peer_stamp *stamp)
{
    return stamp->age < peer->config.stamps.lifetime;
}

static void record_and_spread(struct peer *peer, uint64_t from, const struct peer_stamp *stamp,
                              unsigned hops, double now)
{
    struct known *known = ledger_touch(&peer->stamps, stamp->item, now);

    known->version = stamp->version;
    known->made = now - stamp->age;
    if (hops < PEER_MAX_HOPS && is_worth_telling(peer, stamp))
        peer_spread(peer, from, &(struct peer_message){PEER_REPORT, hops + 1, .report = *stamp});
}

void invalidation_learn(struct peer *peer, uint64_t from, const struct peer_stamp *stamp,
                        unsigned hops, double now)
{
    struct peer_copy copy;

    if (!peer_version_is_newer(stamp->version, newest_known(peer, stamp->item)))
        return;
    if (peer->callbacks.holds(peer->context, stamp->item, &copy) &&
        peer_version_is_newer(stamp->version, copy.version))
        peer->callbacks.invalidated(peer->context, stamp);
    record_and_spread(peer, from, stamp, hops, now);
}

void peer_recall(struct peer *peer, const struct peer_stamp *stamp, double now)
{
    invalidation_learn(peer, peer->config.self, stamp, 0, now);
}

bool peer_may_keep(const struct peer *peer, uint64_t item, struct peer_version version)
{
    struct peer_copy copy;

    if (peer->callbacks.holds(peer->context, item, &copy) &&
        !peer_version_is_newer(version, copy.version))
        return false;
    return !peer_version_is_newer(newest_known(peer, item), version);
}

static int compare_items(const void *a, const void *b)
{
    uint64_t left = ((const struct peer_stamp *)a)->item;
    uint64_t right = ((const struct peer_stamp *)b)->item;

    return (left > right) - (left < right);
}

/* Each part covers a range of keys, so that it can be compared without the others. */
static void send_table(struct peer *peer, uint64_t neighbour, const struct peer_stamp *stamps,
                       size_t count)
{
    struct peer_message part = {PEER_TABLE, 1, .table = {.stamps = stamps}};

    do {
        part.table.count = MIN(count, PEER_STAMPS_PER_MESSAGE);
        count -= part.table.count;
        part.table.last = count ? part.table.stamps[part.table.count].item - 1 : UINT64_MAX;
        peer->callbacks.send(peer->context, neighbour, &part);
        part.table.first = part.table.last + 1;
        part.table.stamps += part.table.count;
    } while (count > 0);
}

void invalidation_meet(struct peer *peer, uint64_t neighbour, double now)
{
    if (peer->config.invalidation != PEER_CR || peer->config.self < neighbour)
        return;
    struct peer_stamp *stamps = memory_zeroed(peer->stamps.entries.count + 1, sizeof(*stamps));
    size_t count = 0;

    list_for_each(link, &peer->stamps.order) {
        stamps[count] = stamp_of(container_of(link, struct known, entry.link), now);
        count += is_worth_telling(peer, &stamps[count]);
    }
    qsort(stamps, count, sizeof(*stamps), compare_items);
    send_table(peer, neighbour, stamps, count);
    free(stamps);
}

static bool is_behind(const struct peer_table *table, const struct peer_stamp *ours)
{
    if (ours->item < table->first || ours->item > table->last)
        return false;
    const struct peer_stamp *theirs =
        table->count ? bsearch(ours, table->stamps, table->count, sizeof(*ours), compare_items)
                     : NULL;

    return !theirs || peer_version_is_newer(ours->version, theirs->version);
}

void invalidation_compare(struct peer *peer, uint64_t from, const struct peer_table *table,
                          double now)
{
    list_for_each(link, &peer->stamps.order) {
        struct peer_stamp ours = stamp_of(container_of(link, struct known, entry.link), now);

        if (is_behind(table, &ours) && is_worth_telling(peer, &ours))
            peer->callbacks.send(peer->context, from,
                                 &(struct peer_message){PEER_REPORT, 1, .report = ours});
    }
    for (size_t i = 0; i < table->count; i++)
        invalidation_learn(peer, from, &table->stamps[i], 1, now);
}

static uint64_t history_key(const struct peer *peer, uint64_t item, struct peer_version version)
{
    if (peer->config.authors_name_bytes)
        version.counter = 0;
    return random_mix(random_mix(random_mix(item) ^ version.author) ^ version.counter);
}

struct peer_stamp peer_newest(const struct peer *peer, uint64_t item, double now)
{
    const struct known *known = ledger_find(&peer->stamps, item);

    return known ? stamp_of(known, now) : (struct peer_stamp){.item = item};
}

static void remember(struct peer *peer, uint64_t item, struct peer_version version,
                     struct peer_age changed, double now)
{
    struct replaced *replaced = ledger_touch(&peer->history, history_key(peer, item, version), now);

    replaced->item = item;
    replaced->version = version;
    replaced->earliest = now - changed.most;
    replaced->latest = now - changed.least;
}

struct peer_version peer_replace(struct peer *peer, uint64_t item, struct peer_version proposed,
                                 struct peer_age changed, double now)
{
    struct peer_stamp stamp = {item, proposed, 0};
    struct peer_copy old;

    stamp.version.counter = MAX(proposed.counter, newest_known(peer, item).counter + 1);
    if (peer->callbacks.holds(peer->context, item, &old)) {
        /* The same bytes under a higher number have not been replaced. */
        if (!peer->config.authors_name_bytes || old.version.author != proposed.author)
            remember(peer, item, old.version, changed, now);
        else
            stamp.age = changed.least;
        stamp.version.counter = MAX(stamp.version.counter, old.version.counter + 1);
    }
    record_and_spread(peer, peer->config.self, &stamp, 0, now);
    return stamp.version;
}

struct peer_version peer_update(struct peer *peer, uint64_t item, double within, double now)
{
    return peer_replace(peer, item, (struct peer_version){1, peer->config.self},
                        (struct peer_age){0, within}, now);
}

bool invalidation_testify(const struct peer *peer, uint64_t item, struct peer_version version,
                          double now, struct peer_age *ended)
{
    struct peer_copy copy = {0};

    if (!peer->callbacks.holds(peer->context, item, &copy) || !copy.original)
        return false;
    bool named = peer->config.authors_name_bytes;
    bool same = peer_version_equals(version, copy.version) ||
                (named && version.author == copy.version.author);

    /* An owner that has restarted may count lower than before, but knows its own bytes. */
    if (!same && peer_version_is_newer(version, copy.version) && (!named || copy.unconfirmed > 0))
        return false;
    const struct replaced *replaced = ledger_find(&peer->history, history_key(peer, item, version));
    const struct known *known = ledger_find(&peer->stamps, item);

    if (same)
        *ended = (struct peer_age){0, copy.unconfirmed};
    else if (replaced && replaced->item == item && replaced->version.author == version.author &&
             (named || replaced->version.counter == version.counter))
        *ended = (struct peer_age){now - replaced->latest, now - replaced->earliest};
    else if (known && known->version.counter > version.counter)
        /* Forgotten, but it had ended by the time that a later version was made. */
        *ended = (struct peer_age){now - known->made, INFINITY};
    else
        *ended = (struct peer_age){copy.age, INFINITY};
    /* A view of a server that knows nothing leaves it to others. */
    return copy.unconfirmed == 0 || ended->least > 0 || ended->most < INFINITY;
}
