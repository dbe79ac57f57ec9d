#include "policies/cooperative/value.h"

#include "base/numbers.h"

static double rate(const struct coop_config *config, const struct coop_item *item,
                   enum coop_outcome outcome, double now)
{
    return coop_counted(&item->counts, outcome) / MAX(now - item->since, config->shortest_span);
}

/* The paper assumes that a peer is the faster source. Where it is not, nobody would use it. */
static double best_time(const struct coop_costs *costs)
{
    return MIN(costs->download, costs->wait);
}

static bool is_warming(const struct coop_config *config, const struct coop_item *item, double now)
{
    return now - item->since < config->warm_up;
}

static void restart(struct coop_item *item, double now)
{
    coop_counts_restart(&item->counts);
    item->since = now;
}

struct coop_item coop_item_new(double now)
{
    return (struct coop_item){.since = now, .alpha = 1};
}

double coop_absent_value(const struct coop_config *config, const struct coop_item *item,
                         const struct coop_costs *costs, double now)
{
    /* A C query is an S query too: either shows that a copy is near. */
    bool near = coop_counted(&item->counts, COOP_SUCCEEDED) > 0 ||
                coop_counted(&item->counts, COOP_CONNECTED) > 0;

    return costs->access_rate * (near ? best_time(costs) : costs->wait) +
           rate(config, item, COOP_FAILED, now) * item->alpha * costs->wait;
}

double coop_cached_value(const struct coop_config *config, const struct coop_item *item,
                         const struct coop_costs *costs, double now)
{
    double served = is_warming(config, item, now) ? item->prior_failures
                                                  : rate(config, item, COOP_CONNECTED, now);

    return costs->access_rate * costs->wait + served * (costs->wait - best_time(costs));
}

/* The value is constant during the warm-up. After it, it only falls between one C and the next. */
double coop_cached_floor(const struct coop_config *config, const struct coop_item *item,
                         const struct coop_costs *costs, double now, double until)
{
    return coop_cached_value(config, item, costs, is_warming(config, item, now) ? now : until);
}

void coop_item_admitted(const struct coop_config *config, struct coop_item *item, double now)
{
    item->prior_failures = (float)rate(config, item, COOP_FAILED, now);
    restart(item, now);
}

void coop_item_evicted(const struct coop_config *config, struct coop_item *item, double now)
{
    double connected = rate(config, item, COOP_CONNECTED, now);
    double failed =
        config->alpha_from_prior ? item->prior_failures : rate(config, item, COOP_FAILED, now);

    if (failed + connected > 0)
        item->alpha = (float)(config->alpha_memory * item->alpha +
                              (1 - config->alpha_memory) * connected / (failed + connected));
    restart(item, now);
}
