#include "engine/file/binding.h"

#include "base/clock.h"
#include "engine/fetch/open_object.h"
#include "engine/tree/attribute_fetch.h"
#include "engine/tree/folder.h"

#include <errno.h>

/* How often a file may change under one internal open. */
enum { MOST_CHANGES = 3 };

/* A read that has waited this long may have met an outage. */
static const double STALLED_SECONDS = 0.5;

static struct page_version page_version_of(const struct open_object *opened)
{
    bool trusted = opened->version.trusted;

    return (struct page_version){
        true, trusted, trusted ? version_digest(&opened->version) : opened->object->summary.id};
}

static bool has_other_pages(const struct node *node, const struct open_object *opened)
{
    struct page_version ours = page_version_of(opened);

    return node->pages.known && (node->pages.trusted != ours.trusted || node->pages.id != ours.id);
}

static void take_pages(struct node *node, const struct open_object *opened)
{
    node->drops_pages |= has_other_pages(node, opened);
    node->pages = page_version_of(opened);
}

/* The server has another version than the node stands for. */
static int outdate(struct opening *opening, const struct version *seen, bool changed)
{
    struct node *node = opening->node;

    if (opening->kind == OPEN_INTERNAL) {
        node->attributes.size = seen->size;
        reader_init(&opening->handle->consumer.reader, (uint64_t)seen->size, clock_seconds());
        return seen->size >= 0 && ++opening->changes <= MOST_CHANGES ? BINDING_START_OVER : -ESTALE;
    }
    /* A file that is growing can be read only at this size, so the retry must find it. */
    if (seen->tail && opening->kind == OPEN_FIRST && attribute_fetch_fall_back(node, seen))
        return -ESTALE;
    /* If the kernel has no pages and was shown nothing wrong, the node can take the new one. */
    if (!node->retired && attribute_fetch_learn(node, seen, changed) == node && node->pages.known)
        folder_replace(node, &node->attributes);
    return !node->retired || (opening->kind == OPEN_RETRY && seen->size == node->attributes.size)
               ? BINDING_START_OVER
               : -ESTALE;
}

int binding_note_failure(struct opening *opening)
{
    const struct handle *handle = opening->handle;
    const struct open_object *opened = handle->consumer.opened;
    struct node *node = handle->node;
    bool is_fallback =
        cache_find_fallback(handle->files->cache, opened->object->summary.key) == opened->object;

    if (opened->failure == OPEN_OBJECT_LOST || opened->failure == OPEN_OBJECT_OUTDATED ||
        !opened->failure || (is_fallback && opening->kind != OPEN_INTERNAL))
        return BINDING_START_OVER;
    /* It is a guess's request that has timed out, so the open gets a request of its own. */
    if (opened->object->guessed && opened->phase == OPEN_OBJECT_UNBOUND &&
        opened->failure == -EHOSTUNREACH)
        return BINDING_START_OVER;
    if (opened->failure == -ENOENT) {
        node->gone = node->retired = true;
        return -ESTALE;
    }
    if (opened->failure != -ESTALE)
        return opened->failure;
    /* If the listing has shown this change already, the name's time must not move again. */
    bool unseen_change = opened->phase == OPEN_OBJECT_BOUND &&
                         !node_has_moved_on(node, opened->object->summary.checked_at) &&
                         !version_agrees(&opened->version, &opened->seen);
    return outdate(opening, &opened->seen, unseen_change);
}

/* Whether a node can take a version that is not known to differ from that of its pages, at the
 * price of dropping them. A new node is kept for real changes, since overlayfs cannot follow a name
 * to one: it spends the kernel's only retry on finding that its own entry is stale. */
static bool keeps_node(struct node *node, const struct version *version)
{
    return !node->handles && !node->retired && !(node->pages.trusted && version->trusted) &&
           attribute_fetch_learn(node, version, false) == node;
}

int binding_bind(struct opening *opening)
{
    const struct handle *handle = opening->handle;
    const struct open_object *opened = handle->consumer.opened;
    struct node *node = handle->node;
    bool differs = has_other_pages(node, opened);

    /* An older version is being served, and the name must show that one's size and time. */
    bool behind =
        opening->on_fallback || node_has_moved_on(node, opened->object->summary.checked_at);
    if (behind && opening->kind == OPEN_FIRST && attribute_fetch_fall_back(node, &opened->version))
        return -ESTALE;
    /* The name was made to show an older version, and the newer one has come since. */
    bool overtaken = !behind && opening->kind != OPEN_INTERNAL && node->attributes.fallen_back &&
                     node->attributes.modified &&
                     node->attributes.modified != opened->version.modified;
    if (overtaken && (opening->kind == OPEN_FIRST || opening->reserve))
        return opening->kind == OPEN_RETRY ? -ESTALE : outdate(opening, &opened->version, false);
    if (node->attributes.size != opened->version.size ||
        (differs && opening->kind == OPEN_FIRST && !keeps_node(node, &opened->version)))
        return outdate(opening, &opened->version,
                       differs && node->pages.trusted && opened->version.trusted);
    /* A retry cannot be sent to another node. If nobody has this one open, it can be reused. */
    if (differs && node->handles)
        return -ESTALE;
    take_pages(node, opened);
    return 0;
}

int binding_last_resort(struct opening *opening)
{
    struct handle *handle = opening->handle;
    struct node *node = opening->node;
    struct open_object *opened = node->opened ? node->opened : opening->reserve;

    if (!opened || opened->version.size != node->attributes.size)
        return -ESTALE;
    handle_attach(handle, open_object_hold(opened));
    take_pages(node, opened);
    return 0;
}

/* To drop a file's pages, the kernel waits for those that are being read, and no signal ends that.
 */
static bool has_stalled_read(const struct open_object *opened)
{
    list_for_each(link, &opened->reads) {
        const struct reading *reading =
            container_of(link, struct reading, pending.waiter.queue_link);

        if (clock_seconds() > reading->started_at + STALLED_SECONDS)
            return true;
    }
    return false;
}

/* The kernel does not report reads of its own pages, and PBC must see every reader. So a stream
 * that is still arriving bypasses them, and one that is whole starts with none. Readers at the same
 * time share them, because pages of their own would take a second node. */
void binding_choose_paging(struct opening *opening)
{
    struct handle *handle = opening->handle;
    const struct open_object *opened = handle->consumer.opened;
    struct node *node = handle->node;
    bool stream = opened && opened->object->stream;

    opening->direct = stream && !opened->whole && !handle->files->core->config->stream_mmap;
    bool watched = stream && !opening->direct && (!opened->whole || opened->object->summary.media);

    opening->keep_pages =
        (!watched || has_stalled_read(opened)) && !node->drops_pages && !opening->cold;
    passthrough_offer(opening);
    handle->consumer.reader.paged = !opening->direct;
    handle->open = true;
    if (node->handles++ == 0 && handle->consumer.opened)
        node->opened = open_object_hold(handle->consumer.opened);
}
