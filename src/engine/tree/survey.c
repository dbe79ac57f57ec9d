#include "engine/tree/survey.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/state.h"
#include "engine/tree/folder.h"
#include "engine/tree/tree.h"

#include <errno.h>
#include <string.h>

const char *survey_explain(const struct engine *engine, int result)
{
    switch (-result) {
    case EHOSTUNREACH:
        return engine->config->offline ? "not cached, and the mount is offline"
                                       : "the server cannot be reached, or keeps failing";
    case ESTALE:
        return "it keeps changing on the server";
    case ENOSPC:
        return "no room in the cache, or its disk is full";
    case E2BIG:
        return "over 5,000,000 files and folders";
    case ESHUTDOWN:
        return "the mount has ended";
    default:
        return strerror(-result);
    }
}

static void append(struct node_list *list, struct node *node)
{
    list->nodes = memory_grow(list->nodes, &list->capacity, list->count + 1, sizeof(*list->nodes));
    list->nodes[list->count++] = node;
}

/* Remembering a node as the kernel would keeps a folder's listing loaded. */
static int look_up(struct engine *engine, struct waiter *waiter, struct survey *survey,
                   struct node *parent, const char *name, struct node **node)
{
    struct node_view view;
    int result = survey->held.count < SURVEY_MAX_NODES
                     ? tree_lookup(engine, waiter, parent, name, &view)
                     : -E2BIG;

    if (result == -EINPROGRESS)
        return result;
    waiter->waited = 0;
    waiter->result = 0;
    if (result == 0) {
        tree_remember(engine, view.node);
        append(&survey->held, *node = view.node);
    }
    return result;
}

static void take(struct survey *survey, struct node *node)
{
    append(node->facts.kind == ENTRY_FOLDER ? &survey->folders : &survey->files, node);
}

static int resolve(struct engine *engine, struct waiter *waiter, struct survey *survey,
                   const char *path)
{
    int result = 0;

    if (!survey->at)
        survey->at = tree_root(engine);
    while (result == 0 && path[survey->offset]) {
        size_t length = strcspn(path + survey->offset, "/");
        char *segment = text_format("%.*s", (int)length, path + survey->offset),
             *name = url_decode(segment);

        result = look_up(engine, waiter, survey, survey->at, name, &survey->at);
        if (result == 0)
            survey->offset += length + (path[survey->offset + length] == '/');
        free(name);
        free(segment);
    }
    if (result == 0) {
        append(&survey->found, survey->at);
        take(survey, survey->at);
    }
    return result;
}

static bool can_pass_over(const struct engine *engine, const struct survey *survey, int result)
{
    return survey->lenient && result != -EINPROGRESS && result != -ECANCELED &&
           result != -ESHUTDOWN && result != -E2BIG && !origin_is_down(engine->origin);
}

static void doubt(const struct engine *engine, struct survey *survey, const char *path)
{
    char *name = pins_name(engine, path);

    pins_add(&survey->doubts, name);
    free(name);
}

static void doubt_node(const struct engine *engine, struct survey *survey, const struct node *node)
{
    char *path = node_path(node, true);

    doubt(engine, survey, path);
    free(path);
}

/* A name that is listed and answers 404 may well be back. */
static void doubt_the_gone(const struct engine *engine, struct survey *survey,
                           const struct node *node)
{
    const struct roster *roster = node->folder ? node->folder->roster : NULL;

    for (size_t i = 0; roster && i < roster->count; i++)
        if (roster->nodes[i]->gone)
            doubt_node(engine, survey, roster->nodes[i]);
}

static int read_folder(struct engine *engine, struct waiter *waiter, struct survey *survey,
                       struct node *folder)
{
    enum { DOT_ENTRIES = 2 };
    struct node_view view;

    if (!survey->open) {
        int result = tree_open_folder(engine, waiter, folder, &survey->open);

        if (result < 0)
            return result;
        survey->position = DOT_ENTRIES;
    }
    for (uint64_t next = survey->position; tree_read_folder(engine, survey->open, &next, &view);
         survey->position = next) {
        struct node *node = NULL;

        /* One listing serves for all of its names, whatever the ttl. */
        waiter->waited |= WAIT_LISTING;
        int result = look_up(engine, waiter, survey, folder, view.name, &node);
        if (result == 0)
            take(survey, node);
        else if (result != -ENOENT && can_pass_over(engine, survey, result))
            doubt_node(engine, survey, folder);
        else if (result != -ENOENT)
            return result;
    }
    tree_close_folder(survey->open);
    survey->open = NULL;
    return 0;
}

/* Returns 0 if the survey can go on without the path, which it takes over. */
static int fail(struct engine *engine, struct survey *survey, int result, char *path,
                struct error *error)
{
    char *shown = url_decode(*path ? path : ".");

    error_format(error, "%s: %s", shown, survey_explain(engine, result));
    if (can_pass_over(engine, survey, result)) {
        doubt(engine, survey, path);
        result = 0;
    }
    free(shown);
    free(path);
    return result;
}

/* Whether the name that resolve() stopped at is missing from a listing that was there to read. */
static bool is_absent(const struct survey *survey, const char *path)
{
    const struct folder *folder = survey->at->folder;
    char *segment =
        text_format("%.*s", (int)strcspn(path + survey->offset, "/"), path + survey->offset);
    char *name = url_decode(segment);
    size_t at = 0;
    bool absent = survey->at->facts.kind != ENTRY_FOLDER ||
                  (folder && folder->roster && !roster_find(folder->roster, name, &at));

    free(name);
    free(segment);
    return absent;
}

int survey_run(struct engine *engine, struct waiter *waiter, struct survey *survey,
               struct error *error)
{
    for (; survey->path < survey->path_count; survey->path++) {
        const char *path = survey->paths[survey->path];
        int result = resolve(engine, waiter, survey, path);
        bool vanished =
            survey->lenient && (result == -ENOENT || result == -ENOTDIR) && is_absent(survey, path);

        if (result < 0 && !vanished &&
            (result = fail(engine, survey, result, text_copy(path), error)) < 0)
            return result;
        survey->at = NULL;
        survey->offset = 0;
    }
    for (; survey->deep && survey->folder < survey->folders.count; survey->folder++) {
        struct node *folder = survey->folders.nodes[survey->folder];
        int result = read_folder(engine, waiter, survey, folder);

        if (result < 0 && result != -ENOENT && !can_pass_over(engine, survey, result))
            return fail(engine, survey, result, node_path(folder, true), error);
        if (result < 0)
            doubt_node(engine, survey, folder);
        doubt_the_gone(engine, survey, folder);
        waiter->waited = 0;
        waiter->result = 0;
    }
    return 0;
}

void survey_clear(struct engine *engine, struct survey *survey)
{
    if (survey->open)
        tree_close_folder(survey->open);
    while (survey->held.count)
        tree_forget(engine, survey->held.nodes[--survey->held.count], 1);
    for (size_t i = 0; i < survey->path_count; i++)
        free(survey->paths[i]);
    pins_clear(&survey->doubts);
    free(survey->paths);
    free(survey->held.nodes);
    free(survey->found.nodes);
    free(survey->files.nodes);
    free(survey->folders.nodes);
    *survey = (struct survey){0};
}
