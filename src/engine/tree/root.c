/* Finds out at start what the mounted URL is. */
#include "base/log.h"
#include "base/text.h"
#include "engine/tree/folder.h"
#include "engine/tree/tree.h"

#include <errno.h>
#include <stdlib.h>

/* The outcome of one request, which is waited for by turning the loop. */
struct outcome {
    uv_loop_t *loop;
    bool done;
    int result;
    struct error error;
    struct upstream_answer found;
    struct listing listing;
};

static void on_done(void *owner, int result, const struct upstream_answer *answer)
{
    struct outcome *outcome = owner;

    outcome->done = true;
    outcome->result = result;
    error_format(&outcome->error, "%s", answer->cause);
    outcome->found = *answer;
    if (result == 0 && answer->listing) {
        outcome->listing = *answer->listing;
        *answer->listing = (struct listing){0};
    }
    uv_stop(outcome->loop);
}

/* Only servers are asked, because the other sources have not started yet. */
static int ask(struct tree *tree, enum upstream_kind kind, const char *url, struct outcome *outcome)
{
    enum listing_detail known = folder_detail(tree->root->folder);

    *outcome = (struct outcome){.loop = &tree->core->loop};
    upstream_ask(tree->upstream, url,
                 &(struct upstream_request){kind, .known = known, .direct = true,
                                            .hasty = kind == UPSTREAM_REACH, .hurried = true},
                 on_done, outcome);
    while (!outcome->done)
        uv_run(outcome->loop, UV_RUN_ONCE);
    return outcome->result;
}

static void note_unreachable(struct tree *tree, enum health_state state, const char *url,
                             const char *cause, const char *remedy)
{
    if (!tree->core->config->offline)
        log_warning("%s: %s; %s", url, cause, remedy);
    /* A distant server may just have been too slow for the brief try. */
    upstream_for_each(source, tree->upstream) {
        if (source->operations->is_server) {
            health_note_failure(source, state);
            health_note_hope(source);
        }
    }
}

static void set_kind(struct tree *tree, bool single_file)
{
    if (tree->core->names.root_url && tree->core->names.single_file == single_file)
        return;
    folder_unload(tree->root);
    free(tree->core->names.root_url);
    tree->core->names.single_file = single_file;
    tree->core->names.root_url =
        single_file ? text_copy(tree->core->config->address.url) : names_root_folder(tree->core);
}

static bool load_saved(struct tree *tree, bool single_file)
{
    set_kind(tree, single_file);
    folder_load(tree, tree->root);
    store_flush(tree->core->store);
    return tree->root->folder->entries != NULL;
}

/* Whether the saved root may stand. A refusal gets a closer look, which names the cause. */
static bool confirm_saved(struct tree *tree)
{
    const char *url = tree->core->names.root_url;
    struct outcome outcome;
    int result = ask(tree, UPSTREAM_REACH, url, &outcome);

    /* A wrong certificate may be a login page's, or the fault of a clock that is not set yet. */
    if (result != -EHOSTUNREACH && result != -EKEYREJECTED)
        return result == 0 && !outcome.found.folder;
    note_unreachable(tree, HEALTH_DOWN, url, outcome.error.text, "serving what is cached");
    return true;
}

static int try_folder(struct tree *tree, struct error *error)
{
    char *url = names_root_folder(tree->core);
    struct outcome outcome;
    int result = ask(tree, UPSTREAM_LIST, url, &outcome);

    if (result == 0 && outcome.listing.elsewhere && !outcome.listing.count)
        result = error_set(&outcome.error, -EXDEV, FOLDER_LINKS_ELSEWHERE);
    if (result == 0) {
        set_kind(tree, false);
        folder_install(tree, tree->root, &outcome.listing, 0);
    }
    *error = outcome.error;
    listing_clear(&outcome.listing);
    free(url);
    return result;
}

/* Most servers redirect a folder to its slash; some list it as it is, and some only by WebDAV. */
static int try_either(struct tree *tree, struct error *error)
{
    const char *url = tree->core->config->address.url;
    struct outcome outcome;
    int result = ask(tree, UPSTREAM_DESCRIBE, url, &outcome);

    if (result == 0 && outcome.found.folder)
        return try_folder(tree, error);
    bool refused = result == -EACCES || result == -ENOENT || result == -EPROTO;
    if (refused || (result == 0 && outcome.found.page && !url_names_page(url))) {
        int as_folder = try_folder(tree, error);

        /* These say more about the URL than its refusal as a file does. */
        if (as_folder == 0 || as_folder == -EXDEV ||
            (refused && (as_folder == -EACCES || as_folder == -EHOSTUNREACH)))
            return as_folder;
    }
    *error = outcome.error;
    if (result == 0) {
        set_kind(tree, true);
        folder_install_file(tree, &outcome.found.version);
    }
    return result;
}

/* In a bucket, a folder hides a file of its name. An object may be open to those who may not list.
 */
static int try_folder_first(struct tree *tree, struct error *error)
{
    int result = try_folder(tree, error);
    struct error unused;

    return (result == -ENOENT || result == -EACCES) && try_either(tree, &unused) == 0 ? 0 : result;
}

int root_discover(struct tree *tree, struct error *error)
{
    const struct address *address = &tree->core->config->address;
    const char *url = address->url;
    bool saved = load_saved(tree, false) || (!url_is_folder(url) && load_saved(tree, true));
    const struct source *discoverer = upstream_discoverer(tree->upstream);

    if (discoverer) {
        set_kind(tree, false);
        int found = discoverer->operations->discover(discoverer->state, error);

        if (found != -EHOSTUNREACH || !(saved || tree->upstream->defines_tree))
            return found;
        note_unreachable(tree, HEALTH_DOWN, url, "no manifest can be had",
                         "serving what is cached");
        return 0;
    }
    if (tree->upstream->defines_tree) {
        set_kind(tree, false);
        return 0;
    }
    if (saved && confirm_saved(tree))
        return 0;
    int result = url_is_folder(url) ? try_folder(tree, error)
                 : address->bucket  ? try_folder_first(tree, error)
                                    : try_either(tree, error);
    if (result == -EHOSTUNREACH && saved) {
        note_unreachable(tree, HEALTH_SILENT, url, error->text, "serving what is cached");
        return 0;
    }
    if (result == -EHOSTUNREACH && upstream_has_stand_in(tree->upstream)) {
        note_unreachable(tree, HEALTH_SILENT, url, error->text, "serving what other sources have");
        set_kind(tree, false);
        return 0;
    }
    return result < 0 ? error_set(error, result, "%s: %s%s", address_shown(address), error->text,
                                  saved ? " (-o offline serves what is cached)" : "")
                      : 0;
}
