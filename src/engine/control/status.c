#include "engine/control/status.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/report.h"
#include "base/text.h"
#include "engine/fetch/open_object.h"
#include "engine/file/files.h"
#include "engine/tree/tree.h"

#include <string.h>

static void put_levels(json_t *object, const uint64_t *counts)
{
    json_t *levels = json_array();

    for (int level = 0; level < POOL_LEVELS; level++)
        json_array_append_new(levels, json_integer((json_int_t)counts[level]));
    json_object_set_new(object, "blocks_per_level", levels);
}

static void put_space(json_t *report, const struct layers *engine)
{
    const struct budget *budget = store_budget(engine->core->store);

    report_count(report, "cache_size", budget->limit);
    report_count(report, "used_bytes", budget_total(budget));
    report_count(report, "file_bytes", budget->used[BUDGET_FILES]);
    report_count(report, "stream_bytes", budget->used[BUDGET_STREAMS]);
    report_count(report, "pinned_bytes", budget->used[BUDGET_PINNED]);
    report_count(report, "index_bytes", budget->used[BUDGET_INDEX]);
    report_count(report, "objects", engine->cache->objects.count);
}

/* A file that nobody asks for again would otherwise be reported for ever. */
enum { TROUBLE_SECONDS = 600 };

static void put_modes(json_t *report, const struct layers *engine)
{
    const struct engine_config *config = engine->core->config;
    json_t *pins = json_array(), *others = json_array();

    json_object_set_new(report, "offline",
                        json_boolean(upstream_health(engine->upstream) != HEALTH_UP));
    report_flag(report, "origin_heard", upstream_heard_at(engine->upstream) > 0);
    json_object_set_new(report, "offline_forced", json_boolean(config->offline_forced));
    if (engine->upstream->trouble.text[0] &&
        clock_seconds() < engine->upstream->trouble_at + TROUBLE_SECONDS)
        report_text(report, "trouble", engine->upstream->trouble.text);
    json_object_set_new(report, "metered", json_boolean(config->metered));
    report_text(report, "metered_by", data_plan_metered_by(engine->core));
    report_count(report, "max_rate", config->max_rate);
    for (size_t i = 0; i < engine->cache->pins.count; i++) {
        char *path = names_path_of_saved(engine->core, engine->cache->pins.names[i]);
        char *shown =
            path ? url_decode(path) : text_copy(names_url_of_saved(engine->cache->pins.names[i]));
        char *escaped = text_escaped(*shown ? shown : ".");

        json_array_append_new(path ? pins : others, json_string(escaped));
        free(escaped);
        free(shown);
        free(path);
    }
    json_object_set_new(report, "pins", pins);
    json_object_set_new(report, "other_pins", others);
}

static uint64_t bytes_served_by(const struct upstream *upstream, const char *name)
{
    uint64_t bytes = 0;

    upstream_for_each(source, upstream)
        bytes += strcmp(source->operations->name, name) == 0 ? source->served_bytes : 0;
    return bytes;
}

static void put_traffic(json_t *report, const struct layers *engine)
{
    struct counters *counters = &engine->core->counters;
    uint64_t misses = counters->misses, accesses = counters->accesses;
    json_t *sources = json_object();

    report_count(report, "accesses", accesses);
    report_count(report, "hits", accesses - misses);
    report_count(report, "misses", misses);
    report_ratio(report, "hit_ratio", (double)(accesses - misses), (double)accesses);
    report_count(sources, "cache",
                 counters->cache_bytes + bytes_served_by(engine->upstream, "cache"));
    for (const char *const *name = engine->core->config->source_names; *name; name++)
        report_count(sources, *name, bytes_served_by(engine->upstream, *name));
    json_object_set_new(report, "bytes_by_source", sources);
    report_count(report, "downloaded_bytes", engine->upstream->downloaded_bytes);

    report_ratio(report, "mean_access_s", (double)counters->access_microseconds / 1e6,
                 (double)accesses);
}

static uint64_t bytes_buffered(const struct open_object *opened, uint64_t position)
{
    uint64_t size = (uint64_t)opened->version.size, block = position / BLOCK_BYTES;

    while (block < block_count(size) && blockfile_place(opened->blocks, block) != BLOCK_ABSENT)
        block++;
    return excess(MIN(block * BLOCK_BYTES, size), position);
}

static json_t *describe_reader(struct handle *handle)
{
    json_t *described = json_object();

    pthread_mutex_lock(&handle->consumer.lock);
    struct reader reader = handle->consumer.reader;
    bool riding = handle->riding;
    pthread_mutex_unlock(&handle->consumer.lock);

    uint64_t buffered = bytes_buffered(handle->consumer.opened, reader.run.position);
    report_count(described, "pid", handle->caller);
    report_text(described, "mode", reader_mode_name(reader_mode(&reader, clock_seconds())));
    report_count(described, "position", reader.run.position);
    report_count(described, "bytes_per_s", (uint64_t)reader.rate);
    report_count(described, "buffered_bytes", buffered);
    report_ratio(described, "buffered_s", (double)buffered, reader.rate);
    json_object_set_new(described, "riding", json_boolean(riding));
    json_object_set_new(described, "declared", json_boolean(reader.declared));
    return described;
}

