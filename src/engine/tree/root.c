#include "engine/tree/root.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/text.h"
#include "engine/state.h"
#include "engine/tree/folder.h"

#include <errno.h>
#include <stdlib.h>

/* One request, waited for by turning the loop. */
struct errand {
    uv_loop_t *loop;
    bool done;
    int result;
    struct error error;
    struct probe_result found;
    struct listing listing;
};

static struct errand *end_errand(struct errand *errand, int result, const struct error *error)
{
    errand->done = true;
    errand->result = result;
    errand->error = *error;
    uv_stop(errand->loop);
    return errand;
}

static void on_probed(void *owner, int result, const struct probe_result *found,
                      const struct error *error)
{
    end_errand(owner, result, error)->found = *found;
}

static void on_listed(void *owner, int result, struct listing *listing, const struct error *error)
{
    struct errand *errand = end_errand(owner, result, error);

    if (result == 0) {
        errand->listing = *listing;
        *listing = (struct listing){0};
    }
}

static void on_tick(uv_timer_t *timer)
{
    uv_stop(timer->loop);
}

/* `limit_ms` of 0 leaves it to the request's own deadline. */
static int run_errand(struct engine *engine, struct errand *errand, struct request *request,
                      uint64_t limit_ms)
{
    /* The listings' timer is free: nothing is unsaved before the root is known. */
    uv_timer_t *limit = &engine->tree.save_timer;
    double asked_at = clock_seconds();

    if (engine->dispatcher.count)
        limit_ms = (uint64_t)(WAITER_PATIENCE_SECONDS * 1000);
    errand->loop = &engine->loop;
    request_hurry(request);
    request_expect_server(request);
    uv_update_time(&engine->loop);
    if (limit_ms)
        uv_timer_start(limit, on_tick, limit_ms, 0);
    while (!errand->done && (!limit_ms || uv_is_active((uv_handle_t *)limit)))
        uv_run(&engine->loop, UV_RUN_ONCE);
    uv_timer_stop(limit);
    if (errand->done && errand->result == 0)
        bandwidth_note_delay(&engine->dispatcher.origin_bandwidth, clock_seconds() - asked_at);
    if (errand->done)
        return errand->result;
    request_cancel(request);
    return error_set(&errand->error, -EHOSTUNREACH, "no answer");
}

static void set_kind(struct engine *engine, bool single_file)
{
    struct tree *tree = &engine->tree;

    if (tree->root_url && tree->single_file == single_file)
        return;
    folder_unload(tree->root);
    free(tree->root_url);
    tree->single_file = single_file;
    tree->root_url = single_file ? text_copy(engine->config->address.url) : source_root(engine);
}

static bool load_saved(struct engine *engine, bool single_file)
{
    set_kind(engine, single_file);
    folder_load(engine, engine->tree.root);
    store_flush(engine->store);
    return engine->tree.root->folder->entries != NULL;
}

/* Whether the saved root may stand. A refusal gets a closer look, which names the cause. */
static bool confirm_saved(struct engine *engine)
{
    const char *url = engine->tree.root_url;
    struct errand errand = {0};
    int result = run_errand(engine, &errand, probe_reach(engine->origin, url, on_probed, &errand),
                            (uint64_t)(WAITER_PATIENCE_SECONDS * 1000));

    if (result != -EHOSTUNREACH)
        return result == 0 && !errand.found.folder;
    if (!engine->config->offline)
        log_warning("%s: %s; serving what is cached", url, errand.error.text);
    waiters_give_up(engine);
    origin_mark_down(engine->origin);
    return true;
}

static int try_folder(struct engine *engine, struct error *error)
{
    char *url = source_root(engine);
    struct errand errand = {0};
    int result = run_errand(
        engine, &errand,
        list_start(engine->origin, url, &engine->tree.webdav, NULL, on_listed, &errand), 0);

    if (result == 0) {
        set_kind(engine, false);
        folder_install(engine, engine->tree.root, &errand.listing, 0);
    }
    *error = errand.error;
    listing_clear(&errand.listing);
    free(url);
    return result;
}

/* Most servers redirect a folder to its slash; some list it as it is, and some only by WebDAV. */
static int try_either(struct engine *engine, struct error *error)
{
    const char *url = engine->config->address.url;
    struct errand errand = {0};
    int result =
        run_errand(engine, &errand, probe_start(engine->origin, url, NULL, on_probed, &errand), 0);

    if (result == 0 && errand.found.folder)
        return try_folder(engine, error);
    bool refused = result == -EACCES || result == -ENOENT || result == -EPROTO;
    if (refused || (result == 0 && errand.found.page && !url_names_page(url)))
        if (try_folder(engine, error) == 0)
            return 0;
    *error = errand.error;
    if (result == 0) {
        set_kind(engine, true);
        folder_install_file(engine, &errand.found.version);
    }
    return result;
}

int root_discover(struct engine *engine, struct error *error)
{
    const char *url = engine->config->address.url;
    bool saved = load_saved(engine, false) || (!url_is_folder(url) && load_saved(engine, true));

    if (engine->dispatcher.defines_tree) {
        set_kind(engine, false);
        return 0;
    }
    if (saved && confirm_saved(engine))
        return 0;
    int result = url_is_folder(url) ? try_folder(engine, error) : try_either(engine, error);
    if (result == -EHOSTUNREACH && engine->dispatcher.count) {
        if (!engine->config->offline)
            log_warning("%s: %s; serving what peers have", url, error->text);
        source_note_origin_silent(engine);
        set_kind(engine, false);
        return 0;
    }
    return result < 0 ? error_set(error, result, "%s: %s%s", url, error->text,
                                  saved ? " (-o offline serves what is cached)" : "")
                      : 0;
}
