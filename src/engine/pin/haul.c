#include "engine/pin/haul.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/units.h"
#include "engine/fetch/content.h"
#include "engine/file/handle.h"
#include "engine/state.h"
#include "engine/tree/folder.h"
#include "engine/tree/inspect.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum { LANES = 6, MOST_TRIES = 3 };

/* What the index, its log and the pins' copy of it take besides, at most. */
enum { INDEX_BYTES_PER_HAUL = 96 * 1024 };

struct lane {
    struct waiter waiter;
    struct haul *haul;
    struct node *listed; /* the file under way, or NULL */
    struct opening opening;
    bool open;
    unsigned tries;
    uint64_t cached_before;
};

struct haul {
    struct engine *engine;
    struct list link;
    enum haul_kind kind;
    haul_done_fn *done;
    void *owner;
    struct waiter waiter;
    struct survey survey;
    struct lane lanes[LANES];
    size_t next_file;
    unsigned busy; /* the survey, lanes and saves that have not ended */
    struct haul_progress progress;
    bool surveyed, stopped;
    bool pinned; /* it has made its paths pins */
    int result;  /* the first failure */
    struct error error;
};

static void on_tidied(void *owner, int result)
{
    struct haul *haul = owner;

    (void)result;
    if (haul->done)
        haul->done(haul->owner, haul, haul->result, &haul->error);
    survey_clear(haul->engine, &haul->survey);
    free(haul);
}

static void leave(struct haul *haul)
{
    if (--haul->busy > 0)
        return;
    list_remove(&haul->link);
    keeper_tidy(haul->engine, NULL, on_tidied, haul);
}

static void fail_file(struct haul *haul, const struct node *node, int result)
{
    char *path = node_path(node, false);

    if (haul->result == 0)
        haul->result = error_set(
            &haul->error, result, "%s: %s%s", path, survey_explain(haul->engine, result),
            haul->pinned ? " (the pin stays, and is completed when that is possible)" : "");
    /* Any other file would fail the same way. */
    haul->stopped |= result == -ESHUTDOWN || origin_is_down(haul->engine->origin);
    free(path);
}

static struct object *object_of(const struct haul *haul, const struct node *node)
{
    return catalog_find(&haul->engine->catalog, node_key(haul->engine, node));
}

static bool is_up_to_date(const struct haul *haul, const struct node *node)
{
    const struct object *object = object_of(haul, node);
    const struct facts *facts = &node->facts;

    if (!object || object->summary.cached != (uint64_t)facts->size ||
        object->summary.size != object->summary.cached || !object->summary.pinned ||
        catalog_find_fallback(&haul->engine->catalog, object->summary.key))
        return false;
    /* With no network, what is cached is the best there is. */
    return haul->engine->config->offline ||
           (haul->kind == HAUL_UPDATE && facts->listed_mtime != FACTS_NO_TIME &&
            !node_has_moved_on(node, object->summary.checked_at));
}

static bool take_file(struct lane *lane)
{
    struct haul *haul = lane->haul;

    while (!haul->stopped && haul->next_file < haul->survey.files.count) {
        struct node *node = haul->survey.files.nodes[haul->next_file++];
        const struct object *object = object_of(haul, node);

        if (!is_up_to_date(haul, node)) {
            lane->listed = node;
            lane->tries = 0;
            lane->cached_before = object && object->summary.size == (uint64_t)node->facts.size
                                      ? object->summary.cached
                                      : 0;
            return true;
        }
        haul->progress.done_files++;
        haul->progress.done_bytes += (uint64_t)node->facts.size;
    }
    return false;
}

static uint64_t cached_by(const struct lane *lane)
{
    const struct content *content = lane->open ? lane->opening.handle->content : NULL;

    return content ? MIN(content->object->summary.cached, (uint64_t)lane->listed->facts.size) : 0;
}

/* Only now that it is whole do programs get to see a new version. */
static void publish(const struct lane *lane, struct content *content)
{
    const struct roster *roster = lane->listed->parent->folder->roster;
    bool replaced = catalog_complete(content->engine, content->object);
    size_t at = 0;

    if (roster_find(roster, lane->listed->name, &at) &&
        roster->nodes[at]->facts.kind == ENTRY_FILE &&
        (replaced || roster->nodes[at]->facts.size != content->version.size)) {
        inspect_learn(roster->nodes[at], &content->version, false);
        content->object->summary.checked_at =
            MAX(content->object->summary.checked_at, roster->nodes[at]->facts.noticed_at);
    }
}

