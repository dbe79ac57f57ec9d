#include "engine/control/refresh.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/report.h"
#include "base/text.h"
#include "engine/fetch/open_object.h"
#include "engine/pin/pin_refresh.h"
#include "engine/tree/attribute_fetch.h"
#include "engine/tree/folder.h"
#include "engine/tree/invalidation.h"
#include "engine/tree/known_walk.h"
#include "engine/tree/tree.h"

#include <errno.h>
#include <string.h>

/* A folder to list, or a file to ask about. */
struct question {
    struct waiter waiter;
    struct list link;
    struct refresh *refresh;
    struct node *node;          /* a folder is remembered, and a file held */
    struct entries *before;     /* a folder's, or NULL */
    bool whole;                 /* all of its files are meant */
    struct open_object *opened; /* a file's */
    bool asked;
    char *missed; /* the name below `node`, a folder, that a path has and its listing lacked */
};

struct refresh {
    const struct layers *engine;
    struct row_sink sink;
    refresh_done_fn *done;
    char *const *paths;
    size_t path, path_count;
    int64_t since;

    struct waiter waiter;
    struct known_walk walk;
    size_t top;
    struct list queued, answered, named; /* the last are files that wait for their folders */
    struct map folders;                  /* their questions, by the node's address */
    unsigned running;
    bool stopped, launching, changed;
    struct invalidation invalidation;
    int result; /* the first failure */
    struct error error;
};

static struct question *question_of(struct list *link)
{
    return container_of(link, struct question, link);
}

static void fail(struct refresh *refresh, const struct node *node, int result)
{
    char *path = node_path(node, false);

    if (refresh->result == 0)
        refresh->result = error_set(&refresh->error, result, "%s: %s", *path ? path : ".",
                                    tree_walk_explain(refresh->engine->tree, result));
    /* Any other question would fail the same way. */
    refresh->stopped |=
        result == -ESHUTDOWN || upstream_health(refresh->engine->upstream) == HEALTH_DOWN;
    free(path);
}

static void tell(struct refresh *refresh, const char *change, struct node *node)
{
    json_t *row = json_object();
    char *path = node_path(node, false);

    report_text(row, "change", change);
    report_text(row, "path", path);
    report_text(row, "type", node->attributes.kind == ENTRY_FOLDER ? "folder" : "file");
    refresh->sink.take(refresh->sink.owner, row);
    refresh->changed = true;
    invalidation_add(&refresh->invalidation, node->parent, node->name);
    free(path);
}

static struct question *add_question(struct refresh *refresh, struct list *list, struct node *node)
{
    struct question *question = memory_new(struct question);

    *question = (struct question){.waiter.unhurried = true, .refresh = refresh, .node = node};
    list_append(list, &question->link);
    return question;
}

/* A copy, since a folder's own entries change in place. NULL if it has never been listed. */
static struct entries *names_now_in(const struct folder *folder)
{
    struct entries *copy = folder->entries ? entries_create(folder->entries->count) : NULL;

    for (size_t i = 0; copy && i < folder->entries->count; i++)
        if (!folder->entries->nodes[i]->gone)
            copy->nodes[copy->count++] = node_hold(folder->entries->nodes[i]);
    return copy;
}

static void add_folder(struct refresh *refresh, struct node *node, bool whole)
{
    struct question *question = map_get(&refresh->folders, (uintptr_t)node);

    if (!question) {
        question = add_question(refresh, &refresh->queued, node);
        map_put(&refresh->folders, (uintptr_t)node, question);
        tree_remember(refresh->engine->tree, node);
        question->before = names_now_in(node->folder);
    }
    question->whole |= whole;
}

/* For a folder above those that are asked about. */
static void keep_loaded(struct refresh *refresh, struct node *node)
{
    if (map_get(&refresh->folders, (uintptr_t)node))
        return;
    add_question(refresh, &refresh->answered, node);
    tree_remember(refresh->engine->tree, node);
}

static bool is_listed(struct node *const *place)
{
    return place && !(*place)->gone;
}

static void compare(struct refresh *refresh, const struct question *question)
{
    struct entries *before = question->before, *after = question->node->folder->entries;

    for (size_t i = 0; before && i < before->count; i++)
        if (!is_listed(entries_find(after, before->nodes[i]->name)))
            tell(refresh, "removed", before->nodes[i]);
    for (size_t i = 0; i < after->count; i++) {
        struct node *node = after->nodes[i], **old = entries_find(before, node->name);

        if (node->gone)
            continue;
        if (before && (!old || *old != node))
            tell(refresh, old ? "changed" : "added", node);
        else if (question->whole && node->attributes.kind == ENTRY_FILE)
            add_question(refresh, &refresh->queued, node_hold(node));
        /* The kernel may remember the name's absence from before an earlier listing. */
        if (node->lookups <= (map_get(&refresh->folders, (uintptr_t)node) != NULL))
            invalidation_add(&refresh->invalidation, question->node, node->name);
    }
    invalidation_add(&refresh->invalidation, question->node, NULL);
}

