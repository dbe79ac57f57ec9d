#include "sources/bucket_walk.h"

#include "base/clock.h"
#include "base/map.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/upstream/answer.h"
#include "origin/listing/key_folder.h"
#include "origin/s3/bucket_list.h"
#include "store/hash.h"

#include <string.h>

/* A walk starts with a credit of so many pages, and a program waits for no more than that. */
enum { FIRST_PAGES = 8, MOST_WALKS = 8, IDLE_MS = 10000 };

struct flat_folder {
    struct flat_folder *parent; /* while keys of it may still come */
    char *path;                 /* decoded, below the walk's top, and with its slash */
    struct key_folder keys;
    int64_t listed_at;
};

struct waiting {
    struct list link;
    struct upstream_request *request;
    char *path; /* as a flat_folder's */
    uint64_t since_page;
};

struct bucket_walk {
    struct list link;
    struct bucket_walks *walks;
    uv_timer_t idle;
    char *path, *url;
    bool whole;
    int64_t began_at;             /* when the first page was asked for, or 0 */
    uint64_t pages, credit, held; /* the last counts the entries in memory */
    struct request *http;
    struct bucket_page last; /* only its `next` */
    char *last_key;          /* below the top, or NULL */
    bool ended;
    struct flat_folder *open; /* the innermost that `last_key` is in */
    struct map complete;      /* by the hash of their path, until each is taken */
    struct list waiting;
    struct list due; /* those being answered, each of which may take any other away */
};

static struct bucket_walk *walk_of(struct list *link)
{
    return container_of(link, struct bucket_walk, link);
}

static struct waiting *waiting_of(struct list *link)
{
    return container_of(link, struct waiting, link);
}

static void free_folder(struct bucket_walk *walk, struct flat_folder *folder)
{
    walk->held -= folder->keys.listing.count;
    listing_clear(&folder->keys.listing);
    free(folder->path);
    free(folder);
}

static struct upstream_request *stop_waiting(struct waiting *waiting)
{
    struct upstream_request *request = waiting->request;

    list_remove(&waiting->link);
    free(waiting->path);
    free(waiting);
    return request;
}

static void on_closed(uv_handle_t *idle)
{
    struct bucket_walk *walk = idle->data;
    size_t cursor = 0;

    for (struct flat_folder *folder; (folder = walk->open);) {
        walk->open = folder->parent;
        free_folder(walk, folder);
    }
    for (struct flat_folder *folder; (folder = map_next(&walk->complete, &cursor));)
        free_folder(walk, folder);
    map_clear(&walk->complete);
    bucket_page_clear(&walk->last);
    free(walk->last_key);
    free(walk->path);
    free(walk->url);
    free(walk);
}

/* Its memory lasts until the loop turns. */
static void end_walk(struct bucket_walk *walk)
{
    list_remove(&walk->link);
    if (walk->http)
        request_cancel(walk->http);
    walk->http = NULL;
    for (struct list *link; (link = list_pop(&walk->waiting));)
        walk->walks->hand_back(stop_waiting(waiting_of(link)));
    uv_close((uv_handle_t *)&walk->idle, on_closed);
}

static void on_idle(uv_timer_t *idle)
{
    struct bucket_walk *walk = idle->data;

    if (!walk->http)
        end_walk(walk);
}

static void open_folder(struct bucket_walk *walk, const char *key, size_t length)
{
    struct flat_folder *folder = memory_new(struct flat_folder);

    *folder = (struct flat_folder){walk->open, text_format("%.*s", (int)length, key),
                                   .listed_at = clock_wall_ms()};
    walk->open = folder;
}

static void close_folder(struct bucket_walk *walk)
{
    struct flat_folder *folder = walk->open;
    uint64_t hash = hash_text(folder->path, 0);

    walk->open = folder->parent;
    if (map_get(&walk->complete, hash))
        free_folder(walk, folder);
    else
        map_put(&walk->complete, hash, folder);
}

static void add_key(struct bucket_walk *walk, const struct bucket_key *key, size_t top)
{
    const char *path = key->key.bytes + top;

    if (!walk->open)
        open_folder(walk, path, 0);
    while (walk->open->parent && !text_starts_with(path, walk->open->path))
        close_folder(walk);
    for (size_t below = 1; below;) {
        struct listing *listing = &walk->open->keys.listing;

        walk->held -= listing->count;
        below = key_folder_add(&walk->open->keys, key, top + strlen(walk->open->path));
        walk->held += listing->count;
        if (below)
            open_folder(walk, path, below - top);
    }
    free(walk->last_key);
    walk->last_key = text_copy(path);
}

static bool has_passed(const struct bucket_walk *walk, const char *path)
{
    return walk->ended || (walk->last_key && strncmp(walk->last_key, path, strlen(path)) > 0);
}

/* A folder is given once. Whoever asks again wants something newer. Returns whether it was there.
 */
static bool give(struct bucket_walk *walk, struct upstream_request *request, const char *path)
{
    struct flat_folder *folder = map_get(&walk->complete, hash_text(path, 0));
    struct listing listing;

    if (!folder || strcmp(folder->path, path) != 0 ||
        (!request->since && freshness_left(walk->walks->core, folder->listed_at) == 0 &&
         clock_seconds_since(folder->listed_at) > 1))
        return false;
    double age = clock_seconds_since(folder->listed_at);

    uv_timer_again(&walk->idle);
    map_remove(&walk->complete, hash_text(path, 0));
    walk->held -= folder->keys.listing.count;
    key_folder_finish(&folder->keys, request->path + 1, &listing);
    free_folder(walk, folder);
    answer_end(request, 0, &(struct upstream_answer){.listing = &listing, .age = age, .kept = true},
               NULL);
    listing_clear(&listing);
    return true;
}

