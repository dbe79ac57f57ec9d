#include "engine/control/command.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/control/inventory.h"
#include "engine/control/refresh.h"
#include "engine/control/settings.h"
#include "engine/control/status.h"
#include "engine/fetch/open_object.h"
#include "engine/pin/pin_refresh.h"
#include "engine/pin/scrub.h"
#include "engine/pin/warmup.h"

#include <errno.h>
#include <string.h>

struct command {
    const struct layers *engine;
    command_reply_fn *reply; /* NULL once cancelled */
    void *owner;
    unsigned busy;
    json_t *result;
    struct warmup *warmup;
    struct waiter waiter;
    struct tree_walk walk; /* holds the paths */
    uint64_t objects, bytes, pinned;
    json_t *rows; /* not sent yet, or NULL */
    struct inventory inventory;
    struct refresh *refresh;
    bool draws;                 /* describe: a file's map is wanted */
    struct open_object *opened; /* for that */
};

enum { ROWS_PER_LINE = 256 };

static void send_rows(struct command *command)
{
    if (command->rows && command->reply)
        command->reply(command->owner, json_pack("{s{sO}}", "progress", "rows", command->rows),
                       false);
    json_decref(command->rows);
    command->rows = NULL;
}

static void take_row(void *owner, json_t *row)
{
    struct command *command = owner;

    if (!command->rows)
        command->rows = json_array();
    json_array_append_new(command->rows, row);
    if (json_array_size(command->rows) == ROWS_PER_LINE)
        send_rows(command);
}

static void fail(struct command *command, const struct error *error)
{
    char *text = text_escaped(error->text);

    if (!command->result)
        command->result = json_pack("{ss}", "error", text);
    free(text);
}

/* Returns the command, or NULL if that was its end. */
static struct command *leave(struct command *command)
{
    if (--command->busy > 0)
        return command;
    if (!command->result)
        command->result =
            json_pack("{sIsIsI}", "files", (json_int_t)command->objects, "bytes",
                      (json_int_t)command->bytes, "pinned_files", (json_int_t)command->pinned);
    send_rows(command);
    if (command->reply)
        command->reply(command->owner, command->result, true);
    else
        json_decref(command->result);
    if (command->opened)
        open_object_release(command->opened);
    tree_walk_clear(command->engine->tree, &command->walk);
    free(command);
    return NULL;
}

static json_t *json_of_progress(struct warmup_progress progress)
{
    return json_pack("{sbsIsIsIsIsI}", "surveying", progress.walking, "files",
                     (json_int_t)progress.files, "done_files", (json_int_t)progress.done_files,
                     "bytes", (json_int_t)progress.bytes, "done_bytes",
                     (json_int_t)progress.done_bytes, "downloaded_bytes",
                     (json_int_t)progress.downloaded_bytes);
}

static void on_warmed_up(void *owner, struct warmup *warmup, int result, const struct error *error)
{
    struct command *command = owner;

    command->warmup = NULL;
    if (result < 0)
        fail(command, error);
    else
        command->result = json_of_progress(warmup_progress(warmup));
    leave(command);
}

static void start_warmup(struct command *command, enum warmup_kind kind)
{
    command->busy++;
    command->warmup = warmup_start(command->engine->pinning, kind, command->walk.paths,
                                   command->walk.path_count, on_warmed_up, command);
    command->walk = (struct tree_walk){0};
}

static void on_saved(void *owner, int result)
{
    struct error error;

    if (result < 0) {
        error_format(&error, "cannot save the pins: %s", strerror(-result));
        fail(owner, &error);
    }
    leave(owner);
}

static int check_unpin(struct command *command, const char *path, struct error *error)
{
    const struct pins *pins = &command->engine->cache->pins;
    char *name = names_saved_of_path(command->engine->core, path),
         *shown = url_decode(*path ? path : ".");
    const char *cover = pins_cover(pins, name);
    int result = 0;

    if (cover && strcmp(cover, name) != 0)
        result = error_set(error, -EINVAL,
                           "%s: pinned through a folder above it (unpin that folder)", shown);
    free(shown);
    free(name);
    return result;
}

/* With `all`, also the pins that mounts of other URLs have made in this cache. */
static void unpin(struct command *command, bool all)
{
    const struct layers *engine = command->engine;
    const struct tree_walk *walk = &command->walk;
    struct error error;

    for (size_t i = 0; i < walk->path_count && !all; i++) {
        if (check_unpin(command, walk->paths[i], &error) < 0) {
            fail(command, &error);
            return;
        }
    }
    for (size_t i = 0; i < walk->path_count; i++) {
        char *name = names_saved_of_path(engine->core, walk->paths[i]);

        command->objects += pins_remove(&engine->cache->pins, all ? NULL : name);
        free(name);
    }
    command->busy += 2;
    pins_save(&engine->cache->pins, engine->core->store, on_saved, command);
    warmup_stop_unpinned(engine->pinning);
    pin_refresh_restart(engine->pinning);
    pin_refresh_tidy(engine->pinning, NULL, on_saved, command);
}