static json_t *describe_stream(const struct open_object *opened)
{
    json_t *described = json_object(), *readers = json_array();
    char *path = node_path(
        container_of(opened->consumers.next, struct handle, consumer.object_link)->node, false);

    report_text(described, "path", path);
    report_count(described, "size", opened->object->summary.size);
    report_count(described, "cached_bytes", opened->object->summary.cached);
    put_levels(described, opened->object->stream->counts);
    list_for_each(link, &opened->consumers)
        json_array_append_new(
            readers, describe_reader(container_of(link, struct handle, consumer.object_link)));
    json_object_set_new(described, "readers", readers);
    free(path);
    return described;
}

static void put_streams(json_t *report, const struct layers *engine)
{
    json_t *streams = json_array();

    list_for_each(link, &engine->fetcher->open_objects) {
        const struct open_object *opened = container_of(link, struct open_object, link);

        if (opened->phase == OPEN_OBJECT_BOUND && opened->object->stream &&
            !list_is_empty(&opened->consumers))
            json_array_append_new(streams, describe_stream(opened));
    }
    put_levels(report, engine->cache->pool.counts);
    json_object_set_new(report, "streams", streams);
}

static json_t *describe_prefetch(const struct prefetch *prefetch)
{
    json_t *report = json_object();

    report_count(report, "files", prefetch->files);
    report_count(report, "bytes", prefetch->bytes);
    report_count(report, "wasted_files", prefetch->files - prefetch->used_files);
    report_count(report, "wasted_bytes", prefetch->bytes - prefetch->used_bytes);
    return report;
}

static json_t *describe_passthrough(struct files *files)
{
    const char *obstacle = passthrough_obstacle(files);
    json_t *report = json_object();

    json_object_set_new(report, "active", json_boolean(!obstacle));
    if (obstacle)
        report_text(report, "reason", obstacle);
    report_count(report, "files", files->passthrough.by_object.count);
    return report;
}

static json_t *describe_data_limit(const struct core *core)
{
    const struct data_limit *limit = &core->config->data_limit;
    json_t *report = json_object();

    report_count(report, "limit_bytes", limit->bytes);
    report_text(report, "period", data_plan_period_name(core));
    report_count(report, "used_bytes", data_plan_used(core));
    report_count(report, "renews_at", (uint64_t)core->data_plan.usage.renews_at[limit->period]);
    json_object_set_new(report, "counting", json_boolean(data_plan_is_counting(core)));
    json_object_set_new(report, "reached", json_boolean(data_plan_left(core) == 0));
    return report;
}

json_t *status_report(const struct layers *engine)
{
    json_t *report = json_object();

    data_plan_review(engine->core);
    report_text(report, "url", address_shown(&engine->core->config->address));
    report_text(report, "cache_dir", store_path(engine->core->store));
    report_text(report, "policy",
                engine->core->config->cooperative ? "coop" : engine->core->config->policy.name);
    report_text(report, "stream_policy", engine->cache->evaluator ? "pbc" : "lru");
    put_modes(report, engine);
    if (engine->core->config->data_limit.bytes)
        json_object_set_new(report, "data_limit", describe_data_limit(engine->core));
    put_space(report, engine);
    put_traffic(report, engine);
    json_object_set_new(report, "prefetch", describe_prefetch(&engine->files->prefetch));
    if (engine->core->config->passthrough)
        json_object_set_new(report, "passthrough", describe_passthrough(engine->files));
    put_streams(report, engine);
    upstream_report(engine->upstream, report);
    return report;
}

void status_put_map(json_t *report, const struct open_object *opened)
{
    enum { CELLS = 60, MOST_LOOKS = 1 << 18 /* in a cell */ };
    uint64_t blocks = opened ? block_count(open_object_size(opened)) : 0;
    char map[CELLS + 1] = "";

    for (uint64_t cell = 0; cell < CELLS; cell++) {
        uint64_t first = blocks * cell / CELLS, end = divide_up(blocks * (cell + 1), CELLS);
        bool some = false, all = true;

        for (uint64_t block = first; block < end; block += divide_up(end - first, MOST_LOOKS)) {
            bool has = blockfile_place(opened->blocks, block) != BLOCK_ABSENT;

            some |= has;
            all &= has;
        }
        map[cell] = (char)(!some ? '.' : all ? '#' : '+');
    }
    report_text(report, "map", map);
}

json_t *status_of_path(const struct layers *engine, const struct node *node, uint64_t cached_below)
{
    struct tree_holding holding = tree_holding(engine->tree, node);
    bool folder = node->attributes.kind == ENTRY_FOLDER;
    char *path = node_path(node, false);
    double due = 0, period = 0;
    json_t *report = json_object();

    report_text(report, "path", path);
    report_text(report, "type", folder ? "folder" : "file");
    report_count(report, "cached_bytes", folder ? cached_below : holding.cached);
    json_object_set_new(report, "pinned", json_boolean(holding.pinned));
    if (!folder) {
        if (holding.size == TREE_UNKNOWN_SIZE)
            json_object_set_new(report, "size", json_null());
        else
            report_count(report, "size", holding.size);
        json_object_set_new(report, "stale", json_boolean(holding.stale));
        if (upstream_timetable(engine->upstream, node_key(engine->tree, node), &due, &period))
            json_object_set_new(report, "due_s", json_real(due));
    }
    free(path);
    return report;
}
