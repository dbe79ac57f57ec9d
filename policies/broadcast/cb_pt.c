/* CB-PT (Yajima, Hara, Tsukamoto, Nishio): PT for a reader that asks for two items at once.
 *
 * An item is worth the wait that its absence would add to each pair: all of the time until it is
 * due if its partner is held, and otherwise what is left of that after the partner has come.
 * Pairs are weighted by their links, as Uchida, Hara and Nishio do, less the constant 1 / M.
 *
 * Summing over every resident's links at every offer is too slow, so the sums are kept, and
 * corrected as partners change. Each starts afresh when its own item goes by, so rounding does
 * not build up. */
#include "base/memory.h"
#include "base/numbers.h"
#include "policies/broadcast/operations.h"

#include <math.h>

struct entry {
    double ready;       /* as the sums have it: when it is due, or INFINITY if it is held */
    double held_weight; /* of the links to held partners */
    double later;       /* the weighted wait after the other partners */
    size_t first_referrer, referrer_count;
};

/* A link, seen from its far end. */
struct referrer {
    uint32_t item;
    double weight;
};

struct cb_pt {
    struct entry *entries;
    struct referrer *referrers;
};

static void *create(uint32_t item_count)
{
    struct cb_pt *policy = memory_new(struct cb_pt);

    policy->entries = memory_zeroed(item_count, sizeof(struct entry));
    return policy;
}

static void destroy(void *state)
{
    struct cb_pt *policy = state;

    free(policy->entries);
    free(policy->referrers);
    free(policy);
}

static double ready_time(const struct broadcast_view *view, uint32_t item)
{
    return view->held[item] ? INFINITY : view->due[item];
}

static double wait_after(double ready, double due)
{
    return due - MIN(ready, due);
}

static void sum_links(struct cb_pt *policy, const struct broadcast_view *view, uint32_t item)
{
    const struct broadcast_item *from = &view->model->items[item];
    double held_weight = 0, later = 0;

    for (size_t i = 0; i < from->link_count; i++) {
        const struct broadcast_link *link = &from->links[i];

        held_weight += link->probability * view->held[link->item];
        later += link->probability * wait_after(policy->entries[link->item].ready, view->due[item]);
    }
    policy->entries[item].held_weight = held_weight;
    policy->entries[item].later = later;
}

static void reverse_links(struct cb_pt *policy, const struct broadcast_model *model)
{
    size_t total = 0;

    for (uint32_t item = 0; item < model->count; item++)
        for (size_t i = 0; i < model->items[item].link_count; i++)
            policy->entries[model->items[item].links[i].item].referrer_count++;
    for (uint32_t item = 0; item < model->count; item++) {
        total += policy->entries[item].referrer_count;
        policy->entries[item].first_referrer = total;
    }
    policy->referrers = memory_resize(policy->referrers, total + 1, sizeof(struct referrer));
    for (uint32_t item = 0; item < model->count; item++) {
        for (size_t i = 0; i < model->items[item].link_count; i++) {
            const struct broadcast_link *link = &model->items[item].links[i];

            policy->referrers[--policy->entries[link->item].first_referrer] =
                (struct referrer){item, link->probability};
        }
    }
}

static void refresh(void *state, const struct broadcast_view *view)
{
    struct cb_pt *policy = state;

    for (uint32_t item = 0; item < view->model->count; item++)
        policy->entries[item] = (struct entry){.ready = ready_time(view, item)};
    reverse_links(policy, view->model);
    for (uint32_t item = 0; item < view->model->count; item++)
        sum_links(policy, view, item);
}

static void change(void *state, const struct broadcast_view *view, uint32_t item)
{
    struct cb_pt *policy = state;
    struct entry *entry = &policy->entries[item];
    double before = entry->ready, after = ready_time(view, item);
    double gained = (after == INFINITY) - (before == INFINITY);

    entry->ready = after;
    for (size_t i = 0; before != after && i < entry->referrer_count; i++) {
        struct referrer referrer = policy->referrers[entry->first_referrer + i];
        struct entry *other = &policy->entries[referrer.item];
        double due = view->due[referrer.item];

        other->held_weight += referrer.weight * gained;
        other->later += referrer.weight * (wait_after(after, due) - wait_after(before, due));
    }
    if (gained == 0)
        sum_links(policy, view, item);
}

static void value(void *state, const struct broadcast_view *view, const uint32_t *items,
                  size_t count, double *values)
{
    const struct cb_pt *policy = state;

    for (size_t i = 0; i < count; i++) {
        const struct entry *entry = &policy->entries[items[i]];
        double sum = entry->held_weight * (view->due[items[i]] - view->now) + entry->later;

        values[i] = MAX(sum, 0);
    }
}

const struct broadcast_operations cb_pt_operations = {
    .create = create,
    .destroy = destroy,
    .refresh = refresh,
    .change = change,
    .value = value,
};
