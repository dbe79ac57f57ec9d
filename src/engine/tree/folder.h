/* A folder's listing: loading it, keeping it current, and saving it. Loop thread only. */
#pragma once

#include "engine/tree/node.h"

struct folder {
    struct tree *tree;
    struct node *node;
    struct entries *entries; /* NULL until loaded or fetched */
    int64_t fetched_at;      /* milliseconds since 1970 */
    bool loading, loaded;    /* from the index */
    bool holds_cached;
    bool any_links; /* the listing was made under links=any */
    bool saved_as_pinned;
    char *validator; /* as in struct listing, but NULL if there is none */
    struct upstream_request *refresh;
    int64_t borrowed_at; /* when a source last gave a listing that was not current */
    struct list waiters;
    struct list unsaved_link;
    size_t names_ahead; /* see attribute_fetch.c */
    size_t early_count; /* files in a row for which the listing was too old to bear out hearsay */
};

/* Returns 0 once `node->folder->entries` is as current as it can be made. */
int folder_ready(struct tree *tree, struct waiter *waiter, struct node *node);

/* Whether that is so already. */
bool folder_is_current(const struct node *node);

/* Parks the waiter until a loaded folder has been listed anew, whatever the ttl, or briefly. */
int folder_ask_again(struct folder *folder, struct waiter *waiter);

/* Starts listing a loaded folder anew, unless that is under way. Its `waiters` are then woken. */
void folder_refresh(struct folder *folder);

/* Whether the file's listing is current, and would have shown any change since the cached version
 * was last confirmed. If it gives only minutes, that must have been after the version's own minute.
 */
bool folder_confirms(const struct node *node, const struct open_object *opened);

/* For a file at `path` of which nothing is cached: whether a server's version that another host
 * confirmed `age` seconds ago counts as current here too. That takes the ttl, no demand since, and
 * a later listing that agrees. If so, the name is taken to have had that version since then. */
bool folder_accept_hearsay(struct tree *tree, const char *path, const struct version *version,
                           double age);

/* Starts loading the saved listing. */
void folder_load(struct tree *tree, struct node *node);

/* Takes a listing that was current `age` seconds ago. Names that it shows unchanged keep their
 * nodes. */
void folder_install(struct tree *tree, struct node *node, const struct listing *listing,
                    double age);

/* Why a page's files are missing from its listing, and the cure. */
#define FOLDER_LINKS_ELSEWHERE "the page's files all lie outside the folder (links=any lists them)"

/* The same for the root that holds a single file. */
void folder_install_file(struct tree *tree, const struct version *version);

/* Lists a new node in the place of `node`, and returns it; NULL if the name is no longer there.
 * The old one is retired. */
struct node *folder_replace(struct node *node, const struct attributes *attributes);

/* How much the listing said of its entries. */
enum listing_detail folder_detail(const struct folder *folder);

/* The attributes of one of the folder's nodes have changed. */
void folder_mark_unsaved(struct folder *folder);

/* A file in the folder is being cached, so the listings that lead to it are worth keeping. */
void folder_note_cached(struct node *node);

/* Saves every listing that has changed. */
void folder_save_all(struct tree *tree);

/* Saves the listing and lets go of it. */
void folder_unload(struct node *node);

/* Reads a saved listing for a source, with no node. `listing` is NULL if none is saved, and lasts
 * for the call. */
typedef void folder_listing_fn(void *owner, const struct listing *listing, double age);
void folder_load_listing(struct tree *tree, const char *url, folder_listing_fn *loaded,
                         void *owner);