static int bring_file(struct lane *lane)
{
    struct engine *engine = lane->haul->engine;
    struct opening *opening = &lane->opening;
    const struct node *listed = lane->listed;
    int result = 0;

    if (!opening->node) {
        *opening = (struct opening){
            .node = node_create(listed->parent, listed->name, &listed->facts), .internal = true};
        lane->waiter.waited = 0;
        lane->waiter.result = 0;
    }
    if (!lane->open) {
        result = file_open(engine, &lane->waiter, opening);
        lane->open = result == 0;
        if (lane->open && opening->handle->content)
            result = catalog_pin(engine, opening->handle->content->object, true);
    }
    if (result == 0)
        result = file_fill(&lane->waiter, opening->handle);
    if (result == 0 && opening->handle->content)
        publish(lane, opening->handle->content);
    return result;
}

static void end_file(struct lane *lane, int result)
{
    struct haul *haul = lane->haul;

    haul->progress.downloaded_bytes +=
        excess(cached_by(lane), lane->opening.cold ? 0 : lane->cached_before);
    if (lane->open)
        file_close(lane->opening.handle);
    node_release(lane->opening.node);
    lane->opening = (struct opening){0};
    lane->open = false;
    if (result == -ESTALE && ++lane->tries < MOST_TRIES)
        return;
    if (result < 0) {
        fail_file(haul, lane->listed, result);
    } else {
        haul->progress.done_files++;
        haul->progress.done_bytes += (uint64_t)lane->listed->facts.size;
    }
    lane->listed = NULL;
}

static void run_lane(struct waiter *waiter)
{
    struct lane *lane = container_of(waiter, struct lane, waiter);

    while (lane->listed || take_file(lane)) {
        int result = bring_file(lane);

        if (result == -EINPROGRESS)
            return;
        end_file(lane, result);
    }
    leave(lane->haul);
}

static int check_fit(struct haul *haul)
{
    struct engine *engine = haul->engine;
    uint64_t needed = 0, room = catalog_room_for_pins(engine);

    for (size_t i = 0; i < haul->survey.files.count; i++) {
        const struct node *node = haul->survey.files.nodes[i];
        const struct object *object = object_of(haul, node);
        uint64_t size = MIN((uint64_t)node->facts.size, 1024 * TIB);

        haul->progress.bytes += size;
        if (size && !(object && object->summary.pinned))
            needed = MIN(needed + catalog_full_charge(engine, size) + CATALOG_INDEX_BYTES_PER_PIN +
                             block_count(size) * CATALOG_INDEX_BYTES_PER_BLOCK,
                         UINT64_C(1) << 62);
    }
    needed += needed ? INDEX_BYTES_PER_HAUL : 0;
    if (needed <= room || haul->kind == HAUL_UPDATE)
        return 0;
    struct units_text texts[] = {units_format_size(needed), units_format_size(room),
                                 units_format_size(engine->config->cache_size),
                                 units_format_size(engine->catalog.pinned_bytes)};

    return error_set(
        &haul->error, -ENOSPC,
        "does not fit: it needs %s, and %s is available (cache_size is %s, with %s pinned)",
        texts[0].text, texts[1].text, texts[2].text, texts[3].text);
}

static void on_pins_saved(void *owner, int result)
{
    struct haul *haul = owner;

    if (result < 0 && haul->result == 0)
        haul->result =
            error_set(&haul->error, result, "cannot save the pins: %s", strerror(-result));
    leave(haul);
}

static void save_pins(struct haul *haul)
{
    struct engine *engine = haul->engine;
    const struct node_list *held = &haul->survey.held;

    for (size_t i = 0; i < haul->survey.path_count; i++) {
        char *name = pins_name(engine, haul->survey.paths[i]);

        pins_add(&engine->pins, name);
        free(name);
    }
    haul->pinned = true;
    haul->busy++;
    pins_save(engine, on_pins_saved, haul);
    /* Their listings are now to be kept for good. */
    folder_mark_unsaved(engine->tree.root->folder);
    for (size_t i = 0; i < held->count; i++)
        if (held->nodes[i]->folder)
            folder_mark_unsaved(held->nodes[i]->folder);
    engine->catalog.pins_changed = true;
}

