#include "engine/core/data_plan.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/numbers.h"
#include "base/units.h"
#include "engine/core/core.h"

#include <errno.h>
#include <string.h>
#include <time.h>

/* The loop's timers stand still in a suspend and ignore a clock that is set, so none is aimed at
 * midnight. */
enum { TICK_MS = 10000 };

/* The sidecar is rewritten when it is off by this much. */
#define RECORD_STEP (32 * KIB)

/* However much is booked, TCP's windows let no more than this be under way when the process dies.
 */
#define MOST_UNDER_WAY (32 * MIB)

bool data_plan_is_counting(const struct core *core)
{
    return core->data_plan.link != LINK_UNMETERED;
}

uint64_t data_plan_used(const struct core *core)
{
    return data_usage_in(&core->data_plan.usage, core->config->data_limit.period);
}

uint64_t data_plan_left(const struct core *core)
{
    uint64_t limit = core->config->data_limit.bytes;

    return limit && data_plan_is_counting(core) ? excess(limit, data_plan_used(core))
                                                : DATA_PLAN_UNLIMITED;
}

bool data_plan_is_spent(const struct core *core)
{
    return core->config->offline && !core->config->offline_forced;
}

static bool is_link_metered(const struct core *core)
{
    return core->config->metered_mode == METERED_YES || core->data_plan.link == LINK_METERED;
}

const char *data_plan_metered_by(const struct core *core)
{
    if (core->config->metered && !is_link_metered(core))
        return "data_limit";
    if (core->config->metered_mode != METERED_AUTO)
        return "option";
    return core->data_plan.link == LINK_UNKNOWN ? "default" : "NetworkManager";
}

const char *data_plan_period_name(const struct core *core)
{
    return core->config->data_limit.period == DATA_DAY ? "day" : "month";
}

int data_plan_explain(const struct core *core, const char *problem, struct error *error)
{
    const struct data_limit *limit = &core->config->data_limit;
    time_t renewal = (time_t)core->data_plan.usage.renews_at[limit->period];
    struct tm date = {0};
    char day[32];

    localtime_r(&renewal, &date);
    strftime(day, sizeof(day), "%Y-%m-%d", &date);
    return error_set(error, -EDQUOT, "%s, and %s is left of data_limit (%s a %s, renewed on %s)",
                     problem, units_format_size(data_plan_left(core)).text,
                     units_format_size(limit->bytes).text, data_plan_period_name(core), day);
}

static void record(struct core *core, bool even_if_close)
{
    struct data_plan *plan = &core->data_plan;
    uint64_t under_way = data_plan_is_counting(core) ? MIN(plan->booked, MOST_UNDER_WAY) : 0;
    uint64_t total = plan->usage.total + under_way;
    uint64_t drift = MAX(total, plan->recorded) - MIN(total, plan->recorded);
    struct buffer bytes = {0};

    if (!plan->recording || (!even_if_close && drift < (under_way ? RECORD_STEP : 1)))
        return;
    data_usage_encode(&plan->usage, under_way, &bytes);
    int result = store_overwrite_sidecar(core->store, SIDECAR_USAGE, &bytes);

    if (result < 0 && !plan->unwritable)
        log_warning("%s: cannot save the count for data_limit: %s", store_path(core->store),
                    strerror(-result));
    plan->unwritable = result < 0;
    plan->recorded = total;
    plan->unsynced = true;
}

static void sync_record(struct core *core)
{
    struct data_plan *plan = &core->data_plan;

    if (plan->unwritable)
        record(core, true);
    if (plan->unsynced && !plan->unwritable)
        store_sync_sidecar(core->store, SIDECAR_USAGE);
    plan->unsynced = false;
}

void data_plan_review(struct core *core)
{
    struct engine_config *settings = &core->settings;

    record(core, data_usage_set_time(&core->data_plan.usage, clock_wall_ms() / 1000));
    uint64_t left = data_plan_left(core);
    bool metered = is_link_metered(core) || left <= settings->data_limit.bytes / 5;
    bool offline = settings->offline_forced || left == 0;
    struct error notice;

    if (metered == settings->metered && offline == settings->offline)
        return;
    if (left == 0 && !settings->offline) {
        data_plan_explain(core, "only what is cached is served", &notice);
        log_warning("%s", notice.text);
    }
    settings->metered = metered;
    settings->offline = offline;
    deferred_soon(&core->data_plan.announcement);
}

void data_plan_note(struct core *core, uint64_t received, int64_t booked)
{
    struct data_plan *plan = &core->data_plan;

    /* The bytes belong to the period in which they are counted. */
    if (data_usage_set_time(&plan->usage, clock_wall_ms() / 1000))
        record(core, true);
    plan->usage.total += data_plan_is_counting(core) ? received : 0;
    plan->booked += (uint64_t)booked;
    data_plan_review(core);
}

static void on_tick(uv_timer_t *tick)
{
    struct core *core = container_of(tick, struct core, data_plan.tick);

    data_plan_review(core);
    sync_record(core);
}

static void on_link_heard(void *context, enum link_cost cost)
{
    struct core *core = context;

    core->data_plan.link = cost;
    data_plan_review(core);
}

void data_plan_configure(struct core *core)
{
    struct data_plan *plan = &core->data_plan;

    if (core->config->metered_mode != METERED_AUTO) {
        network_manager_close(plan->manager);
        plan->manager = NULL;
        plan->link = LINK_UNKNOWN;
    } else if (!plan->manager) {
        plan->manager = network_manager_open(&core->loop, on_link_heard, core);
    }
    data_plan_review(core);
    if (core->started && core->config->data_limit.bytes && !plan->recording) {
        plan->recording = true;
        record(core, true);
        sync_record(core);
    }
    if (plan->recording)
        uv_timer_start(&plan->tick, on_tick, TICK_MS, TICK_MS);
}

static void announce(struct deferred *announcement)
{
    const struct data_plan *plan = container_of(announcement, struct data_plan, announcement);

    plan->changed(plan->context);
}

void data_plan_open(struct core *core, void (*changed)(void *context), void *context)
{
    struct data_plan *plan = &core->data_plan;
    struct buffer saved = {0};

    plan->changed = changed;
    plan->context = context;
    plan->recording = store_has_sidecar(core->store, SIDECAR_USAGE);
    if (store_read_sidecar(core->store, SIDECAR_USAGE, &saved))
        data_usage_decode(&plan->usage, &saved);
    else if (plan->recording)
        log_warning("%s: the count for data_limit is damaged, and starts again",
                    store_path(core->store));
    buffer_clear(&saved);
    plan->recorded = plan->usage.total;
    uv_timer_init(&core->loop, &plan->tick);
    deferred_init(&plan->announcement, &core->loop, announce);
    data_plan_configure(core);
}

void data_plan_close(struct core *core)
{
    struct data_plan *plan = &core->data_plan;

    sync_record(core);
    network_manager_close(plan->manager);
    uv_close((uv_handle_t *)&plan->tick, NULL);
    uv_close((uv_handle_t *)&plan->announcement.idle, NULL);
}
