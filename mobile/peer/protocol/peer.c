/* A peer's life, its neighbours, and the checking and dispatch of what they send. */
#include "base/memory.h"
#include "base/numbers.h"
#include "mobile/peer/protocol/state.h"

#include <assert.h>
#include <errno.h>

#define DAY 86400.0

const char *peer_invalidation_name(size_t index)
{
    static const char *const names[] = {[PEER_UB] = "ub", [PEER_CR] = "cr"};

    return index < COUNT_OF(names) ? names[index] : NULL;
}

struct peer_config peer_defaults(uint64_t self)
{
    return (struct peer_config){
        .self = self,
        .invalidation = PEER_CR,
        .ttl = 8,
        .patience = 0.5,
        .audit_every = 30,
        .drift = 1e-3,
        .askers = {1024, 10},
        .stamps = {16384, 7 * DAY},
        .history = {16384, 30 * DAY},
        .log = {65536, 30 * DAY},
    };
}

struct peer *peer_create(const struct peer_config *config, const struct peer_callbacks *callbacks,
                         void *context)
{
    struct peer *peer = memory_new(struct peer);

    assert(config->ttl >= 1 && config->ttl <= PEER_MAX_HOPS);
    assert(config->audit_every > 0 && config->drift >= 0 && config->drift < 1);
    peer->config = *config;
    peer->callbacks = *callbacks;
    peer->context = context;
    peer->serial = (uint64_t)config->incarnation << 24;
    relay_init(peer);
    invalidation_init(peer);
    tentative_init(peer);
    return peer;
}

void peer_destroy(struct peer *peer)
{
    if (!peer)
        return;
    tentative_clear(peer);
    ledger_clear(&peer->history);
    ledger_clear(&peer->stamps);
    ledger_clear(&peer->askers);
    free(peer);
}

int peer_join(struct peer *peer, uint64_t neighbour, double now)
{
    if (neighbour == peer->config.self)
        return -EINVAL;
    if (peer_is_neighbour(peer, neighbour))
        return -EEXIST;
    if (peer->neighbour_count == PEER_MAX_NEIGHBOURS)
        return -ENOSPC;
    peer->neighbours[peer->neighbour_count++] = neighbour;
    invalidation_meet(peer, neighbour, now);
    tentative_meet(peer, neighbour);
    return 0;
}

void peer_leave(struct peer *peer, uint64_t neighbour)
{
    for (size_t i = 0; i < peer->neighbour_count; i++)
        if (peer->neighbours[i] == neighbour)
            peer->neighbours[i] = peer->neighbours[--peer->neighbour_count];
}

/* The last counter would leave no number for the next version. */
static bool version_is_valid(struct peer_version version)
{
    return version.counter > 0 && version.counter < UINT64_MAX;
}

static bool stamp_is_valid(const struct peer_stamp *stamp)
{
    return version_is_valid(stamp->version) && stamp->age >= 0;
}

static bool table_is_valid(const struct peer_table *table)
{
    if (table->count > PEER_STAMPS_PER_MESSAGE || table->first > table->last)
        return false;
    for (size_t i = 0; i < table->count; i++) {
        const struct peer_stamp *stamp = &table->stamps[i];

        if (!stamp_is_valid(stamp) || stamp->item < table->first || stamp->item > table->last ||
            (i > 0 && stamp->item <= table->stamps[i - 1].item))
            return false;
    }
    return true;
}

static bool message_is_valid(const struct peer *peer, const struct peer_message *message)
{
    if (message->hops < 1 || message->hops > PEER_MAX_HOPS)
        return false;
    switch (message->kind) {
    case PEER_QUERY:
    case PEER_AUDIT:
        return message->hops <= message->search.ttl && message->search.ttl <= PEER_MAX_HOPS;
    case PEER_REPLY:
        return version_is_valid(message->search.version) ||
               (peer->config.denies && peer_is_denial(message));
    case PEER_FINDING:
        return peer_age_is_valid(message->search.ended);
    case PEER_REPORT:
        return stamp_is_valid(&message->report);
    case PEER_TABLE:
        return table_is_valid(&message->table);
    }
    return false;
}

int peer_receive(struct peer *peer, uint64_t from, const struct peer_message *message, double now)
{
    if (!peer_is_neighbour(peer, from))
        return -ENOTCONN;
    if (!message_is_valid(peer, message))
        return -EBADMSG;
    if (message->kind == PEER_QUERY || message->kind == PEER_AUDIT)
        relay_question(peer, from, message, now);
    else if (message->kind == PEER_REPORT)
        invalidation_learn(peer, from, &message->report, message->hops, now);
    else if (message->kind == PEER_TABLE)
        invalidation_compare(peer, from, &message->table, now);
    else if (message->search.asker == peer->config.self)
        question_receive_answer(peer, from, message, now);
    else
        relay_answer(peer, from, message, now);
    return 0;
}

void peer_tick(struct peer *peer, double now)
{
    ledger_expire(&peer->askers, now);
    ledger_expire(&peer->stamps, now);
    ledger_expire(&peer->history, now);
    question_expire(peer, now);
    tentative_tick(peer, now);
}
