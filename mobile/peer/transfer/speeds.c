#include "mobile/peer/transfer/speeds.h"

#include "base/numbers.h"
#include "mobile/peer/protocol/topology.h"

#include <math.h>

/* The deepest debt is made up in the life of a measure. */
static const double RECOVERY = SPEEDS_ALLOWANCE_SECONDS / BANDWIDTH_MEASURE_LIFE;

struct speed {
    struct ledger_entry entry;
    struct bandwidth link;
    uint64_t received;
    double idle_until; /* when it was last asked for bytes while none were awaited */
};

void speeds_init(struct speeds *speeds, double now)
{
    *speeds = (struct speeds){.allowance = SPEEDS_ALLOWANCE_SECONDS, .allowance_at = now};
    ledger_init(&speeds->hosts, (struct peer_limit){TOPOLOGY_MAX_HOSTS, INFINITY},
                sizeof(struct speed));
}

void speeds_clear(struct speeds *speeds)
{
    ledger_clear(&speeds->hosts);
}

static const struct speed *speed_of(const struct speeds *speeds, uint64_t host)
{
    static const struct speed unknown;
    const struct speed *speed = ledger_find(&speeds->hosts, host);

    return speed ? speed : &unknown;
}

const struct bandwidth *speeds_link(const struct speeds *speeds, uint64_t host)
{
    return &speed_of(speeds, host)->link;
}

uint64_t speeds_received(const struct speeds *speeds, uint64_t host)
{
    return speed_of(speeds, host)->received;
}

/* A host that was slow long ago gets another chance. */
static void forget_old_rate(struct bandwidth *link, double now)
{
    if (!link->in_flight && now > link->heard_at + BANDWIDTH_MEASURE_LIFE)
        *link = (struct bandwidth){.round_trip = link->round_trip, .timed_at = link->timed_at};
}

double speeds_seconds(const struct speeds *speeds, uint64_t host, uint64_t bytes, bool queued,
                      double now)
{
    struct bandwidth link = *speeds_link(speeds, host);

    forget_old_rate(&link, now);
    return bandwidth_seconds(&link, bytes + (queued ? link.in_flight : 0), 0);
}

void speeds_note_reply(struct speeds *speeds, uint64_t host, double asked_at, double now)
{
    struct speed *speed = ledger_touch(&speeds->hosts, host, now);

    bandwidth_note_reply(&speed->link, asked_at, 0, now);
}

static double allowance_left(const struct speeds *speeds, double now)
{
    return speeds->allowance + (now - speeds->allowance_at) * (speeds->awaited ? -1 : RECOVERY);
}

/* Must come before any change to `awaited`. */
static void update_allowance(struct speeds *speeds, double earn, double now)
{
    double left = allowance_left(speeds, now) + earn;

    speeds->allowance = CLAMP(left, -SPEEDS_ALLOWANCE_SECONDS, SPEEDS_ALLOWANCE_SECONDS);
    speeds->allowance_at = now;
}

void speeds_expect(struct speeds *speeds, uint64_t host, uint64_t bytes, double now)
{
    struct speed *speed = ledger_touch(&speeds->hosts, host, now);

    update_allowance(speeds, 0, now);
    speeds->awaited += bytes;
    forget_old_rate(&speed->link, now);
    if (!speed->link.in_flight)
        speed->idle_until = now;
    bandwidth_expect(&speed->link, bytes, now);
}

void speeds_settle(struct speeds *speeds, uint64_t host, uint64_t bytes, double now)
{
    struct speed *speed = ledger_touch(&speeds->hosts, host, now);

    update_allowance(speeds, 0, now);
    speeds->awaited -= bytes;
    /* The ledger may have dropped the host meanwhile. */
    bandwidth_settle(&speed->link, MIN(bytes, speed->link.in_flight));
}

void speeds_note_bytes(struct speeds *speeds, uint64_t host, uint64_t bytes, double earn,
                       double now)
{
    struct speed *speed = ledger_touch(&speeds->hosts, host, now);

    speed->received += bytes;
    bandwidth_note_bytes(&speed->link, bytes, speed->idle_until + speed->link.round_trip, now);
    update_allowance(speeds, earn, now);
    speeds_settle(speeds, host, bytes, now);
}

void speeds_note_slow(struct speeds *speeds, uint64_t host, double rate, double now)
{
    struct speed *speed = ledger_touch(&speeds->hosts, host, now);

    speed->link.rate = speed->link.rate > 0 ? fmin(speed->link.rate, rate) : rate;
    speed->link.heard_at = now;
    if (speeds_allowance_is_spent(speeds, now))
        update_allowance(speeds, -SPEEDS_ALLOWANCE_SECONDS, now);
}

bool speeds_allowance_is_spent(const struct speeds *speeds, double now)
{
    return allowance_left(speeds, now) < 0;
}
