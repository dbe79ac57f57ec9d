#include "sources/server_health.h"

#include "base/report.h"

static void on_progressed(void *source)
{
    health_note_progress(source);
}

static void on_answered(void *source)
{
    health_note_answer(source);
}

static void on_lost(void *source)
{
    health_note_failure(source, HEALTH_DOWN);
}

static void on_rerouted(void *source)
{
    health_note_hope(source);
}

static void on_moved(void *source)
{
    health_note_move(source);
}

static double longest_silence(void *source)
{
    return health_longest_silence(source);
}

static struct allowance allowance(void *context)
{
    const struct source *source = context;
    const struct core *core = source->upstream->core;

    return (struct allowance){data_plan_left(core), core->data_plan.booked};
}

static void on_spent(void *context, uint64_t received, int64_t booked)
{
    const struct source *source = context;

    data_plan_note(source->upstream->core, received, booked);
}

struct origin_observer server_health_observer(struct source *source)
{
    return (struct origin_observer){on_progressed,   on_answered, on_lost,  on_rerouted, on_moved,
                                    longest_silence, allowance,   on_spent, source};
}

json_t *server_health_describe(const struct source *source, const char *url)
{
    static const char *const states[] = {"up", "silent", "down"};
    json_t *fields = json_object();

    report_text(fields, "url", url);
    report_text(fields, "health",
                health_of(source) == HEALTH_UP && health_is_shunned(source)
                    ? source->health.fault
                    : states[health_of(source)]);
    report_count(fields, "bytes_per_s", (uint64_t)source->health.bandwidth.rate);
    report_count(fields, "bytes", source->downloaded_bytes);
    return fields;
}
