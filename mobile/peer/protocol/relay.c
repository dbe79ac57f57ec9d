/* Other hosts' questions: each is answered and passed on once, and leaves a crumb by which the
 * answers find their way back.
 *
 * An asker reuses a place only when the question in it has ended, so one crumb for each of its
 * places is all that is needed, and a busy asker cannot push out the crumbs of another. */
#include "mobile/peer/protocol/state.h"

struct crumb {
    uint64_t id;
    uint64_t back; /* the neighbour that brought the question */
    double expires;
};

struct asker {
    struct ledger_entry entry;
    struct crumb crumbs[PEER_MAX_QUESTIONS];
};

void relay_init(struct peer *peer)
{
    ledger_init(&peer->askers, peer->config.askers, sizeof(struct asker));
}

/* Ids rise, so a lower one is a straggler, unless its asker has restarted. That shows in an id
 * that is lower by more than any asker gets through while a message is on its way. */
static bool is_news(const struct crumb *crumb, uint64_t id, double now)
{
    const uint64_t far_behind = (uint64_t)PEER_MAX_QUESTIONS << 20;

    return id > crumb->id || crumb->id - id > far_behind || now >= crumb->expires;
}

static void respond(struct peer *peer, uint64_t from, const struct peer_message *question,
                    double now)
{
    const struct peer_search *search = &question->search;
    struct peer_copy copy = {0};
    struct peer_age ended;

    if (question->kind == PEER_QUERY &&
        (peer->callbacks.holds(peer->context, search->item, &copy) || peer->config.denies)) {
        struct peer_message reply = {PEER_REPLY, 1, .search = *search};

        reply.search.version = copy.version;
        reply.search.holder = peer->config.self;
        reply.search.original = copy.original;
        peer->callbacks.send(peer->context, from, &reply);
    } else if (question->kind == PEER_AUDIT &&
               invalidation_testify(peer, search->item, search->version, now, &ended)) {
        struct peer_message finding = {PEER_FINDING, 1, .search = *search};

        finding.search.ended = ended;
        peer->callbacks.send(peer->context, from, &finding);
    }
}

void relay_question(struct peer *peer, uint64_t from, const struct peer_message *message,
                    double now)
{
    const struct peer_search *search = &message->search;
    size_t place = search->id % PEER_MAX_QUESTIONS;

    if (search->asker == peer->config.self)
        return;
    struct asker *asker = ledger_find(&peer->askers, search->asker);

    if (asker && !is_news(&asker->crumbs[place], search->id, now))
        return;
    if (!asker || asker->entry.touched < now)
        asker = ledger_touch(&peer->askers, search->asker, now);
    asker->crumbs[place] = (struct crumb){search->id, from, now + peer->config.askers.lifetime};
    respond(peer, from, message, now);
    if (message->hops < search->ttl) {
        struct peer_message onward = *message;

        onward.hops++;
        peer_spread(peer, from, &onward);
    }
}

void relay_answer(struct peer *peer, uint64_t from, const struct peer_message *message, double now)
{
    const struct peer_search *search = &message->search;
    const struct asker *asker = ledger_find(&peer->askers, search->asker);
    const struct crumb *crumb = asker ? &asker->crumbs[search->id % PEER_MAX_QUESTIONS] : NULL;

    if (!crumb || crumb->id != search->id || now >= crumb->expires)
        return;
    if (message->kind == PEER_REPLY && peer->callbacks.observed && !peer_is_denial(message)) {
        struct peer_source source = peer_source_of(from, message);

        peer->callbacks.observed(peer->context, search->asker, search->item, &source);
    }
    if (message->hops < PEER_MAX_HOPS && peer_is_neighbour(peer, crumb->back)) {
        struct peer_message onward = *message;

        onward.hops++;
        peer->callbacks.send(peer->context, crumb->back, &onward);
    }
}