static void on_evicted(void *owner, int result, const struct found_object *objects, size_t count)
{
    (void)result;
    (void)objects;
    (void)count;
    leave(owner);
}

static void on_victims_found(void *owner, int result, const struct found_object *objects,
                             size_t count)
{
    struct command *command = owner;
    const struct layers *engine = command->engine;
    struct error error = {"cannot read the cache's index"};

    if (result < 0)
        fail(command, &error);
    for (size_t i = 0; i < count; i++) {
        struct object *object = cache_find_again(engine->cache, &objects[i].summary);

        if (object && object->summary.pinned) {
            command->pinned++;
        } else if (object) {
            command->objects++;
            command->bytes += object->summary.cached;
            cache_evict(engine->cache, object);
        }
    }
    /* The store works in order, so the space is free when this comes back. */
    store_find_objects(engine->core->store, "", on_evicted, command);
}

static void find_below(struct command *command, const char *path, store_found_fn *found)
{
    command->busy++;
    cache_find_below(command->engine->cache, path, found, command);
}

/* While a scrub runs, a pin's cached bytes may include damaged ones. */
static void set_status(struct command *command, json_t *report)
{
    if (command->engine->pinning->scrub)
        json_object_set_new(report, "verifying_pins", json_true());
    command->result = report;
}

static void on_folder_found(void *owner, int result, const struct found_object *objects,
                            size_t count)
{
    struct command *command = owner;

    (void)result;
    for (size_t i = 0; i < count; i++)
        command->bytes += objects[i].summary.cached;
    set_status(command,
               status_of_path(command->engine, command->walk.folders.nodes[0], command->bytes));
    leave(command);
}

/* Returns -EINPROGRESS while the table of the file's blocks is being loaded for its map. */
static int describe_file(struct command *command, const struct node *node)
{
    const struct layers *engine = command->engine;
    uint64_t key = node_key(engine->tree, node);
    const struct object *fallback = cache_find_fallback(engine->cache, key);
    const struct object *object = fallback ? fallback : cache_find(engine->cache, key);

    if (command->draws && object && !command->opened) {
        char *url = node_url(engine->tree, node);

        command->opened = open_object_acquire(engine->fetcher, url, object->summary.size, fallback);
        free(url);
        if (command->opened->phase == OPEN_OBJECT_LOADING &&
            waiter_park(engine->core, &command->waiter, &command->opened->openers, WAIT_OTHER) ==
                -EINPROGRESS)
            return -EINPROGRESS;
    }
    set_status(command, status_of_path(engine, node, 0));
    if (command->draws)
        status_put_map(command->result,
                       command->opened && command->opened->phase == OPEN_OBJECT_BOUND
                           ? command->opened
                           : NULL);
    return 0;
}

static void run_describe(struct waiter *waiter)
{
    struct command *command = container_of(waiter, struct command, waiter);
    struct tree_walk *walk = &command->walk;
    struct error error;
    int result = tree_walk_run(command->engine->tree, waiter, walk, &error);

    if (result == 0 && walk->files.count)
        result = describe_file(command, walk->files.nodes[0]);
    else if (result == 0)
        find_below(command, walk->paths[0], on_folder_found);
    else if (result != -EINPROGRESS)
        fail(command, &error);
    if (result != -EINPROGRESS)
        leave(command);
}

static void run_list(struct waiter *waiter)
{
    struct command *command = container_of(waiter, struct command, waiter);
    struct error error;

    if (!command->reply)
        waiter->aborted = -ECANCELED;
    int result = inventory_run(&command->inventory, waiter, command->walk.paths[0],
                               &command->result, &error);

    if (result == -EINPROGRESS)
        return;
    if (result < 0)
        fail(command, &error);
    leave(command);
}

static void on_refreshed(void *owner, int result, uint64_t folders, const struct error *error)
{
    struct command *command = owner;

    command->refresh = NULL;
    if (result < 0)
        fail(command, error);
    else
        command->result = json_pack("{sI}", "folders", (json_int_t)folders);
    leave(command);
}

