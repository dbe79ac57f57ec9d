#include "engine/tree/folder.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "engine/fetch/open_object.h"
#include "engine/tree/listing_codec.h"

#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

/* Gathers the many small changes of an `ls -l` into one write. */
enum { SAVE_DELAY_MS = 250 };

static struct folder *folder_of(struct tree *tree, struct node *node)
{
    if (!node->folder) {
        node->folder = memory_new(struct folder);
        *node->folder = (struct folder){.tree = tree, .node = node};
        list_init(&node->folder->waiters);
    }
    return node->folder;
}

static char *saved_name(const struct folder *folder)
{
    char *url = node_url(folder->tree, folder->node);
    char *name = names_saved(folder->tree->core, url);

    free(url);
    return name;
}

static void set_validator(struct folder *folder, const char *validator)
{
    free(folder->validator);
    folder->validator = *validator ? text_copy(validator) : NULL;
}

static void copy_validator(const struct folder *folder, char *out)
{
    snprintf(out, LISTING_MAX_VALIDATOR + 1, "%s", folder->validator ? folder->validator : "");
}

static void save(struct folder *folder)
{
    struct listing_header header = {folder->fetched_at, folder->node->attributes.mtime,
                                    .any_links = folder->any_links};
    struct buffer bytes = {0};
    char *name = saved_name(folder);
    bool pinned = pins_touch(&folder->tree->cache->pins, name);

    /* A listing that no pin needs any more may be evicted. Unless the store's copy of the pins
     * is renewed, that would look like damage. */
    folder->tree->cache->pins_changed |= folder->saved_as_pinned && !pinned;
    folder->saved_as_pinned = pinned;
    list_remove(&folder->unsaved_link);
    copy_validator(folder, header.validator);
    if (folder->entries)
        listing_codec_encode(&header, folder->entries, &bytes);
    store_save_listing(folder->tree->core->store, name, &bytes,
                       pinned                 ? LISTING_HOLDS_PINNED
                       : folder->holds_cached ? LISTING_HOLDS_CACHED
                                              : LISTING_PLAIN);
    free(name);
}

void folder_save_all(struct tree *tree)
{
    list_for_each(link, &tree->unsaved)
        save(container_of(link, struct folder, unsaved_link));
}

static void on_save_due(uv_timer_t *timer)
{
    folder_save_all(container_of(timer, struct tree, save_timer));
}

void folder_mark_unsaved(struct folder *folder)
{
    struct tree *tree = folder->tree;

    if (!folder->entries || list_is_linked(&folder->unsaved_link))
        return;
    list_append(&tree->unsaved, &folder->unsaved_link);
    if (!uv_is_active((uv_handle_t *)&tree->save_timer))
        uv_timer_start(&tree->save_timer, on_save_due, SAVE_DELAY_MS, 0);
}

void folder_note_cached(struct node *node)
{
    for (; node && !node->folder->holds_cached; node = node->parent) {
        node->folder->holds_cached = true;
        /* At once, so that no crash leaves a cached file with no way to it. */
        if (node->folder->entries)
            save(node->folder);
    }
}

static void on_loaded(void *owner, const struct buffer *bytes, enum listing_rank rank)
{
    struct folder *folder = owner;
    struct node *node = folder->node;
    struct listing_header header;

    folder->loading = false;
    folder->holds_cached |= rank != LISTING_PLAIN;
    folder->saved_as_pinned |= rank == LISTING_HOLDS_PINNED;
    /* The kernel may have forgotten the folder meanwhile. */
    folder->loaded = node->lookups > 0;
    if (folder->loaded && !folder->entries &&
        (folder->entries = listing_codec_decode(bytes, node, &header))) {
        bool same_links = header.any_links == (folder->tree->core->config->links == LINKS_ANY);

        folder->fetched_at = same_links ? header.fetched_at : 0;
        folder->any_links = header.any_links;
        set_validator(folder, same_links ? header.validator : "");
        if (!node->parent)
            node->attributes.mtime = header.mtime;
    }
    waiter_wake_all(&folder->waiters, 0);
    node_release(node);
}