static void start_lanes(struct haul *haul)
{
    const struct node_list *files = &haul->survey.files;

    if (haul->kind == HAUL_PIN)
        save_pins(haul);
    /* What is here already must not be evicted for the files before it. */
    for (size_t i = 0; i < files->count; i++) {
        struct object *object = object_of(haul, files->nodes[i]);
        const struct facts *facts = &files->nodes[i]->facts;

        if (object && object->summary.size == (uint64_t)facts->size &&
            !node_has_moved_on(files->nodes[i], object->summary.checked_at))
            catalog_pin(haul->engine, object, true);
    }
    haul->progress.files = files->count;
    for (struct lane *lane = haul->lanes; lane < haul->lanes + LANES; lane++) {
        lane->haul = haul;
        lane->waiter.run = run_lane;
        haul->busy++;
        run_lane(&lane->waiter);
    }
}

static void run_survey(struct waiter *waiter)
{
    struct haul *haul = container_of(waiter, struct haul, waiter);
    int result = haul->stopped || haul->engine->waiters.closing
                     ? -ECANCELED
                     : survey_run(haul->engine, waiter, &haul->survey, &haul->error);

    if (result == -EINPROGRESS)
        return;
    haul->progress.surveying = false;
    haul->surveyed = result == 0;
    haul->result = result < 0 ? result : check_fit(haul);
    if (haul->result == 0)
        start_lanes(haul);
    leave(haul);
}

struct haul *haul_start(struct engine *engine, enum haul_kind kind, char **paths, size_t count,
                        haul_done_fn *done, void *owner)
{
    struct haul *haul = memory_new(struct haul);

    haul->engine = engine;
    haul->kind = kind;
    haul->done = done;
    haul->owner = owner;
    haul->survey = (struct survey){
        .paths = paths, .path_count = count, .deep = true, .lenient = kind == HAUL_UPDATE};
    haul->progress.surveying = true;
    haul->busy = 1;
    list_append(&engine->keeper.hauls, &haul->link);
    engine_post(engine, &haul->waiter, run_survey);
    return haul;
}

static void stop(struct haul *haul)
{
    haul->stopped = true;
    if (!haul->busy)
        return;
    haul->busy++;
    waiter_cancel(&haul->waiter);
    for (struct lane *lane = haul->lanes; lane < haul->lanes + LANES; lane++)
        waiter_cancel(&lane->waiter);
    leave(haul);
}

void haul_cancel(struct haul *haul)
{
    haul->done = NULL;
    stop(haul);
}

static bool has_lost_a_pin(const struct haul *haul)
{
    bool lost = false;

    for (size_t i = 0; haul->pinned && i < haul->survey.path_count && !lost; i++) {
        char *name = pins_name(haul->engine, haul->survey.paths[i]);

        lost = !pins_cover(&haul->engine->pins, name);
        free(name);
    }
    return lost;
}

void haul_stop_unpinned(struct engine *engine)
{
    list_for_each(link, &engine->keeper.hauls) {
        struct haul *haul = container_of(link, struct haul, link);

        if (has_lost_a_pin(haul)) {
            haul->pinned = false;
            haul->result = error_set(&haul->error, -ECANCELED, "stopped by unpin");
            stop(haul);
        }
    }
}

struct haul_progress haul_progress(const struct haul *haul)
{
    struct haul_progress progress = haul->progress;

    if (progress.surveying)
        progress.files = haul->survey.files.count;
    for (const struct lane *lane = haul->lanes; lane < haul->lanes + LANES; lane++) {
        progress.done_bytes += cached_by(lane);
        progress.downloaded_bytes +=
            excess(cached_by(lane), lane->opening.cold ? 0 : lane->cached_before);
    }
    return progress;
}

bool haul_take_census(struct haul *haul, struct census *census)
{
    if (!haul->surveyed)
        return false;
    *census = (struct census){.doubts = haul->survey.doubts};
    haul->survey.doubts = (struct pins){0};
    /* An empty file needs no object. */
    for (size_t i = 0; i < haul->survey.files.count; i++)
        if (haul->survey.files.nodes[i]->facts.size)
            map_put(&census->keys, node_key(haul->engine, haul->survey.files.nodes[i]), haul);
    return true;
}

bool haul_covers(const struct engine *engine, const char *name)
{
    bool covered = false;

    list_for_each(link, &engine->keeper.hauls) {
        const struct survey *survey = &container_of(link, struct haul, link)->survey;

        for (size_t i = 0; i < survey->path_count && !covered; i++) {
            char *above = pins_name(engine, survey->paths[i]);

            covered = pins_is_within(name, above);
            free(above);
        }
    }
    return covered;
}