/* A folder that has gone is reported with the listing above it, if that is asked for too. */
static void note_gone(struct refresh *refresh, struct node *node)
{
    if (map_get(&refresh->folders, (uintptr_t)node->parent))
        invalidation_add(&refresh->invalidation, node->parent, node->name);
    else
        tell(refresh, "removed", node);
}

static int ask_folder(struct question *question)
{
    struct refresh *refresh = question->refresh;
    struct waiter *waiter = &question->waiter;
    struct folder *folder = question->node->folder;

    /* A request that was under way already may have left before the change. */
    if (!question->asked && !folder->refresh && !waiter->aborted) {
        question->asked = true;
        folder_refresh(folder);
    }
    if (folder->refresh || waiter->aborted)
        return waiter_park(refresh->engine->core, waiter, &folder->waiters, WAIT_OTHER);
    if (waiter->result == -ENOENT && question->node->gone)
        note_gone(refresh, question->node);
    else if (waiter->result < 0 || !folder->entries || folder->fetched_at < refresh->since)
        return waiter->result < 0 ? waiter->result : -EHOSTUNREACH;
    else
        compare(refresh, question);
    return 0;
}

/* Checks the cached version, and returns 0 once the name shows the outcome. */
static int check_copy(struct question *question)
{
    struct core *core = question->refresh->engine->core;
    struct waiter *waiter = &question->waiter;
    struct open_object *opened = question->opened;
    struct node *node = question->node;

    if (opened->phase == OPEN_OBJECT_LOADING && !opened->failure && waiter->result == 0)
        return waiter_park(core, waiter, &opened->openers, WAIT_OTHER);
    if (!question->asked && opened->phase == OPEN_OBJECT_BOUND && !opened->failure &&
        !folder_confirms(node, opened)) {
        question->asked = true;
        open_object_check(opened, false);
        return waiter_park(core, waiter, &opened->checkers, WAIT_OTHER);
    }
    if (opened->failure == -ENOENT)
        node->gone = node->retired = true;
    else if (opened->failure == -ESTALE && !node->retired && opened->seen.size >= 0)
        attribute_fetch_learn(node, &opened->seen,
                              !node_has_moved_on(node, opened->object->summary.checked_at));
    return opened->failure ? 0 : waiter->result;
}

static int check_attributes(struct question *question)
{
    struct tree *tree = question->refresh->engine->tree;
    struct node *node = question->node;

    if (question->asked || !node_is_described(node) || attribute_fetch_freshness(tree, node) > 0)
        return question->waiter.result == -ENOENT ? 0 : question->waiter.result;
    question->asked = true;
    return attribute_fetch_await(tree, &question->waiter, node);
}

static int ask_file(struct question *question)
{
    const struct layers *engine = question->refresh->engine;
    struct node *node = question->node;
    const struct object *object = question->opened || question->asked
                                      ? NULL
                                      : cache_find(engine->cache, node_key(engine->tree, node));

    if (object) {
        char *url = node_url(engine->tree, node);

        question->opened = open_object_acquire(engine->fetcher, url, object->summary.size, false);
        free(url);
    }
    int result = question->opened ? check_copy(question) : check_attributes(question);

    if (result == 0 && node->retired)
        tell(question->refresh, node->gone ? "removed" : "changed", node);
    return result;
}

static void free_question(struct question *question)
{
    if (question->opened)
        open_object_release(question->opened);
    entries_release(question->before);
    free(question->missed);
    if (question->node->attributes.kind == ENTRY_FOLDER)
        tree_forget(question->refresh->engine->tree, question->node, 1);
    else
        node_release(question->node);
    free(question);
}

static void launch(struct refresh *refresh);

static void run_question(struct waiter *waiter)
{
    struct question *question = container_of(waiter, struct question, waiter);
    struct refresh *refresh = question->refresh;
    bool is_folder = question->node->attributes.kind == ENTRY_FOLDER;
    int64_t usual = freshness_demand(refresh->engine->core, refresh->since);
    int result = is_folder ? ask_folder(question) : ask_file(question);

    freshness_demand(refresh->engine->core, usual);
    if (result == -EINPROGRESS)
        return;
    if (result < 0)
        fail(refresh, question->node, result);
    if (is_folder)
        list_append(&refresh->answered, &question->link);
    else
        free_question(question);
    refresh->running--;
    launch(refresh);
}

static void check_found(struct refresh *refresh, const struct question *question)
{
    if (!question->missed || refresh->result < 0 ||
        is_listed(entries_find(question->node->folder->entries, question->missed)))
        return;
    char *path = node_path(question->node, false);

    refresh->result = error_set(&refresh->error, -ENOENT, "%s%s%s: %s", path, *path ? "/" : "",
                                question->missed, strerror(ENOENT));
    free(path);
}