void folder_load(struct tree *tree, struct node *node)
{
    struct folder *folder = folder_of(tree, node);
    char *name = saved_name(folder);

    folder->loading = true;
    node_hold(node);
    store_load_listing(tree->core->store, name, on_loaded, folder);
    free(name);
}

static struct attributes attributes_of(const struct listing_entry *entry, int64_t now_ms)
{
    return (struct attributes){
        .size = entry->size,
        .listed_size = entry->size,
        .mtime = entry->mtime_step ? entry->mtime : now_ms / 1000,
        .listed_mtime = entry->mtime_step ? entry->mtime : ATTRIBUTES_NO_TIME,
        .noticed_at = now_ms,
        .kind = (uint8_t)entry->kind,
        .listed_kind = (uint8_t)entry->kind,
        .executable = entry->executable,
    };
}

/* The node for an entry whose name was listed before, as `old`. */
static struct node *carry_over(struct node *old, const struct listing_entry *entry, int64_t now_ms)
{
    struct attributes attributes = attributes_of(entry, now_ms);
    struct attributes *known = &old->attributes;
    /* A folder may be somebody's working folder, so it is the same one when it comes back. */
    old->gone &= known->kind != ENTRY_FOLDER || old->retired;
    bool same_kind = !old->gone && attributes.listed_kind == known->listed_kind &&
                     attributes.executable == known->executable;

    if (same_kind && (node_has_just_fallen_back(old) ||
                      (!known->fallen_back && attributes.listed_size == known->listed_size &&
                       attributes.listed_mtime == known->listed_mtime)))
        return node_hold(old);
    if (!old->gone && known->kind == ENTRY_FOLDER &&
        (same_kind || attributes.kind == ENTRY_FOLDER)) {
        attributes.kind = ENTRY_FOLDER;
        if (attributes.listed_mtime == ATTRIBUTES_NO_TIME)
            attributes.mtime = known->mtime;
        *known = attributes;
        return node_hold(old);
    }
    /* The listing is catching up with a change that an open has already shown. */
    if (same_kind && known->modified && attributes.size == known->size && entry->mtime_step &&
        known->modified >= entry->mtime && known->modified - entry->mtime_step < entry->mtime) {
        known->fallen_back = false;
        known->listed_size = attributes.listed_size;
        known->listed_mtime = attributes.listed_mtime;
        known->noticed_at = now_ms;
        return node_hold(old);
    }
    return node_create(old->parent, entry->name, &attributes);
}

static void set_entries(struct folder *folder, struct entries *entries)
{
    for (size_t i = 0; folder->entries && i < folder->entries->count; i++) {
        struct node *old = folder->entries->nodes[i], **place = entries_find(entries, old->name);

        old->retired |= !place || *place != old;
    }
    entries_release(folder->entries);
    folder->entries = entries;
}

static bool has_same_names(const struct entries *entries, const struct listing *listing)
{
    if (entries->count != listing->count)
        return false;
    for (size_t i = 0; i < listing->count; i++)
        if (strcmp(entries->nodes[i]->name, listing->entries[i].name) != 0)
            return false;
    return true;
}

/* Programs that keep a folder's names read them again only when its mtime has moved. */
static void move_mtime(struct folder *folder, int64_t now_ms)
{
    struct node *node = folder->node;
    struct attributes *attributes = &node->attributes;

    /* The listing above has already shown the change, with the server's own time. */
    if (node->parent && attributes->listed_mtime != ATTRIBUTES_NO_TIME &&
        attributes->noticed_at > folder->fetched_at)
        return;
    attributes->mtime = MAX(now_ms / 1000, MIN(attributes->mtime, INT64_MAX - 1) + 1);
    if (node->parent)
        folder_mark_unsaved(node->parent->folder);
}

static void log_elsewhere(const struct folder *folder)
{
    char *url = node_url(folder->tree, folder->node);

    log_warning("%s: " FOLDER_LINKS_ELSEWHERE, url);
    free(url);
}

