#include "engine/control/status.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/report.h"
#include "base/text.h"
#include "engine/fetch/open_object.h"
#include "engine/file/handle.h"
#include "engine/state.h"
#include "engine/tree/tree.h"

#include <string.h>

static void put_levels(json_t *object, const uint64_t *counts)
{
    json_t *levels = json_array();

    for (int level = 0; level < POOL_LEVELS; level++)
        json_array_append_new(levels, json_integer((json_int_t)counts[level]));
    json_object_set_new(object, "blocks_per_level", levels);
}

static void put_space(json_t *report, struct engine *engine)
{
    const struct budget *budget = store_budget(engine->store);

    report_count(report, "cache_size", budget->limit);
    report_count(report, "used_bytes", budget_total(budget));
    report_count(report, "file_bytes", budget->used[BUDGET_FILES]);
    report_count(report, "stream_bytes", budget->used[BUDGET_STREAMS]);
    report_count(report, "pinned_bytes", budget->used[BUDGET_PINNED]);
    report_count(report, "index_bytes", budget->used[BUDGET_INDEX]);
    report_count(report, "objects", engine->cache.objects.count);
}

static void put_modes(json_t *report, struct engine *engine)
{
    const struct engine_config *config = engine->config;
    json_t *pins = json_array(), *others = json_array();

    json_object_set_new(
        report, "offline",
        json_boolean(origin_is_down(engine->origin) || waiters_have_given_up(engine)));
    json_object_set_new(report, "offline_forced", json_boolean(config->offline));
    json_object_set_new(report, "metered", json_boolean(config->metered));
    report_count(report, "max_rate", config->max_rate);
    for (size_t i = 0; i < engine->pins.count; i++) {
        char *path = pins_path(engine, engine->pins.names[i]);
        char *shown = path ? url_decode(path) : text_copy(pins_url(engine->pins.names[i]));
        char *escaped = text_escaped(*shown ? shown : ".");

        json_array_append_new(path ? pins : others, json_string(escaped));
        free(escaped);
        free(shown);
        free(path);
    }
    json_object_set_new(report, "pins", pins);
    json_object_set_new(report, "other_pins", others);
}

static void put_traffic(json_t *report, struct engine *engine)
{
    struct counters *counters = &engine->counters;
    uint64_t misses = counters->misses, accesses = counters->accesses;
    json_t *sources = json_object();

    report_count(report, "accesses", accesses);
    report_count(report, "hits", accesses - misses);
    report_count(report, "misses", misses);
    report_ratio(report, "hit_ratio", (double)(accesses - misses), (double)accesses);
    report_count(sources, "cache", counters->cache_bytes);
    report_count(sources, "origin", counters->fetched_bytes[SUPPLIER_ORIGIN]);
    report_count(sources, "broadcast", counters->fetched_bytes[SUPPLIER_BROADCAST]);
    report_count(sources, "peers", counters->fetched_bytes[SUPPLIER_PEERS]);
    json_object_set_new(report, "bytes_by_source", sources);
    report_count(report, "downloaded_bytes", counters->downloaded_bytes);
    report_count(report, "requests", origin_request_count(engine->origin));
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

    pthread_mutex_lock(&handle->lock);
    struct reader reader = handle->reader;
    bool riding = handle->riding;
    pthread_mutex_unlock(&handle->lock);

    uint64_t buffered = bytes_buffered(handle->opened, reader.run.position);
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
    char *path =
        node_path(container_of(opened->handles.next, struct handle, object_link)->node, false);

    report_text(described, "path", path);
    report_count(described, "size", opened->object->summary.size);
    report_count(described, "cached_bytes", opened->object->summary.cached);
    put_levels(described, opened->object->stream->counts);
    list_for_each(link, &opened->handles)
        json_array_append_new(readers,
                              describe_reader(container_of(link, struct handle, object_link)));
    json_object_set_new(described, "readers", readers);
    free(path);
    return described;
}

static void put_streams(json_t *report, struct engine *engine)
{
    json_t *streams = json_array();

    list_for_each(link, &engine->opens.open_objects) {
        const struct open_object *opened = container_of(link, struct open_object, link);

        if (opened->phase == OPEN_OBJECT_BOUND && opened->object->stream &&
            !list_is_empty(&opened->handles))
            json_array_append_new(streams, describe_stream(opened));
    }
    put_levels(report, engine->cache.pool.counts);
    json_object_set_new(report, "streams", streams);
}

json_t *status_report(struct engine *engine)
{
    json_t *report = json_object();

    report_text(report, "url", engine->config->address.url);
    report_text(report, "cache_dir", store_path(engine->store));
    report_text(report, "policy",
                engine->config->cooperative ? "coop" : engine->config->policy.name);
    report_text(report, "stream_policy", engine->cache.evaluator ? "pbc" : "lru");
    put_modes(report, engine);
    put_space(report, engine);
    put_traffic(report, engine);
    json_object_set_new(report, "prefetch", prefetch_report(engine));
    put_streams(report, engine);
    dispatcher_report(engine, report);
    return report;
}

json_t *status_of_path(struct engine *engine, const struct node *node, uint64_t cached_below)
{
    struct tree_holding holding = tree_holding(engine, node);
    bool folder = node->attributes.kind == ENTRY_FOLDER;
    char *path = node_path(node, false);
    double due = 0, period = 0;
    json_t *report = json_object();

    report_text(report, "path", path);
    report_text(report, "type", folder ? "folder" : "file");
    report_count(report, "cached_bytes", folder ? cached_below : holding.cached);
    json_object_set_new(report, "pinned", json_boolean(holding.pinned));
    if (!folder) {
        report_count(report, "size", holding.size);
        json_object_set_new(report, "stale", json_boolean(holding.stale));
        if (source_timetable(engine, node_key(engine, node), &due, &period))
            json_object_set_new(report, "due_s", json_real(due));
    }
    free(path);
    return report;
}
