#include "engine/core/freshness.h"

#include "base/clock.h"
#include "engine/core/core.h"

static const double STRICT_TTL = 1;

double freshness_left(const struct core *core, int64_t wall_ms)
{
    double age = ((double)clock_wall_ms() - (double)wall_ms) / 1000;
    double ttl = core->freshness.strict ? fmin(core->config->ttl, STRICT_TTL) : core->config->ttl;

    if (wall_ms < core->freshness.demanded_since)
        return 0;
    /* A time in the future is the clock's fault, and proves nothing. */
    return age < 0 || age >= ttl || wall_ms <= core->freshness.doubted_at ? 0 : ttl - age;
}

void freshness_doubt_all(struct core *core)
{
    core->freshness.doubted_at = clock_wall_ms();
}

int64_t freshness_demand(struct core *core, int64_t wall_ms)
{
    int64_t former = core->freshness.demanded_since;

    core->freshness.demanded_since = wall_ms;
    if (wall_ms > core->freshness.last_demand)
        core->freshness.last_demand = wall_ms;
    return former;
}