/* A scrub that is about to end is worth waiting for, since it may change the figures. */
static void describe_after_scrub(struct waiter *waiter)
{
    struct command *command = container_of(waiter, struct command, waiter);

    waiter->run = run_describe;
    if (scrub_await(command->engine->pinning, waiter, waiter_patience_brief) != -EINPROGRESS)
        run_describe(waiter);
}

/* `set` replies once a smaller cache has come down to its size. */
static void await_trim(struct waiter *waiter)
{
    struct command *command = container_of(waiter, struct command, waiter);
    struct cache *cache = command->engine->cache;

    if (!cache->compactions ||
        waiter_park(cache->core, waiter, &cache->trim_waiters, WAIT_OTHER) != -EINPROGRESS)
        leave(command);
}

static void start(struct command *command, void (*run)(struct waiter *waiter))
{
    command->busy++;
    waiter_post(command->engine->core, &command->waiter, run);
}

static int compare_paths(const void *left, const void *right)
{
    return text_compare_paths(*(char *const *)left, *(char *const *)right);
}

/* A path that repeats another, or lies below it, would be counted twice. */
static void drop_covered_paths(struct tree_walk *walk)
{
    size_t kept = 0;

    qsort(walk->paths, walk->path_count, sizeof(*walk->paths), compare_paths);
    for (size_t i = 0; i < walk->path_count; i++) {
        const char *above = kept ? walk->paths[kept - 1] : NULL;

        if (above && (!*above || names_is_within(walk->paths[i], above)))
            free(walk->paths[i]);
        else
            walk->paths[kept++] = walk->paths[i];
    }
    walk->path_count = kept;
}

static bool take_paths(struct tree_walk *walk, const json_t *paths)
{
    const json_t *path = NULL;
    size_t i = 0;

    walk->paths = memory_zeroed(json_array_size(paths), sizeof(*walk->paths));
    json_array_foreach(paths, i, path) {
        const char *text = json_string_value(path);

        if (!text || strpbrk(text, "\n\r"))
            return false;
        walk->paths[walk->path_count++] = text_copy(text);
    }
    drop_covered_paths(walk);
    return walk->path_count > 0;
}

static void dispatch(struct command *command, const char *name, const json_t *request)
{
    const char *options = json_string_value(json_object_get(request, "options"));
    bool has_paths = take_paths(&command->walk, json_object_get(request, "paths"));
    struct error error = {"a request that this version does not know"};

    if (strcmp(name, "status") == 0) {
        set_status(command, status_report(command->engine));
    } else if (strcmp(name, "set") == 0 && options) {
        if (settings_change(command->engine, options, &error) < 0)
            fail(command, &error);
        else
            start(command, await_trim);
    } else if (has_paths && strcmp(name, "describe") == 0) {
        command->draws = json_is_true(json_object_get(request, "draw"));
        start(command, describe_after_scrub);
    } else if (has_paths && strcmp(name, "list") == 0) {
        command->inventory =
            (struct inventory){command->engine, json_is_true(json_object_get(request, "recursive")),
                               .sink = {take_row, command}};
        start(command, run_list);
    } else if (has_paths && strcmp(name, "refresh") == 0) {
        command->busy++;
        command->refresh =
            refresh_start(command->engine, command->walk.paths, command->walk.path_count,
                          (struct row_sink){take_row, command}, on_refreshed);
    } else if (has_paths && (strcmp(name, "pin") == 0 || strcmp(name, "fetch") == 0)) {
        start_warmup(command, strcmp(name, "pin") == 0 ? WARMUP_PIN : WARMUP_FETCH);
    } else if (has_paths && strcmp(name, "unpin") == 0) {
        unpin(command, json_is_true(json_object_get(request, "all")));
    } else if (has_paths && strcmp(name, "evict") == 0) {
        for (size_t i = 0; i < command->walk.path_count; i++)
            find_below(command, command->walk.paths[i], on_victims_found);
    } else {
        fail(command, &error);
    }
}

struct command *command_start(const struct layers *engine, const json_t *request,
                              command_reply_fn *reply, void *owner)
{
    struct command *command = memory_new(struct command);
    const char *name = json_string_value(json_object_get(request, "command"));

    command->engine = engine;
    command->reply = reply;
    command->owner = owner;
    command->busy = 1;
    dispatch(command, name ? name : "", request);
    return leave(command);
}

json_t *command_progress(const struct command *command)
{
    return command->warmup
               ? json_pack("{so}", "progress", json_of_progress(warmup_progress(command->warmup)))
               : NULL;
}

void command_cancel(struct command *command)
{
    command->reply = NULL;
    if (command->refresh)
        refresh_stop(command->refresh);
    if (command->warmup) {
        warmup_cancel(command->warmup);
        command->warmup = NULL;
        leave(command);
    }
}