void folder_install(struct tree *tree, struct node *node, const struct listing *listing, double age)
{
    struct folder *folder = folder_of(tree, node);
    struct entries *entries = entries_create(listing->count);
    int64_t now_ms = clock_wall_ms_before(age);

    for (size_t i = 0; i < listing->count; i++) {
        const struct listing_entry *entry = &listing->entries[i];
        struct attributes attributes = attributes_of(entry, now_ms);
        struct node **old = entries_find(folder->entries, entry->name);

        entries->nodes[entries->count++] =
            old ? carry_over(*old, entry, now_ms) : node_create(node, entry->name, &attributes);
        if (listing->has_links)
            node_set_link(entries->nodes[i], entry->link);
        else if (old && *old != entries->nodes[i])
            node_set_link(entries->nodes[i], (*old)->link);
    }
    if (folder->entries && !has_same_names(folder->entries, listing))
        move_mtime(folder, now_ms);
    if (listing->elsewhere)
        log_elsewhere(folder);
    set_entries(folder, entries);
    set_validator(folder, listing->validator);
    folder->any_links = tree->core->config->links == LINKS_ANY;
    node->gone = false;
    folder->loaded = true;
    folder->fetched_at = now_ms;
    folder->borrowed_at = age > 0 ? clock_wall_ms() : 0;
    folder_mark_unsaved(folder);
}

void folder_install_file(struct tree *tree, const struct version *version)
{
    char *name = url_file_name(tree->core->names.root_url);
    struct listing_entry entry = {
        .name = name ? name : "file",
        .kind = ENTRY_FILE,
        .size = version->size,
        .mtime = version->modified,
        .mtime_step = version->modified != 0,
    };

    folder_install(tree, tree->root, &(struct listing){.entries = &entry, .count = 1}, 0);
    free(name);
}

static void on_refreshed(void *owner, int result, const struct upstream_answer *answer)
{
    struct folder *folder = owner;
    struct node *node = folder->node;

    folder->refresh = NULL;
    if (result == 0 && answer->listing && answer->listing->unchanged) {
        folder->fetched_at = clock_wall_ms();
        folder->borrowed_at = 0;
        folder_mark_unsaved(folder);
    } else if (result == 0 && answer->listing) {
        folder_install(folder->tree, node, answer->listing, answer->age);
    } else if (result == 0 && !answer->folder) {
        folder_install_file(folder->tree, &answer->version);
    } else if ((result == 0 || result == -ENOENT) && folder->tree->core->names.single_file) {
        for (size_t i = 0; folder->entries && i < folder->entries->count; i++)
            folder->entries->nodes[i]->gone = folder->entries->nodes[i]->retired = true;
        folder->fetched_at = clock_wall_ms();
        result = 0;
    } else if (result == -ENOENT && node->parent) {
        node->gone = true;
        folder->fetched_at = clock_wall_ms();
        set_entries(folder, NULL);
        list_remove(&folder->unsaved_link);
    }
    waiter_wake_all(&folder->waiters, result);
    node_release(node);
}

/* One name in common may be chance: a login page links to an index.html too. */
static bool is_familiar(void *owner, const struct listing *listing)
{
    const struct folder *folder = owner;
    size_t kept = 0;

    for (size_t i = 0; i < listing->count; i++)
        kept += entries_find(folder->entries, listing->entries[i].name) != NULL;
    return 2 * kept > folder->entries->count;
}

enum listing_detail folder_detail(const struct folder *folder)
{
    const struct entries *entries = folder->entries;
    bool some = false, all = true;

    if (!entries || !entries->count)
        return LISTING_NONE;
    for (size_t i = 0; i < entries->count; i++) {
        const struct attributes *attributes = &entries->nodes[i]->attributes;
        bool sized = attributes->listed_size != LISTING_UNKNOWN_SIZE;

        some |= sized || attributes->listed_mtime != ATTRIBUTES_NO_TIME;
        all &= sized || attributes->fallen_back || attributes->listed_kind == ENTRY_FOLDER;
    }
    return !some ? LISTING_NAMES : all ? LISTING_EXACT : LISTING_SOME;
}

/* Whether the entries are still as the server listed them. Only a whole listing brings back a name
 * that was found gone, or the size of one that has fallen back. */
static bool is_as_listed(const struct folder *folder)
{
    for (size_t i = 0; folder->entries && i < folder->entries->count; i++)
        if (folder->entries->nodes[i]->gone || folder->entries->nodes[i]->attributes.fallen_back)
            return false;
    return folder->entries && !folder->node->gone;
}

