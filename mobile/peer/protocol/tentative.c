/* The log of tentative accesses, and their settlement.
 *
 * An access was good if it came before its version was replaced. The owner says how long ago that
 * was, and the reader turns it into a span of its own clock, widened by the audit's round trip and
 * by drift. An access within that span is unknown. */
#include "base/memory.h"
#include "mobile/peer/protocol/state.h"

#include <errno.h>

/* An item with unsettled accesses. Its entry is touched by each audit. */
struct doubt {
    struct ledger_entry entry;
    struct list accesses; /* never empty */
};

struct access {
    struct list in_log, in_doubt;
    uint64_t item, tag;
    struct peer_version version;
    double earliest, latest; /* the same, unless it was restored */
};

void tentative_init(struct peer *peer)
{
    /* A doubt lasts as long as its accesses, so the log's limits bound the doubts too. */
    ledger_init(&peer->doubts, (struct peer_limit){SIZE_MAX, INFINITY}, sizeof(struct doubt));
    list_init(&peer->log);
}

void tentative_clear(struct peer *peer)
{
    list_for_each(link, &peer->log)
        free(container_of(link, struct access, in_log));
    ledger_clear(&peer->doubts);
}

static const struct access *first_access(const struct doubt *doubt)
{
    /* NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it misses that a freed access was unlinked. */
    return container_of(doubt->accesses.next, struct access, in_doubt);
}

static void conclude(struct peer *peer, struct access *access, enum peer_verdict verdict)
{
    peer->callbacks.settled(peer->context, access->item, access->tag, verdict);
    list_remove(&access->in_log);
    list_remove(&access->in_doubt);
    peer->log_count--;
    free(access);
}

/* Gives up on the accesses that are too old or too many. */
static void trim(struct peer *peer, double now)
{
    list_for_each(link, &peer->log) {
        struct access *access = container_of(link, struct access, in_log);

        if (peer->log_count <= peer->config.log.entries &&
            now - access->latest < peer->config.log.lifetime)
            break;
        struct doubt *doubt = ledger_find(&peer->doubts, access->item);

        conclude(peer, access, PEER_UNKNOWN);
        if (list_is_empty(&doubt->accesses))
            ledger_remove(&peer->doubts, &doubt->entry);
    }
}

static void append(struct peer *peer, const struct peer_access *saved, double now)
{
    struct doubt *doubt = ledger_find(&peer->doubts, saved->item);
    struct access *access = memory_resize(NULL, 1, sizeof(*access));

    if (!doubt) {
        doubt = ledger_add(&peer->doubts, saved->item, now);
        list_init(&doubt->accesses);
    }
    *access = (struct access){.item = saved->item,
                              .tag = saved->tag,
                              .version = saved->version,
                              .earliest = now - saved->age.most,
                              .latest = now - saved->age.least};
    list_append(&doubt->accesses, &access->in_doubt);
    list_append(&peer->log, &access->in_log);
    if (++peer->log_count > peer->config.log.entries)
        trim(peer, now);
}

void peer_log_tentative(struct peer *peer, uint64_t item, struct peer_version version, uint64_t tag,
                        double now)
{
    append(peer, &(struct peer_access){item, tag, version, {0, 0}}, now);
}

struct peer_access *peer_save_log(const struct peer *peer, double now, size_t *count)
{
    struct peer_access *saved = memory_zeroed(peer->log_count + 1, sizeof(*saved));

    *count = 0;
    list_for_each(link, &peer->log) {
        const struct access *access = container_of(link, struct access, in_log);
        struct peer_age age = {now - access->latest, now - access->earliest};

        saved[(*count)++] = (struct peer_access){access->item, access->tag, access->version, age};
    }
    return saved;
}