static void on_invalidated(struct invalidation *invalidation)
{
    struct refresh *refresh = container_of(invalidation, struct refresh, invalidation);
    size_t folders = refresh->folders.count;

    list_for_each(link, &refresh->answered)
        check_found(refresh, question_of(link));
    list_splice(&refresh->answered, &refresh->queued);
    list_splice(&refresh->answered, &refresh->named);
    for (struct list *link; (link = list_pop(&refresh->answered));)
        free_question(question_of(link));
    if (refresh->changed && !refresh->engine->core->closing)
        pin_refresh_restart(refresh->engine->pinning);
    map_clear(&refresh->folders);
    refresh->done(refresh->sink.owner, refresh->result, folders, &refresh->error);
    free(refresh);
}

/* The files that were named are asked about once their folders have been, if those left them be. */
static bool queue_named(struct refresh *refresh)
{
    list_for_each(link, &refresh->named) {
        if (!question_of(link)->node->retired) {
            list_remove(link);
            list_append(&refresh->queued, link);
        }
    }
    return !list_is_empty(&refresh->queued);
}

static void launch(struct refresh *refresh)
{
    if (refresh->launching)
        return;
    refresh->launching = true;
    while (!refresh->stopped && !refresh->engine->core->closing &&
           refresh->running < 2 * upstream_slots(refresh->engine->upstream) &&
           (!list_is_empty(&refresh->queued) || (!refresh->running && queue_named(refresh)))) {
        struct question *question = question_of(list_pop(&refresh->queued));

        refresh->running++;
        question->waiter.run = run_question;
        run_question(&question->waiter);
    }
    refresh->launching = false;
    if (!refresh->running)
        invalidation_start(refresh->engine->tree, &refresh->invalidation, on_invalidated);
}

static void note_missed(struct refresh *refresh, struct node *folder, const char *rest)
{
    char *segment = text_format("%.*s", (int)strcspn(rest, "/"), rest);

    add_question(refresh, &refresh->answered, folder)->missed = url_decode(segment);
    tree_remember(refresh->engine->tree, folder);
    free(segment);
}

/* Queues the folders of one path: those known below it, or the one that would list it. */
static int gather(struct refresh *refresh, const char *path)
{
    struct tree *tree = refresh->engine->tree;
    struct known_walk *walk = &refresh->walk;
    int step = refresh->top ? 0 : known_walk_follow(tree, &refresh->waiter, walk, path);

    if (step < 0 && step != -ENOENT && step != -ENOTDIR)
        return step;
    if (!refresh->top && (step < 0 || walk->node->attributes.kind != ENTRY_FOLDER)) {
        add_folder(refresh, known_walk_frame(walk)->node, false);
        if (step == 0)
            add_question(refresh, &refresh->named, node_hold(walk->node));
        else if (step == -ENOENT)
            note_missed(refresh, walk->node, path + walk->offset);
        return 0;
    }
    if (!refresh->top) {
        known_walk_descend(tree, walk, walk->node);
        refresh->top = walk->depth;
    }
    while ((step = known_walk_step(tree, &refresh->waiter, walk, refresh->top)) >= 0 &&
           step != KNOWN_END)
        if (step == KNOWN_ENTER && (known_walk_frame(walk)->entries || walk->depth == refresh->top))
            add_folder(refresh, walk->node, true);
    return step < 0 ? step : 0;
}

static void run_gather(struct waiter *waiter)
{
    struct refresh *refresh = container_of(waiter, struct refresh, waiter);
    struct tree *tree = refresh->engine->tree;

    for (; refresh->path < refresh->path_count && !refresh->stopped; refresh->path++) {
        int result = gather(refresh, refresh->paths[refresh->path]);

        if (result == -EINPROGRESS)
            return;
        if (result < 0)
            fail(refresh, tree->root, result);
        for (size_t i = 0; i < refresh->walk.depth; i++)
            keep_loaded(refresh, refresh->walk.frames[i].node);
        known_walk_clear(tree, &refresh->walk);
        refresh->top = 0;
    }
    known_walk_clear(tree, &refresh->walk);
    launch(refresh);
}

struct refresh *refresh_start(const struct layers *engine, char *const *paths, size_t count,
                              struct row_sink sink, refresh_done_fn *done)
{
    struct refresh *refresh = memory_new(struct refresh);

    *refresh =
        (struct refresh){engine, sink, done, paths, .path_count = count, .since = clock_wall_ms()};
    list_init(&refresh->queued);
    list_init(&refresh->answered);
    list_init(&refresh->named);
    refresh->stopped = engine->core->config->offline;
    if (refresh->stopped)
        refresh->result = error_set(&refresh->error, -EHOSTUNREACH, "%s",
                                    data_plan_is_spent(engine->core)
                                        ? "data_limit is reached"
                                        : "the mount is offline (set offline=no first)");
    waiter_post(engine->core, &refresh->waiter, run_gather);
    return refresh;
}

void refresh_stop(struct refresh *refresh)
{
    refresh->stopped = true;
}
