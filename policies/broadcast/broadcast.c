#include "policies/broadcast/broadcast.h"

#include "base/heap.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"
#include "policies/broadcast/operations.h"

#include <assert.h>
#include <math.h>

static const struct {
    const char *name;
    const struct broadcast_operations *operations;
} POLICIES[] = {
    {"pix", &pix_operations},       {"pt", &pt_operations},           {"cb-pt", &cb_pt_operations},
    {"rib-pt", &rib_pt_operations}, {"rib-pt2", &rib_pt2_operations},
};

struct broadcast {
    const struct broadcast_operations *operations;
    void *state;
    struct broadcast_view view;
    struct heap timetable; /* every item once, keyed no later than it is due */
    struct random random;
    uint64_t capacity, used;
    uint32_t sample;

    /* By item, for residents. */
    uint32_t *place; /* in `residents` */
    uint64_t *charge;
    double *per_byte; /* 1 / charge */

    uint32_t *residents, resident_count;

    /* Scratch for one offer. */
    double *values;
    uint32_t *ties, *victims;
};

const char *broadcast_policy_name(size_t index)
{
    return index < COUNT_OF(POLICIES) ? POLICIES[index].name : NULL;
}

struct broadcast *broadcast_create(const struct broadcast_config *config,
                                   const struct broadcast_model *model, double now)
{
    assert(config->policy < COUNT_OF(POLICIES) && model->count < BROADCAST_NONE);
    struct broadcast *cache = memory_new(struct broadcast);

    *cache = (struct broadcast){
        .operations = POLICIES[config->policy].operations,
        .view = {.model = model,
                 .due = memory_zeroed(model->count, sizeof(double)),
                 .held = memory_zeroed(model->count, sizeof(bool)),
                 .last = BROADCAST_NONE},
        .random = {config->seed},
        .capacity = config->capacity,
        .sample = config->sample ? config->sample : UINT32_MAX,
        .place = memory_zeroed(model->count, sizeof(uint32_t)),
        .charge = memory_zeroed(model->count, sizeof(uint64_t)),
        .per_byte = memory_zeroed(model->count, sizeof(double)),
        .residents = memory_zeroed(model->count, sizeof(uint32_t)),
        .values = memory_zeroed(model->count, sizeof(double)),
        .ties = memory_zeroed(model->count, sizeof(uint32_t)),
        .victims = memory_zeroed(model->count, sizeof(uint32_t)),
    };
    if (cache->operations->create)
        cache->state = cache->operations->create(model->count);
    broadcast_refresh(cache, now);
    return cache;
}

void broadcast_destroy(struct broadcast *cache)
{
    if (cache->operations->destroy)
        cache->operations->destroy(cache->state);
    heap_clear(&cache->timetable);
    free(cache->view.due);
    free(cache->view.held);
    free(cache->place);
    free(cache->charge);
    free(cache->per_byte);
    free(cache->residents);
    free(cache->values);
    free(cache->ties);
    free(cache->victims);
    free(cache);
}

static double broadcast_after(const struct broadcast_item *item, double time)
{
    double due = item->phase + (floor((time - item->phase) / item->period) + 1) * item->period;

    /* Rounding can land on `time` itself, and can swallow a whole period that is tiny. */
    return due > time ? due : fmax(due + item->period, nextafter(time, INFINITY));
}

void broadcast_refresh(struct broadcast *cache, double now)
{
    struct broadcast_view *view = &cache->view;

    view->now = now;
    heap_clear(&cache->timetable);
    for (uint32_t item = 0; item < view->model->count; item++) {
        assert(view->model->items[item].period > 0);
        view->due[item] = broadcast_after(&view->model->items[item], now);
        heap_push(&cache->timetable, view->due[item], item);
    }
    if (cache->operations->refresh)
        cache->operations->refresh(cache->state, view);
}

static void announce_change(struct broadcast *cache, uint32_t item)
{
    if (cache->operations->change)
        cache->operations->change(cache->state, &cache->view, item);
}

/* Lets the item's broadcasts up to `time` go by. */
static void pass(struct broadcast *cache, uint32_t item, double time)
{
    if (cache->view.due[item] > time)
        return;
    cache->view.due[item] = broadcast_after(&cache->view.model->items[item], time);
    announce_change(cache, item);
}

static void advance(struct broadcast *cache, double now)
{
    assert(now >= cache->view.now);
    cache->view.now = now;
    while (cache->timetable.entries[0].key <= now) {
        uint32_t item = (uint32_t)heap_pop(&cache->timetable).item;

        pass(cache, item, now);
        heap_push(&cache->timetable, cache->view.due[item], item);
    }
}

double broadcast_due(struct broadcast *cache, uint32_t item, double now)
{
    assert(item < cache->view.model->count);
    advance(cache, now);
    return cache->view.due[item];
}

void broadcast_request(struct broadcast *cache, uint32_t item, double served)
{
    assert(item < cache->view.model->count);
    cache->view.last = item;
    cache->view.served = served;
    if (cache->operations->request)
        cache->operations->request(cache->state, &cache->view);
}