/* With `doubted`, the server's word that nothing has changed will not do. */
static void start_refresh(struct folder *folder, const struct waiter *waiter, bool doubted)
{
    struct upstream_request pattern = {
        .kind = folder->tree->core->names.single_file ? UPSTREAM_DESCRIBE : UPSTREAM_LIST,
        .cached_age = folder->entries ? clock_seconds_since(folder->fetched_at) : INFINITY,
        .familiar = folder->entries && folder->entries->count ? is_familiar : NULL,
        .known = folder_detail(folder),
    };

    if (folder->validator && !doubted && is_as_listed(folder))
        copy_validator(folder, pattern.validator);
    if (!folder->refresh)
        folder->refresh = node_ask(folder->tree, folder->node, &pattern, on_refreshed, folder);
    if (!waiter->unhurried)
        upstream_hurry(folder->refresh);
}

/* When a source could give only an old listing, asking again at once would get no better one. */
static bool is_newly_borrowed(const struct folder *folder)
{
    const struct freshness *freshness = &folder->tree->core->freshness;

    return folder->borrowed_at > MAX(freshness->doubted_at, freshness->demanded_since - 1) &&
           clock_seconds_since(folder->borrowed_at) < 1;
}

int folder_ready(struct tree *tree, struct waiter *waiter, struct node *node)
{
    struct folder *folder = folder_of(tree, node);

    if (waiter->aborted)
        return waiter->aborted;
    if (node->gone && freshness_left(tree->core, folder->fetched_at) > 0)
        return -ENOENT;
    if (!folder->loaded) {
        if (!folder->loading)
            folder_load(tree, node);
        return waiter_park(tree->core, waiter, &folder->waiters, WAIT_OTHER);
    }
    /* An error is not absence: what was listed before stays, unless access was taken away. */
    if (waiter->waited & WAIT_LISTING) {
        if (folder->entries && waiter->result != -EACCES)
            return 0;
        return waiter->result < 0 ? waiter->result : -EIO;
    }
    if (folder->entries &&
        (freshness_left(tree->core, folder->fetched_at) > 0 || is_newly_borrowed(folder)))
        return 0;
    start_refresh(folder, waiter, tree->core->freshness.demanded_since != 0);
    return folder->entries
               ? upstream_wait_briefly(tree->upstream, waiter, &folder->waiters, WAIT_LISTING)
               : waiter_park(tree->core, waiter, &folder->waiters, WAIT_LISTING);
}

bool folder_is_current(const struct node *node)
{
    const struct folder *folder = node->folder;

    return folder && folder->entries && freshness_left(folder->tree->core, folder->fetched_at) > 0;
}

int folder_ask_again(struct folder *folder, struct waiter *waiter)
{
    start_refresh(folder, waiter, true);
    return upstream_wait_briefly(folder->tree->upstream, waiter, &folder->waiters, WAIT_LISTING);
}

void folder_refresh(struct folder *folder)
{
    start_refresh(folder, &(struct waiter){.unhurried = true}, true);
}

enum { MINUTE = 60 };

/* A listed time with no seconds may be from a listing that gives only minutes. */
static bool is_listed_time(int64_t listed, int64_t modified)
{
    return modified - (listed % MINUTE == 0 ? modified % MINUTE : 0) == listed;
}

bool folder_confirms(const struct node *node, const struct open_object *opened)
{
    /* How far our clock may be ahead of the server's. */
    enum { CLOCK_SKEW_SECONDS = 60 };
    const struct version *version = &opened->version;
    int64_t checked_at = opened->object->summary.checked_at, listed = node->attributes.listed_mtime;

    if (!node_is_listed_unchanged(node, checked_at) || !folder_is_current(node->parent) ||
        opened->fetcher->core->freshness.doubted_at >= checked_at || !version->trusted ||
        version->kind != VERSION_OF_SERVER || version->size != node->attributes.size)
        return false;
    bool in_minutes = listed % MINUTE == 0;
    bool same = is_listed_time(listed, version->modified);

    node->parent->folder->tree->lists_local_times = !same;
    return same && checked_at / 1000 > listed + (in_minutes ? MINUTE + CLOCK_SKEW_SECONDS : 0);
}

