#include "engine/control/settings.h"

#include "engine/pin/pin_refresh.h"

#include <errno.h>
#include <string.h>

static bool same_policies(const struct engine_config *a, const struct engine_config *b)
{
    const struct policy_config *p = &a->policy, *q = &b->policy;

    return a->cache_size == b->cache_size && a->stream_policy == b->stream_policy &&
           a->pbc_period == b->pbc_period && strcmp(p->name, q->name) == 0 &&
           p->pnorm_form == q->pnorm_form && p->pnorm_p == q->pnorm_p &&
           p->pnorm_size_weight == q->pnorm_size_weight && p->pnorm_refill == q->pnorm_refill;
}

static void apply(const struct layers *engine)
{
    upstream_configure(engine->upstream);
    if (engine->core->started)
        pin_refresh_restart(engine->pinning);
    upstream_reconsider(engine->upstream);
}

void settings_follow_link(void *layers)
{
    const struct layers *engine = layers;

    if (!engine->core->closing)
        apply(engine);
}

int settings_change(const struct layers *engine, const char *list, struct error *error)
{
    struct engine_config before = *engine->core->config, after = before;
    int result = before.change(&after, list, error);

    if (result == 0 && after.cooperative && !upstream_can_admit(engine->upstream))
        result =
            error_set(error, -EINVAL, "policy=coop: needs peer mode (mount with peer_key=FILE)");
    if (result == 0 && after.cache_size < before.cache_size)
        result = cache_check_size(engine->cache, after.cache_size, error);
    if (result < 0)
        return result;
    engine->core->settings = after;
    if (!same_policies(&before, &after))
        cache_reconfigure(engine->cache);
    data_plan_configure(engine->core);
    apply(engine);
    return 0;
}