static void on_page(void *owner, int result, const struct bucket_page *page, size_t prefix_length);

static void ask_for_page(struct bucket_walk *walk)
{
    walk->began_at = walk->began_at ? walk->began_at : clock_wall_ms();
    walk->credit--;
    walk->http = bucket_list_flat(walk->walks->origin, walk->url, walk->pages ? &walk->last : NULL,
                                  on_page, walk);
    request_bypass_proxies(walk->http);
    request_hurry(walk->http);
}

/* Returns false if the walk cannot go on. */
static bool take_page(struct bucket_walk *walk, const struct bucket_page *page, size_t top)
{
    const char *before = walk->last_key;

    for (size_t i = 0; i < page->count; before = page->keys[i++].key.bytes + top)
        walk->walks->unordered |= before && strcmp(before, page->keys[i].key.bytes + top) > 0;
    /* Pages that bring nothing new might go on for ever. */
    bool stuck = page->next_name &&
                 (!page->count || (walk->last_key && strcmp(before, walk->last_key) == 0));

    walk->credit = stuck ? MIN(walk->credit, FIRST_PAGES) : walk->credit;
    if (walk->walks->unordered)
        return false;
    for (size_t i = 0; i < page->count; i++)
        add_key(walk, &page->keys[i], top);
    walk->pages++;
    walk->ended = !page->next_name;
    while (walk->ended && walk->open)
        close_folder(walk);
    bucket_page_clear(&walk->last);
    walk->last.next_name = page->next_name;
    buffer_append(&walk->last.next, page->next.length ? page->next.bytes : "", page->next.length);
    return walk->held <= LISTING_MAX_ENTRIES;
}

static bool waits_on(const struct bucket_walk *walk, const struct waiting *waiting)
{
    return !has_passed(walk, waiting->path) && (walk->credit || walk->http) &&
           !(waiting->request->hurried && !waiting->request->since &&
             walk->pages >= waiting->since_page + FIRST_PAGES);
}

static void on_page(void *owner, int result, const struct bucket_page *page, size_t prefix_length)
{
    struct bucket_walk *walk = owner;

    walk->http = NULL;
    if (result < 0 || !take_page(walk, page, prefix_length)) {
        end_walk(walk);
        return;
    }
    uv_timer_again(&walk->idle);
    list_for_each(link, &walk->waiting) {
        if (!waits_on(walk, waiting_of(link))) {
            list_remove(link);
            list_append(&walk->due, link);
        }
    }
    for (struct list *link; (link = list_pop(&walk->due));) {
        char *path = text_copy(waiting_of(link)->path);
        struct upstream_request *request = stop_waiting(waiting_of(link));

        if (!give(walk, request, path))
            walk->walks->hand_back(request);
        free(path);
    }
    if (!list_is_empty(&walk->waiting) && !walk->http)
        ask_for_page(walk);
}

/* The walk that holds the path, and has nothing older than `since`; or NULL. */
static struct bucket_walk *find_walk(struct bucket_walks *walks, const char *path, int64_t since)
{
    list_for_each(link, &walks->walks)
        if (text_starts_with(path, walk_of(link)->path) &&
            (!walk_of(link)->began_at || walk_of(link)->began_at >= since))
            return walk_of(link);
    return NULL;
}

void bucket_walks_expect(struct bucket_walks *walks, const char *path, const char *url, bool whole)
{
    struct bucket_walk *walk = find_walk(walks, path, whole ? clock_wall_ms() : 0);

    if (walks->unordered || (walk && (walk->whole || !whole)))
        return;
    if (list_length(&walks->walks) == MOST_WALKS)
        end_walk(walk_of(walks->walks.previous));
    walk = memory_new(struct bucket_walk);
    *walk = (struct bucket_walk){.walks = walks,
                                 .path = text_copy(path),
                                 .url = text_copy(url),
                                 .whole = whole,
                                 .credit = whole ? UINT32_MAX : FIRST_PAGES};
    list_init(&walk->waiting);
    list_init(&walk->due);
    list_append(walks->walks.next, &walk->link);
    uv_timer_init(&walks->core->loop, &walk->idle);
    walk->idle.data = walk;
    uv_timer_start(&walk->idle, on_idle, IDLE_MS, IDLE_MS);
}

bool bucket_walks_take(struct bucket_walks *walks, struct upstream_request *request)
{
    struct bucket_walk *walk = find_walk(walks, request->path, request->since);

    /* The top would have to wait for the last page. */
    if (!walk || (!walk->whole && strcmp(request->path, walk->path) == 0))
        return false;
    char *path = url_decode(request->path + strlen(walk->path));

    walk->credit++;
    if (has_passed(walk, path)) {
        bool given = give(walk, request, path);

        free(path);
        return given;
    }
    struct waiting *waiting = memory_new(struct waiting);

    *waiting = (struct waiting){.request = request, .path = path, .since_page = walk->pages};
    list_append(&walk->waiting, &waiting->link);
    if (!walk->http)
        ask_for_page(walk);
    return true;
}

static void forget_in(struct list *list, const struct upstream_request *request)
{
    list_for_each(link, list)
        if (waiting_of(link)->request == request)
            stop_waiting(waiting_of(link));
}

void bucket_walks_forget(struct bucket_walks *walks, const struct upstream_request *request)
{
    list_for_each(link, &walks->walks) {
        forget_in(&walk_of(link)->waiting, request);
        forget_in(&walk_of(link)->due, request);
    }
}

void bucket_walks_close(struct bucket_walks *walks)
{
    list_for_each(link, &walks->walks)
        end_walk(walk_of(link));
}