/* NULL unless every folder on the way is loaded. */
static struct node *find_loaded(const struct tree *tree, const char *path)
{
    char *names = text_copy(path), *rest = names;
    struct node *node = tree->root;

    while (node && rest) {
        struct node **place =
            node->folder ? entries_find(node->folder->entries, strsep(&rest, "/")) : NULL;

        node = place ? *place : NULL;
    }
    free(names);
    return node;
}

/* A new listing may save a request for each file. It is asked for once those have cost about as
 * much, and ever more rarely while that does not help. */
static void note_early_listing(struct folder *folder)
{
    enum { ENTRIES_PER_REQUEST = 1000 };
    size_t count = ++folder->early_count;

    if (count >= 2 + folder->entries->count / ENTRIES_PER_REQUEST && (count & (count - 1)) == 0)
        folder_refresh(folder);
}

bool folder_accept_hearsay(struct tree *tree, const char *path, const struct version *version,
                           double age)
{
    struct node *node = find_loaded(tree, path);
    int64_t confirmed_at = clock_wall_ms_before(age);

    if (!node || node->retired || !folder_is_current(node->parent) ||
        version->kind != VERSION_OF_SERVER || freshness_left(tree->core, confirmed_at) == 0 ||
        confirmed_at <= tree->core->freshness.last_demand ||
        (node->pages.known && node_has_moved_on(node, confirmed_at)))
        return false;
    struct attributes *attributes = &node->attributes;
    struct folder *folder = node->parent->folder;

    if (attributes->size != version->size || attributes->fallen_back ||
        (attributes->modified ? attributes->modified != version->modified
                              : !is_listed_time(attributes->listed_mtime, version->modified)))
        return false;
    if (folder->fetched_at < confirmed_at) {
        note_early_listing(folder);
        return false;
    }
    folder->early_count = 0;
    attributes->noticed_at = MIN(attributes->noticed_at, confirmed_at - 1);
    return true;
}

struct node *folder_replace(struct node *node, const struct attributes *attributes)
{
    struct folder *folder = node->parent->folder;
    struct node **place = entries_find(folder->entries, node->name),
                *listed = place ? *place : NULL;
    bool retired = node->retired;

    node->retired = true;
    /* The name may have been given to a newer version already, or to a folder. */
    if (!listed || (listed != node && !attributes->fallen_back &&
                    (retired || listed->attributes.noticed_at != node->attributes.noticed_at)))
        return NULL;
    listed->retired = true;
    *place = node_create(node->parent, node->name, attributes);
    node_set_link(*place, listed->link);
    node_release(listed);
    folder_mark_unsaved(folder);
    return *place;
}

void folder_unload(struct node *node)
{
    struct folder *folder = node->folder;

    if (!folder)
        return;
    /* A mount that fails must not change the cache. */
    if (list_is_linked(&folder->unsaved_link) && folder->tree->core->started)
        save(folder);
    list_remove(&folder->unsaved_link);
    entries_release(folder->entries);
    folder->entries = NULL;
    set_validator(folder, "");
    folder->loaded = false;
    if (folder->refresh) {
        upstream_cancel(folder->refresh);
        folder->refresh = NULL;
        node_release(node);
    }
}

struct listing_load {
    folder_listing_fn *loaded;
    void *owner;
};

static void on_listing_loaded(void *owner, const struct buffer *body, enum listing_rank rank)
{
    struct listing_load *load = owner;
    struct listing_header header = {0};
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
            node->attributes.mtime, .mtime_step = 1};
    }
    load->loaded(load->owner, entries ? &listing : NULL, fabs(age));
    free(listing.entries);
    entries_release(entries);
    free(load);
}

void folder_load_listing(struct tree *tree, const char *url, folder_listing_fn *loaded, void *owner)
{
    struct listing_load *load = memory_new(struct listing_load);
    char *name = names_saved(tree->core, url);

    *load = (struct listing_load){loaded, owner};
    folder_save_all(tree);
    store_load_listing(tree->core->store, name, on_listing_loaded, load);
    free(name);
}
