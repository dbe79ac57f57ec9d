/* The table of sources, and the questions that go to all of them. */
#include "base/memory.h"
#include "base/numbers.h"
#include "engine/upstream/upstream.h"

#include <assert.h>

static const double LEAST_ROUND_TRIP = 0.005;

struct source *upstream_add(struct upstream *upstream, const struct source_operations *operations,
                            void *state)
{
    struct source *source = memory_new(struct source);

    assert(list_is_empty(&upstream->requests) && upstream->count < UINT16_MAX);
    *source = (struct source){operations, state, upstream, .index = (uint16_t)upstream->count};
    upstream->sources = memory_grow(upstream->sources, &upstream->capacity, upstream->count + 1,
                                    sizeof(*upstream->sources));
    upstream->sources[upstream->count++] = source;
    source->is_mirror = operations->is_server && upstream->server_count > 0;
    upstream->server_count += operations->is_server;
    upstream->local_count += operations->is_local;
    upstream->core->freshness.announced |= operations->announces;
    return source;
}

void upstream_start(struct upstream *upstream)
{
    upstream_for_each(source, upstream)
        if (source->operations->start)
            source->operations->start(source->state);
}

void upstream_configure(struct upstream *upstream)
{
    if (upstream->offline != upstream->core->config->offline)
        upstream_forget_health(upstream);
    upstream->offline = upstream->core->config->offline;
    upstream_for_each(source, upstream)
        if (source->operations->configure)
            source->operations->configure(source->state);
}

void upstream_notice(struct upstream *upstream, const struct event *event)
{
    upstream_for_each(source, upstream)
        if (source->operations->notice)
            source->operations->notice(source->state, event);
}

void upstream_report(struct upstream *upstream, json_t *status)
{
    upstream_for_each(source, upstream)
        if (source->operations->report)
            source->operations->report(source->state, status);
}

unsigned upstream_slots(const struct upstream *upstream)
{
    unsigned slots = 0;

    upstream_for_each(source, upstream)
        if (source->operations->slots && !health_stands_by(source, NULL))
            slots += source->operations->slots(source->state);
    return slots;
}

bool upstream_invites_guesses(const struct upstream *upstream)
{
    const struct engine_config *config = upstream->core->config;

    /* With no ttl, what was guessed would have to be asked for again. */
    return config->prefetch && !config->metered && config->ttl > 0 &&
           !upstream->core->freshness.strict && upstream_health(upstream) != HEALTH_DOWN &&
           upstream_best_server(upstream, NULL)->health.bandwidth.round_trip >= LEAST_ROUND_TRIP;
}

unsigned upstream_spare_slots(const struct upstream *upstream)
{
    unsigned spare = 0;

    upstream_for_each(source, upstream)
        if (source->operations->spare_slots && !health_stands_by(source, NULL))
            spare += source->operations->spare_slots(source->state);
    return (unsigned)excess(spare, list_length(&upstream->queued));
}

void upstream_warm(struct upstream *upstream, const char *url)
{
    const struct source *first = upstream->sources[upstream->local_count];

    if (first->operations->warm)
        first->operations->warm(first->state, upstream_path_of(upstream, url),
                                (unsigned)list_length(&upstream->queued));
}

void upstream_expect_walk(struct upstream *upstream, const char *url, bool whole)
{
    upstream_for_each(source, upstream)
        if (source->operations->expect_walk)
            source->operations->expect_walk(source->state, upstream_path_of(upstream, url), whole);
}

enum opinion upstream_vouch(const struct upstream_request *request, uint64_t block,
                            const char *bytes)
{
    enum opinion opinion = OPINION_NONE;

    upstream_for_each(source, request->upstream)
        if (source->operations->vouch && opinion == OPINION_NONE)
            opinion = source->operations->vouch(source->state, request->key, &request->version,
                                                block, bytes);
    return opinion;
}

bool upstream_endorses(const struct upstream *upstream, const char *url,
                       const struct version *version)
{
    upstream_for_each(source, upstream)
        if (source->operations->endorses &&
            !source->operations->endorses(source->state, url, version))
            return false;
    return true;
}

bool upstream_victim(struct upstream *upstream, bool streams, uint64_t *key)
{
    upstream_for_each(source, upstream)
        if (source->operations->victim && source->operations->victim(source->state, streams, key))
            return true;
    return false;
}

struct source *upstream_discoverer(const struct upstream *upstream)
{
    upstream_for_each(source, upstream)
        if (source->operations->discover)
            return source;
    return NULL;
}

bool upstream_can_admit(const struct upstream *upstream)
{
    upstream_for_each(source, upstream)
        if (source->operations->admit)
            return true;
    return false;
}

enum opinion upstream_admit(struct upstream *upstream, uint64_t key, uint64_t size, uint64_t bytes)
{
    enum opinion opinion = OPINION_NONE;

    upstream_for_each(source, upstream)
        if (source->operations->admit && opinion == OPINION_NONE)
            opinion = source->operations->admit(source->state, key, size, bytes);
    return opinion;
}

bool upstream_timetable(struct upstream *upstream, uint64_t key, double *due, double *period)
{
    upstream_for_each(source, upstream)
        if (source->operations->timetable &&
            source->operations->timetable(source->state, key, due, period))
            return true;
    return false;
}
