/* What a source may ask about the cache and the tree, and do to them. */
#include "engine/upstream/source.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/fetch/open_object.h"
#include "engine/pin/warmup.h"
#include "engine/state.h"
#include "engine/tree/folder.h"
#include "engine/tree/listing_codec.h"
#include "store/hash.h"

#include <errno.h>
#include <math.h>
#include <string.h>

/* Left free for listings, notes and the index's next pages. */
#define RESERVE (128 * KIB)

struct fetch_errand {
    void (*done)(void *context);
    void *context;
};

struct listing_errand {
    source_listing_fn *loaded;
    void *owner;
};

uv_loop_t *source_loop(struct engine *engine)
{
    return &engine->loop;
}

const struct engine_config *source_config(const struct engine *engine)
{
    return engine->config;
}

struct store *source_store(struct engine *engine)
{
    return engine->store;
}

const struct habits *source_habits(const struct engine *engine)
{
    return &engine->history.habits;
}

struct origin *source_origin(struct engine *engine)
{
    return engine->origin;
}

struct list *source_requests(struct engine *engine)
{
    return &engine->dispatcher.requests;
}

char *source_root(const struct engine *engine)
{
    return url_as_folder(engine->config->address.url);
}

char *source_url(const struct engine *engine, const char *path, bool folder)
{
    if (engine->tree.single_file && !*path && !folder)
        return text_copy(engine->config->address.url);
    char *url = source_root(engine), *copy = text_copy(path), *rest = copy;

    while (rest && *rest) {
        const char *name = strsep(&rest, "/");
        char *below = url_child(url, name, rest || folder);

        free(url);
        url = below;
    }
    free(copy);
    return url;
}

char *source_path(const struct engine *engine, const char *url)
{
    const char *root = engine->config->address.url;
    char *path = url_decode(url + MIN(strlen(root) + !url_is_folder(root), strlen(url)));

    if (text_ends_with(path, "/"))
        path[strlen(path) - 1] = '\0';
    return path;
}

uint64_t source_key(const struct engine *engine, const char *url)
{
    char *name = engine_saved_name(engine, url);
    uint64_t key = hash_text(name, 0);

    free(name);
    return key;
}

bool source_cache_is_private(struct engine *engine)
{
    return engine->dispatcher.private || access_is_private(engine->access);
}

const struct object *source_object(const struct engine *engine, uint64_t key)
{
    return cache_find(&engine->cache, key);
}

bool source_is_read(const struct object *object)
{
    return object && object->opened && !list_is_empty(&object->opened->handles);
}

bool source_is_pinned(const struct engine *engine, const char *url)
{
    char *name = engine_saved_name(engine, url);
    bool pinned = pins_cover(&engine->pins, name) != NULL;

    free(name);
    return pinned;
}

enum opinion source_has_block(const struct object *object, uint64_t block)
{
    const struct open_object *opened = object->opened;
    bool has = object->summary.cached == object->summary.size;

    if (block >= block_count(object->summary.size))
        return OPINION_NO;
    if (opened && opened->blocks)
        has = blockfile_place(opened->blocks, block) != BLOCK_ABSENT;
    else if (object->stream)
        has = stream_state(object->stream, block) >= BLOCK_IO;
    else if (!has)
        return OPINION_NONE;
    return has ? OPINION_YES : OPINION_NO;
}

uint64_t source_charge(struct engine *engine, uint64_t size)
{
    return cache_full_charge(engine, size) + block_count(size) * CACHE_INDEX_BYTES_PER_BLOCK / 4;
}

uint64_t source_capacity(struct engine *engine)
{
    return excess(cache_room_for_pins(engine), RESERVE);
}

uint64_t source_free_room(struct engine *engine)
{
    const struct budget *budget = store_budget(engine->store);

    return excess(budget->limit, budget_total(budget) + RESERVE);
}

void source_evict(struct engine *engine, uint64_t key)
{
    struct object *object = cache_find(&engine->cache, key);

    if (object)
        cache_evict(engine, object);
}

void source_outdate(struct engine *engine, uint64_t key)
{
    struct object *object = cache_find(&engine->cache, key);
    struct open_object *opened = object ? object->opened : NULL;

    if (opened && opened->phase == OPEN_OBJECT_UNBOUND)
        return;
    if (object && object->summary.pinned)
        pin_refresh_hasten(engine);
    if (opened) {
        open_object_fail(open_object_hold(opened), OPEN_OBJECT_OUTDATED, NULL);
        open_object_release(opened);
    } else if (object) {
        cache_supersede(engine, object);
        if (!cache_owns(&engine->cache, object))
            cache_destroy(engine, object);
    }
}

void source_keep(struct engine *engine, uint64_t key, bool keep)
{
    struct object *object = cache_find(&engine->cache, key);

    if (object)
        cache_keep(engine, object, keep);
}