bool broadcast_holds(const struct broadcast *cache, uint32_t item)
{
    assert(item < cache->view.model->count);
    return cache->view.held[item];
}

static double per_byte(uint64_t size)
{
    return 1 / (double)MAX(size, 1);
}

static void swap_residents(struct broadcast *cache, uint32_t a, uint32_t b)
{
    uint32_t first = cache->residents[a], second = cache->residents[b];

    cache->residents[a] = second;
    cache->residents[b] = first;
    cache->place[second] = a;
    cache->place[first] = b;
}

void broadcast_hold(struct broadcast *cache, uint32_t item)
{
    if (broadcast_holds(cache, item))
        return;
    cache->charge[item] = cache->view.model->items[item].size;
    cache->per_byte[item] = per_byte(cache->charge[item]);
    cache->used += cache->charge[item];
    cache->place[item] = cache->resident_count;
    cache->residents[cache->resident_count++] = item;
    cache->view.held[item] = true;
    announce_change(cache, item);
}

void broadcast_drop(struct broadcast *cache, uint32_t item)
{
    if (!broadcast_holds(cache, item))
        return;
    cache->used -= cache->charge[item];
    swap_residents(cache, cache->place[item], --cache->resident_count);
    cache->view.held[item] = false;
    announce_change(cache, item);
}

void broadcast_set_capacity(struct broadcast *cache, uint64_t capacity)
{
    cache->capacity = capacity;
}

double broadcast_value(struct broadcast *cache, uint32_t item, double now)
{
    double value;

    assert(item < cache->view.model->count);
    advance(cache, now);
    cache->operations->value(cache->state, &cache->view, &item, 1, &value);
    return value * per_byte(cache->view.model->items[item].size);
}

/* The place of the least valuable of the first `count` residents, or BROADCAST_NONE if it is
 * worth `limit` or more. It may reorder them. */
static uint32_t find_victim(struct broadcast *cache, uint32_t count, double limit)
{
    uint32_t compared = MIN(count, cache->sample), tie_count = 0;
    double least = limit;

    for (uint32_t i = 0; compared < count && i < compared; i++)
        swap_residents(cache, i, i + (uint32_t)random_below(&cache->random, count - i));
    cache->operations->value(cache->state, &cache->view, cache->residents, compared, cache->values);
    for (uint32_t i = 0; i < compared; i++) {
        double value = cache->values[i] * cache->per_byte[cache->residents[i]];

        if (value > least)
            continue;
        if (value < least)
            tie_count = 0;
        least = value;
        cache->ties[tie_count++] = i;
    }
    return least < limit ? cache->ties[random_below(&cache->random, tie_count)] : BROADCAST_NONE;
}

bool broadcast_shed(struct broadcast *cache, double now, uint32_t *item)
{
    if (cache->used <= cache->capacity)
        return false;
    advance(cache, now);
    *item = cache->residents[find_victim(cache, cache->resident_count, INFINITY)];
    broadcast_drop(cache, *item);
    return true;
}

/* Lists victims worth less than `limit` that total `bytes`, which the residents do. Returns how
 * many, or 0 if there are not enough. */
static size_t plan_victims(struct broadcast *cache, uint64_t bytes, double limit)
{
    size_t count = 0;

    for (uint32_t left = cache->resident_count; bytes > 0; left--) {
        uint32_t place = find_victim(cache, left, limit);

        if (place == BROADCAST_NONE)
            return 0;
        cache->victims[count++] = cache->residents[place];
        bytes = excess(bytes, cache->charge[cache->residents[place]]);
        swap_residents(cache, place, left - 1);
    }
    return count;
}

/* A large victim can free so much that those chosen before it may stay. Returns the new count. */
static size_t spare_victims(struct broadcast *cache, size_t count, uint64_t bytes)
{
    uint64_t freed = 0;

    for (size_t i = 0; i < count; i++)
        freed += cache->charge[cache->victims[i]];
    for (size_t i = count; i-- > 0;) {
        if (freed - cache->charge[cache->victims[i]] < bytes)
            continue;
        freed -= cache->charge[cache->victims[i]];
        cache->victims[i] = cache->victims[--count];
    }
    return count;
}

struct broadcast_verdict broadcast_offer(struct broadcast *cache, uint32_t item, double now)
{
    assert(item < cache->view.model->count);
    const struct broadcast_item *offered = &cache->view.model->items[item];
    struct broadcast_verdict verdict = {.victims = cache->victims};

    advance(cache, now);
    /* An item that comes a little early is not about to come again. */
    pass(cache, item, now + offered->period / 2);
    if (cache->view.held[item] || offered->size > cache->capacity)
        return verdict;

    uint64_t lacking = excess(cache->used, cache->capacity - offered->size);

    if (lacking > 0) {
        double value = broadcast_value(cache, item, now);
        size_t count = value > 0 ? plan_victims(cache, lacking, value) : 0;

        if (count == 0)
            return verdict;
        verdict.victim_count = spare_victims(cache, count, lacking);
    }
    for (size_t i = 0; i < verdict.victim_count; i++)
        broadcast_drop(cache, cache->victims[i]);
    broadcast_hold(cache, item);
    verdict.admitted = true;
    return verdict;
}
