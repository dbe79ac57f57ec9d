/* This host's own queries and audits, and the choice of a source among the replies. */
#include "mobile/peer/protocol/state.h"

#include <assert.h>
#include <errno.h>

static_assert(PEER_MAX_QUESTIONS == 64, "peer.open has a bit for each question");

/* Audits keep to the upper places, so that a long log never holds up a read. */
#define AUDIT_PLACES (UINT64_MAX << PEER_MAX_QUESTIONS / 2)

static uint64_t bit_of(uint64_t id)
{
    return UINT64_C(1) << id % PEER_MAX_QUESTIONS;
}

/* NULL if all of `places` are taken. */
static struct question *begin(struct peer *peer, enum peer_message_kind kind, uint64_t places,
                              uint64_t item, double now)
{
    uint64_t vacant = places & ~peer->open;

    if (!vacant)
        return NULL;
    unsigned place = (unsigned)__builtin_ctzll(vacant);
    struct question *question = &peer->questions[place];

    question->kind = kind;
    question->id = ++peer->serial * PEER_MAX_QUESTIONS + place;
    question->asked = now;
    question->thorough = false;
    question->answer.item = item;
    question->answer.count = 0;
    peer->open |= bit_of(place);
    return question;
}

static void ask(struct peer *peer, const struct question *question, struct peer_version version)
{
    struct peer_message message = {question->kind, 1,
                                   .search = {peer->config.self, question->id,
                                              question->answer.item, version,
                                              .ttl = peer->config.ttl}};

    peer_spread(peer, peer->config.self, &message);
}

static void end(struct peer *peer, const struct question *question)
{
    peer->open &= ~bit_of(question->id);
    if (question->kind == PEER_QUERY)
        peer->callbacks.answered(peer->context, &question->answer);
}

static struct question *find_open(struct peer *peer, uint64_t id)
{
    struct question *question = &peer->questions[id % PEER_MAX_QUESTIONS];

    return (peer->open & bit_of(id)) && question->id == id ? question : NULL;
}

static bool is_better(const struct peer_source *a, const struct peer_source *b)
{
    if (a->copy.original != b->copy.original)
        return a->copy.original;
    if (!peer_version_equals(a->copy.version, b->copy.version))
        return peer_version_is_newer(a->copy.version, b->copy.version);
    return a->hops != b->hops ? a->hops < b->hops : a->holder < b->holder;
}

static void rank(struct peer_answer *answer, const struct peer_source *source)
{
    size_t at = answer->count;

    for (size_t i = 0; i < answer->count; i++)
        if (answer->sources[i].holder == source->holder)
            return;
    for (; at > 0 && is_better(source, &answer->sources[at - 1]); at--)
        if (at < PEER_MAX_SOURCES)
            answer->sources[at] = answer->sources[at - 1];
    if (at < PEER_MAX_SOURCES)
        answer->sources[at] = *source;
    if (answer->count < PEER_MAX_SOURCES)
        answer->count++;
}

static void consider(struct peer *peer, struct question *query, const struct peer_source *source)
{
    rank(&query->answer, source);
    if (source->copy.original) {
        tentative_hasten(peer, query->answer.item);
        if (!query->thorough)
            end(peer, query);
    }
}

int peer_query(struct peer *peer, uint64_t item, uint64_t tag, double now, uint64_t *id)
{
    struct question *query = begin(peer, PEER_QUERY, UINT64_MAX, item, now);
    struct peer_source own = {.holder = peer->config.self, .via = peer->config.self};

    if (!query)
        return -EBUSY;
    *id = query->id;
    query->answer.tag = tag;
    if (peer->callbacks.holds(peer->context, item, &own.copy))
        consider(peer, query, &own);
    if (peer->neighbour_count == 0)
        peer_conclude(peer, *id);
    else if (find_open(peer, *id))
        ask(peer, query, (struct peer_version){0});
    return 0;
}

int peer_canvass(struct peer *peer, uint64_t item, double now, uint64_t *id)
{
    struct question *query = begin(peer, PEER_QUERY, UINT64_MAX, item, now);

    if (!query)
        return -EBUSY;
    *id = query->answer.tag = query->id;
    query->thorough = true;
    ask(peer, query, (struct peer_version){0});
    return 0;
}

void peer_conclude(struct peer *peer, uint64_t id)
{
    const struct question *question = find_open(peer, id);

    if (question)
        end(peer, question);
}

bool question_audit(struct peer *peer, uint64_t item, struct peer_version version, double now)
{
    const struct question *audit = begin(peer, PEER_AUDIT, AUDIT_PLACES, item, now);

    if (audit)
        ask(peer, audit, version);
    return audit != NULL;
}

void question_receive_answer(struct peer *peer, uint64_t from, const struct peer_message *message,
                             double now)
{
    struct question *question = find_open(peer, message->search.id);

    if (!question || question->answer.item != message->search.item)
        return;
    if (question->kind == PEER_QUERY && message->kind == PEER_REPLY && !peer_is_denial(message)) {
        struct peer_source source = peer_source_of(from, message);

        consider(peer, question, &source);
    } else if (question->kind == PEER_AUDIT && message->kind == PEER_FINDING) {
        if (peer_finding_is_final(message->search.ended))
            end(peer, question);
        tentative_settle(peer, &message->search, question->asked, now);
    }
}

void question_expire(struct peer *peer, double now)
{
    for (uint64_t rest = peer->open; rest; rest &= rest - 1) {
        const struct question *question = &peer->questions[__builtin_ctzll(rest)];

        if (now - question->asked >= peer->config.patience)
            end(peer, question);
    }
}