static void on_fetched(void *owner, struct warmup *warmup, int result, const struct error *error)
{
    struct fetch_errand errand = *(struct fetch_errand *)owner;

    (void)warmup;
    if (result < 0)
        log_debug("cannot fetch a replica: %s", error->text);
    free(owner);
    errand.done(errand.context);
}

bool source_fetch(struct engine *engine, const char *path, void (*done)(void *context),
                  void *context)
{
    if (engine->waiters.closing)
        return false;
    struct fetch_errand *errand = memory_new(struct fetch_errand);
    char **paths = memory_new(char *);

    *errand = (struct fetch_errand){done, context};
    *paths = text_copy(path);
    warmup_start(engine, WARMUP_FETCH, paths, 1, on_fetched, errand);
    return true;
}

void source_find_objects(struct engine *engine, store_found_fn *found, void *owner)
{
    char *name = pins_name(engine, "");

    store_find_objects(engine->store, name, found, owner);
    free(name);
}

struct version found_object_version(const struct found_object *found)
{
    return version_decode((int64_t)found->summary.size, found->modified, found->trusted,
                          found->etag);
}

static void on_listing(void *owner, const struct buffer *body, enum listing_rank rank)
{
    struct listing_errand *errand = owner;
    struct listing_codec_header header = {0};
    struct entries *entries = listing_codec_decode(body, NULL, &header);
    struct listing listing = {0};
    double age = ((double)clock_wall_ms() - (double)header.fetched_at) / 1000;

    (void)rank;
    listing.entries = memory_zeroed(entries ? entries->count + 1 : 1, sizeof(*listing.entries));
    for (size_t i = 0; entries && i < entries->count; i++) {
        struct node *node = entries->nodes[i];

        listing.entries[listing.count++] = (struct listing_entry){
            node->name, (enum entry_kind)node->attributes.kind,
            node->attributes.kind == ENTRY_FILE ? node->attributes.size : LISTING_UNKNOWN_SIZE,
            node->attributes.mtime, 1};
    }
    errand->loaded(errand->owner, entries ? &listing : NULL, fabs(age));
    free(listing.entries);
    entries_release(entries);
    free(errand);
}

void source_load_listing(struct engine *engine, const char *url, source_listing_fn *loaded,
                         void *owner)
{
    struct listing_errand *errand = memory_new(struct listing_errand);
    char *name = engine_saved_name(engine, url);

    *errand = (struct listing_errand){loaded, owner};
    folder_save_all(&engine->tree);
    store_load_listing(engine->store, name, on_listing, errand);
    free(name);
}

void source_doubt_tree(struct engine *engine)
{
    engine->dispatcher.doubted_at = clock_wall_ms();
}

static void run_renewal(struct waiter *waiter)
{
    struct engine *engine = container_of(waiter, struct engine, dispatcher.renewer);
    struct dispatcher *dispatcher = &engine->dispatcher;
    struct error error;
    int result = engine->waiters.closing
                     ? -ESHUTDOWN
                     : tree_walk_run(engine, waiter, &dispatcher->renewal, &error);

    if (result == -EINPROGRESS)
        return;
    for (size_t i = 0; result == 0 && i < dispatcher->renewal.folders.count; i++)
        if (dispatcher->renewal.folders.nodes[i]->folder)
            folder_note_cached(dispatcher->renewal.folders.nodes[i]);
    tree_walk_clear(engine, &dispatcher->renewal);
    dispatcher->renewing = false;
    pin_refresh_restart(engine);
    if (dispatcher->renew_again)
        source_renew_tree(engine);
}

void source_renew_tree(struct engine *engine)
{
    struct dispatcher *dispatcher = &engine->dispatcher;

    source_doubt_tree(engine);
    dispatcher->renew_again = dispatcher->renewing;
    if (dispatcher->renewing || engine->waiters.closing)
        return;
    dispatcher->renewing = true;
    dispatcher->renewal = (struct tree_walk){
        .paths = memory_new(char *), .path_count = 1, .deep = true, .lenient = true};
    dispatcher->renewal.paths[0] = text_copy("");
    dispatcher->renewer = (struct waiter){0};
    engine_post(engine, &dispatcher->renewer, run_renewal);
}

void source_set_strict(struct engine *engine, bool strict)
{
    engine->dispatcher.strict = strict;
}

static void on_logged(void *owner, int result)
{
    struct engine *engine = owner;

    if (result < 0)
        dispatcher_notice(engine, &(struct event){.kind = EVENT_UNLOGGED});
    engine->dispatcher.logs_ended++;
    waiter_wake_all(&engine->dispatcher.log_waiters, 0);
}

void source_log_access(struct engine *engine, struct buffer *record)
{
    engine->dispatcher.logs_begun++;
    store_append_sidecar(engine->store, SIDECAR_TENTATIVE, record, on_logged, engine);
}
