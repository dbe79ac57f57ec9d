#include "tests/unit/peer_rig.h"

#include "base/memory.h"

#include <check.h>
#include <string.h>

#define KEY_STEP (UINT64_MAX / (RIG_HOSTS - 1))

uint64_t rig_key(size_t host)
{
    return host * KEY_STEP;
}

double rig_clock(const struct rig *rig, size_t host)
{
    return rig->now + 10000.0 * (double)(host * 5 % RIG_HOSTS);
}

static void enqueue(struct rig *rig, size_t from, size_t to, const struct peer_message *message)
{
    if (rig->tail - rig->head == RIG_QUEUE - 1)
        ck_abort_msg("a storm of messages");
    struct rig_packet *packet = &rig->queue[rig->tail++ % RIG_QUEUE];

    packet->from = from;
    packet->to = to;
    packet->message = *message;
    if (message->kind == PEER_TABLE) {
        memcpy(packet->stamps, message->table.stamps,
               message->table.count * sizeof(*packet->stamps));
        packet->message.table.stamps = packet->stamps;
    }
    rig->sent[message->kind]++;
}

static void on_send(void *context, uint64_t neighbour, const struct peer_message *message)
{
    const struct rig_host *host = context;

    if (!host->rig->linked[host->index][neighbour / KEY_STEP])
        ck_abort_msg("sent to a host that is no neighbour");
    enqueue(host->rig, host->index, neighbour / KEY_STEP, message);
}

static void on_broadcast(void *context, uint64_t except, const struct peer_message *message)
{
    const struct rig_host *host = context;

    for (size_t to = 0; to < RIG_HOSTS; to++)
        if (host->rig->linked[host->index][to] && rig_key(to) != except)
            enqueue(host->rig, host->index, to, message);
}

static bool on_holds(void *context, uint64_t item, struct peer_copy *copy)
{
    *copy = ((struct rig_host *)context)->copies[item];
    return copy->version.counter > 0;
}

static void on_invalidated(void *context, const struct peer_stamp *newer)
{
    ((struct rig_host *)context)->copies[newer->item] = (struct peer_copy){0};
}

static void on_answered(void *context, const struct peer_answer *answer)
{
    struct rig_host *host = context;

    host->answers++;
    host->answer = *answer;
}

static void on_settled(void *context, uint64_t item, uint64_t tag, enum peer_verdict verdict)
{
    struct rig *rig = ((struct rig_host *)context)->rig;

    ck_assert_uint_lt(item, RIG_ITEMS);
    ck_assert_int_eq(rig->verdicts[tag], RIG_UNSETTLED);
    rig->verdicts[tag] = (int)verdict;
}

static void on_observed(void *context, uint64_t asker, uint64_t item,
                        const struct peer_source *source)
{
    struct rig_host *host = context;

    ck_assert(asker != rig_key(host->index) && item < RIG_ITEMS);
    host->observations++;
    host->observed = *source;
}

void rig_restart(struct rig *rig, size_t host, uint32_t incarnation)
{
    static const struct peer_callbacks callbacks = {
        on_send, on_broadcast, on_holds, on_invalidated, on_answered, on_settled, on_observed};
    struct peer_config config = rig->config;

    for (size_t other = 0; other < RIG_HOSTS; other++)
        if (rig->linked[host][other])
            rig_cut(rig, host, other);
    config.self = rig_key(host);
    config.incarnation = incarnation;
    peer_destroy(rig->hosts[host].peer);
    rig->hosts[host].peer = peer_create(&config, &callbacks, &rig->hosts[host]);
}

struct rig *rig_create(struct peer_config config)
{
    struct rig *rig = memory_new(struct rig);

    rig->config = config;
    for (size_t tag = 0; tag < RIG_TAGS; tag++)
        rig->verdicts[tag] = RIG_UNSETTLED;
    for (size_t host = 0; host < RIG_HOSTS; host++) {
        rig->hosts[host].rig = rig;
        rig->hosts[host].index = host;
        rig_restart(rig, host, 1000);
    }
    return rig;
}

void rig_destroy(struct rig *rig)
{
    for (size_t host = 0; host < RIG_HOSTS; host++)
        peer_destroy(rig->hosts[host].peer);
    free(rig);
}

void rig_deliver(struct rig *rig)
{
    while (rig->head < rig->tail) {
        const struct rig_packet *packet = &rig->queue[rig->head % RIG_QUEUE];

        rig->now += rig->latency;
        if (random_unit(&rig->random) < rig->echoes)
            enqueue(rig, packet->from, packet->to, &packet->message);
        if (rig->linked[packet->from][packet->to] && random_unit(&rig->random) >= rig->loss &&
            peer_receive(rig->hosts[packet->to].peer, rig_key(packet->from), &packet->message,
                         rig_clock(rig, packet->to)) != 0)
            ck_abort_msg("a peer's message was refused");
        rig->head++;
    }
}

void rig_cut(struct rig *rig, size_t a, size_t b)
{
    rig->linked[a][b] = rig->linked[b][a] = false;
    peer_leave(rig->hosts[a].peer, rig_key(b));
    peer_leave(rig->hosts[b].peer, rig_key(a));
}

void rig_link(struct rig *rig, size_t a, size_t b)
{
    rig->linked[a][b] = rig->linked[b][a] = true;
    ck_assert_int_eq(peer_join(rig->hosts[a].peer, rig_key(b), rig_clock(rig, a)), 0);
    ck_assert_int_eq(peer_join(rig->hosts[b].peer, rig_key(a), rig_clock(rig, b)), 0);
    rig_deliver(rig);
}

void rig_chain(struct rig *rig, size_t first, size_t last)
{
    for (size_t host = first; host < last; host++)
        rig_link(rig, host, host + 1);
}

void rig_wait(struct rig *rig, double seconds)
{
    rig->now += seconds;
    for (size_t host = 0; host < RIG_HOSTS; host++) {
        peer_tick(rig->hosts[host].peer, rig_clock(rig, host));
        rig_deliver(rig);
    }
}

struct peer_version rig_update(struct rig *rig, size_t host, uint64_t item)
{
    struct peer_version version = peer_update(rig->hosts[host].peer, item, 0, rig_clock(rig, host));

    rig->hosts[host].copies[item] = (struct peer_copy){version, .original = true};
    rig_deliver(rig);
    return version;
}

const struct peer_answer *rig_query(struct rig *rig, size_t host, uint64_t item)
{
    struct rig_host *asker = &rig->hosts[host];
    unsigned before = asker->answers;
    uint64_t id = 0;

    ck_assert_int_eq(peer_query(asker->peer, item, 0, rig_clock(rig, host), &id), 0);
    rig_deliver(rig);
    peer_conclude(asker->peer, id);
    ck_assert_uint_eq(asker->answers, before + 1);
    return &asker->answer;
}

void rig_give(struct rig *rig, size_t host, uint64_t item, struct peer_version version)
{
    rig->hosts[host].copies[item] = (struct peer_copy){version, .original = false};
}

bool rig_holds(const struct rig *rig, size_t host, uint64_t item)
{
    return rig->hosts[host].copies[item].version.counter > 0;
}
