#include "policies/broadcast/forecast.h"

#include "base/memory.h"

/* A step follows at most the reciprocal of this many links. */
static const double LEAST_FOLLOWED = 1.0 / 4096;

/* A mixture of times. Each sum is weighted by probability. */
struct moments {
    double probability, time, square;
};

void forecast_init(struct forecast *forecast, uint32_t item_count)
{
    *forecast = (struct forecast){.sums = memory_zeroed(item_count, sizeof(struct moments))};
    for (size_t i = 0; i < FORECAST_STEPS; i++) {
        forecast->steps[i].chances = memory_zeroed(item_count, sizeof(struct chance));
        forecast->steps[i].items = memory_zeroed(item_count, sizeof(uint32_t));
    }
}

void forecast_clear(struct forecast *forecast)
{
    for (size_t i = 0; i < FORECAST_STEPS; i++) {
        free(forecast->steps[i].chances);
        free(forecast->steps[i].items);
    }
    free(forecast->sums);
}

static double variance_of(struct triangle time)
{
    return time.spread * time.spread * (1.0 / 6);
}

static void mix(struct moments *sum, double probability, double mean, double variance)
{
    sum->probability += probability;
    sum->time += probability * mean;
    sum->square += probability * (mean * mean + variance);
}

/* The triangle with the mixture's mean and variance, narrowed if it would reach into the past. */
static struct chance fit(struct moments sum)
{
    if (sum.probability <= 0)
        return (struct chance){0};
    double mean = sum.time / sum.probability, variance = sum.square / sum.probability - mean * mean;
    double spread = sqrt(6 * MAX(variance, 0));

    return (struct chance){sum.probability, {mean, MIN(spread, mean)}};
}

static void begin_step(struct forecast_step *step)
{
    while (step->item_count > 0)
        step->chances[step->items[--step->item_count]] = (struct chance){0};
}

/* The caller mixes in a probability above 0. */
static struct moments *sum_for(struct forecast *forecast, struct forecast_step *step, uint32_t item)
{
    if (forecast->sums[item].probability == 0)
        step->items[step->item_count++] = item;
    return &forecast->sums[item];
}

static void end_step(struct forecast *forecast, struct forecast_step *step, struct moments unknown)
{
    struct moments all = unknown;

    for (size_t i = 0; i < step->item_count; i++) {
        const struct moments *sum = &forecast->sums[step->items[i]];

        all.probability += sum->probability;
        all.time += sum->time;
        all.square += sum->square;
    }
    for (size_t i = 0; i < step->item_count; i++) {
        uint32_t item = step->items[i];

        step->chances[item] = fit(forecast->sums[item]);
        step->chances[item].probability /= all.probability;
        forecast->sums[item] = (struct moments){0};
    }
    step->unknown = fit(unknown);
    step->unknown.probability /= all.probability;
    step->time = fit(all).time;
}

/* Each link is weighted by the chance that its think time is still running. */
static bool first_step(struct forecast *forecast, const struct broadcast_view *view)
{
    const struct broadcast_item *last = &view->model->items[view->last];
    struct forecast_step *step = &forecast->steps[0];
    double served = view->served - view->now, think = view->model->mean_think, unlinked = 1;
    struct moments unknown = {0};

    begin_step(step);
    for (size_t i = 0; i < last->link_count; i++) {
        const struct broadcast_link *link = &last->links[i];
        struct triangle time = triangle_of_link(link, served);
        double survival = triangle_survival(time, 0), probability = link->probability * survival;

        unlinked -= link->probability;
        if (probability > 0)
            mix(sum_for(forecast, step, link->item), probability,
                triangle_remainder(time, 0) / survival, variance_of(time));
    }
    if (step->item_count == 0)
        return false;
    /* A request that no link predicts has no memory either. */
    mix(&unknown, MAX(unlinked, 0) * exp(MIN(served, 0) / think), MAX(served, 0) + think,
        think * think);
    end_step(forecast, step, unknown);
    return true;
}

/* Adds what may come after a request for `item` to the next step. */
static void follow(struct forecast *forecast, const struct broadcast_view *view, uint32_t item,
                   struct chance chance, struct forecast_step *next, struct moments *unknown)
{
    const struct broadcast_item *from = &view->model->items[item];
    double served = chance.time.mean, variance = variance_of(chance.time);
    double left = chance.probability;
    struct triangle think = {view->model->mean_think, view->model->mean_think};

    if (!view->held[item]) {
        double due = view->due[item] - view->now;

        served += triangle_wait(chance.time, due);
        variance *= triangle_survival(chance.time, due);
    }
    for (size_t i = 0; i < from->link_count; i++) {
        double probability = chance.probability * from->links[i].probability;
        struct triangle time = triangle_of_link(&from->links[i], 0);

        if (probability < LEAST_FOLLOWED) {
            think = time;
            break;
        }
        mix(sum_for(forecast, next, from->links[i].item), probability, served + time.mean,
            variance + variance_of(time));
        left -= probability;
    }
    mix(unknown, MAX(left, 0), served + think.mean, variance + variance_of(think));
}

bool forecast_update(struct forecast *forecast, const struct broadcast_view *view)
{
    forecast->start = view->now;
    if (view->last == BROADCAST_NONE || !first_step(forecast, view))
        return false;
    for (size_t n = 1; n < FORECAST_STEPS; n++) {
        const struct forecast_step *step = &forecast->steps[n - 1];
        struct forecast_step *next = &forecast->steps[n];
        struct moments unknown = {0};

        begin_step(next);
        mix(&unknown, step->unknown.probability, step->unknown.time.mean + view->model->mean_think,
            variance_of(step->unknown.time));
        for (size_t i = 0; i < step->item_count; i++)
            follow(forecast, view, step->items[i], step->chances[step->items[i]], next, &unknown);
        end_step(forecast, next, unknown);
    }
    return true;
}