int peer_restore_log(struct peer *peer, const struct peer_access *accesses, size_t count,
                     struct peer_age pause, double now)
{
    if (!peer_age_is_valid(pause))
        return -EINVAL;
    for (size_t i = 0; i < count; i++)
        if (!peer_age_is_valid(accesses[i].age))
            return -EINVAL;
    for (size_t i = 0; i < count; i++) {
        struct peer_access access = accesses[i];

        access.age.least += pause.least;
        access.age.most += pause.most;
        append(peer, &access, now);
    }
    return 0;
}

static void make_due(struct peer *peer, struct doubt *doubt)
{
    doubt->entry.touched = -INFINITY;
    list_remove(&doubt->entry.link);
    list_append(peer->doubts.order.next, &doubt->entry.link);
}

void tentative_hasten(struct peer *peer, uint64_t item)
{
    struct doubt *doubt = ledger_find(&peer->doubts, item);

    if (doubt)
        make_due(peer, doubt);
}

void peer_hasten_audits(struct peer *peer)
{
    list_for_each(link, &peer->doubts.order)
        container_of(link, struct doubt, entry.link)->entry.touched = -INFINITY;
}

void tentative_meet(struct peer *peer, uint64_t neighbour)
{
    list_for_each(link, &peer->doubts.order) {
        struct doubt *doubt = container_of(link, struct doubt, entry.link);

        if (first_access(doubt)->version.author == neighbour)
            make_due(peer, doubt);
    }
}

/* Settles the accesses to one version that were made by the time `asked`. Returns whether that
 * settled some and left some. */
static bool judge(struct peer *peer, struct doubt *doubt, struct peer_version version,
                  struct peer_age ended, double asked, double now)
{
    double current_until = asked - ended.most * (1 + peer->config.drift);
    double replaced_by = now - ended.least * (1 - peer->config.drift);
    size_t before = peer->log_count;

    list_for_each(link, &doubt->accesses) {
        struct access *access = container_of(link, struct access, in_doubt);

        if (!peer_version_equals(access->version, version) || access->latest > asked ||
            (access->latest > current_until && !peer_finding_is_final(ended)))
            continue;
        conclude(peer, access,
                 access->latest <= current_until  ? PEER_GOOD
                 : access->earliest > replaced_by ? PEER_STALE
                                                  : PEER_UNKNOWN);
    }
    if (!list_is_empty(&doubt->accesses))
        return peer->log_count < before;
    ledger_remove(&peer->doubts, &doubt->entry);
    return false;
}

void tentative_settle(struct peer *peer, const struct peer_search *finding, double asked,
                      double now)
{
    struct doubt *doubt = ledger_find(&peer->doubts, finding->item);

    /* The owner may soon be gone again, so the next version's audit does not wait for a tick. */
    if (doubt && judge(peer, doubt, finding->version, finding->ended, asked, now))
        question_audit(peer, finding->item, first_access(doubt)->version, now);
}

void peer_settle(struct peer *peer, uint64_t item, struct peer_version version,
                 struct peer_age ended, double asked, double now)
{
    struct doubt *doubt = ledger_find(&peer->doubts, item);

    if (doubt)
        judge(peer, doubt, version, ended, asked, now);
}

/* False if it must wait for a place among the open questions. */
static bool audit(struct peer *peer, struct doubt *doubt, double now)
{
    uint64_t item = doubt->entry.key;
    struct peer_version version = first_access(doubt)->version;
    struct peer_age ended;

    /* This host may have become the owner since. */
    if (invalidation_testify(peer, item, version, now, &ended) && peer_finding_is_final(ended)) {
        if (judge(peer, doubt, version, ended, now, now))
            make_due(peer, doubt);
        return true;
    }
    if (peer->neighbour_count > 0 && !question_audit(peer, item, version, now))
        return false;
    ledger_touch(&peer->doubts, item, now);
    return true;
}

void tentative_tick(struct peer *peer, double now)
{
    trim(peer, now);
    list_for_each(link, &peer->doubts.order) {
        struct doubt *doubt = container_of(link, struct doubt, entry.link);

        if (now - doubt->entry.touched < peer->config.audit_every || !audit(peer, doubt, now))
            break;
    }
}
