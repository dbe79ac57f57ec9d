/* rib-pt2: the wait that an item is expected to save the next several requests, over the time for
 * which it takes up room to do so.
 *
 * Each request of the forecast adds RIB-PT's term: the chance that it is for the item, times the
 * time from it until the item is due. Where the forecast cannot name the item, the chance is the
 * item's share of all requests. The room is taken until the item is due or the forecast ends.
 *
 * For a reader with no memory this rate is about the share times the time until the item is due,
 * which is PT's value. With no forecast at all, as when the reader has paused, it is PT. */
#include "base/memory.h"
#include "policies/broadcast/forecast.h"

struct memo {
    uint64_t round; /* the value is stale unless this is the policy's */
    double value;
};

struct rib_pt2 {
    struct forecast forecast;
    bool foreseen; /* the forecast has something to say */
    double expiry;
    uint64_t round;
    struct memo memos[]; /* by item */
};

static void *create(uint32_t item_count)
{
    struct rib_pt2 *policy =
        memory_zeroed(1, sizeof(struct rib_pt2) + item_count * sizeof(struct memo));

    forecast_init(&policy->forecast, item_count);
    return policy;
}

static void destroy(void *state)
{
    struct rib_pt2 *policy = state;

    forecast_clear(&policy->forecast);
    free(policy);
}

static void expire(void *state, const struct broadcast_view *view)
{
    struct rib_pt2 *policy = state;

    (void)view;
    policy->expiry = -INFINITY;
}

static void change(void *state, const struct broadcast_view *view, uint32_t item)
{
    struct rib_pt2 *policy = state;

    (void)view;
    policy->memos[item].round = 0;
}

/* The forecast stands for half of the time that it expects until the next request. */
static void look_ahead(struct rib_pt2 *policy, const struct broadcast_view *view)
{
    policy->round++;
    policy->foreseen = forecast_update(&policy->forecast, view);
    policy->expiry =
        policy->foreseen ? view->now + policy->forecast.steps[0].time.mean / 2 : INFINITY;
}

static double expected_wait(const struct chance *chance, double due)
{
    return chance->probability * triangle_wait(chance->time, due);
}

static double saving_rate(const struct forecast *forecast, const struct broadcast_view *view,
                          uint32_t item)
{
    double share = view->model->items[item].probability, due = view->due[item] - forecast->start;
    double kept = due - triangle_wait(forecast->steps[FORECAST_STEPS - 1].time, due), saved = 0;

    for (size_t n = 0; n < FORECAST_STEPS; n++) {
        const struct forecast_step *step = &forecast->steps[n];

        saved += expected_wait(&step->chances[item], due);
        saved += share * expected_wait(&step->unknown, due);
    }
    return kept > 0 ? saved / kept : 0;
}

static void value(void *state, const struct broadcast_view *view, const uint32_t *items,
                  size_t count, double *values)
{
    struct rib_pt2 *policy = state;

    if (view->now > policy->expiry)
        look_ahead(policy, view);
    if (!policy->foreseen) {
        pt_operations.value(NULL, view, items, count, values);
        return;
    }
    for (size_t i = 0; i < count; i++) {
        struct memo *memo = &policy->memos[items[i]];

        if (memo->round != policy->round)
            *memo = (struct memo){policy->round, saving_rate(&policy->forecast, view, items[i])};
        values[i] = memo->value;
    }
}

const struct broadcast_operations rib_pt2_operations = {
    .create = create,
    .destroy = destroy,
    .refresh = expire,
    .request = expire,
    .change = change,
    .value = value,
};
