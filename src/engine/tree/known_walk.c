#include "engine/tree/known_walk.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/tree/folder.h"
#include "engine/tree/tree.h"

#include <errno.h>
#include <string.h>

enum { STEPS_PER_TURN = 1000 };

void known_walk_descend(struct tree *tree, struct known_walk *walk, struct node *folder)
{
    walk->frames =
        memory_grow(walk->frames, &walk->capacity, walk->depth + 1, sizeof(*walk->frames));
    walk->frames[walk->depth++] = (struct known_frame){.node = folder};
    tree_remember(tree, folder);
}

static void ascend(struct tree *tree, struct known_walk *walk)
{
    const struct known_frame *frame = &walk->frames[--walk->depth];

    entries_release(frame->entries);
    tree_forget(tree, frame->node, 1);
}

static int load_frame(struct tree *tree, struct waiter *waiter, struct known_frame *frame)
{
    const struct folder *folder = frame->node->folder;

    if (waiter->aborted || tree->core->closing)
        return waiter->aborted ? waiter->aborted : -ESHUTDOWN;
    if (frame->is_loaded)
        return 0;
    if (!folder || !folder->loaded) {
        if (!folder || !folder->loading)
            folder_load(tree, frame->node);
        return waiter_park(tree->core, waiter, &frame->node->folder->waiters, WAIT_OTHER);
    }
    frame->is_loaded = true;
    frame->entries = folder->entries;
    if (frame->entries)
        frame->entries->references++;
    return 0;
}

static struct node *find_segment(struct entries *entries, const char *segment, size_t length)
{
    char *encoded = text_format("%.*s", (int)length, segment), *name = url_decode(encoded);
    struct node **place = entries_find(entries, name);

    free(name);
    free(encoded);
    return place && !(*place)->gone ? *place : NULL;
}

int known_walk_follow(struct tree *tree, struct waiter *waiter, struct known_walk *walk,
                      const char *path)
{
    if (!walk->node)
        walk->node = tree->root;
    while (path[walk->offset]) {
        if (walk->node->attributes.kind != ENTRY_FOLDER)
            return -ENOTDIR;
        if (!walk->depth || known_walk_frame(walk)->node != walk->node)
            known_walk_descend(tree, walk, walk->node);
        int result = load_frame(tree, waiter, known_walk_frame(walk));

        if (result < 0)
            return result;
        size_t length = strcspn(path + walk->offset, "/");
        struct node *node =
            find_segment(known_walk_frame(walk)->entries, path + walk->offset, length);

        if (!node)
            return -ENOENT;
        walk->node = node;
        walk->offset += length + (path[walk->offset + length] == '/');
    }
    return 0;
}

int known_walk_step(struct tree *tree, struct waiter *waiter, struct known_walk *walk, size_t top)
{
    if (walk->is_leaving)
        ascend(tree, walk);
    walk->is_leaving = false;
    if (walk->depth < top)
        return KNOWN_END;
    if (++walk->steps_in_turn > STEPS_PER_TURN && !tree->core->closing) {
        walk->steps_in_turn = 0;
        waiter_post(tree->core, waiter, waiter->run);
        return -EINPROGRESS;
    }
    for (;;) {
        struct known_frame *frame = known_walk_frame(walk);
        bool was_loaded = frame->is_loaded;
        int result = load_frame(tree, waiter, frame);

        walk->node = frame->node;
        if (result < 0 || !was_loaded)
            return result < 0 ? result : KNOWN_ENTER;
        walk->is_leaving = !frame->entries || frame->next >= frame->entries->count;
        if (walk->is_leaving)
            return KNOWN_LEAVE;
        walk->node = frame->entries->nodes[frame->next++];
        if (walk->node->gone)
            continue;
        if (walk->node->attributes.kind != ENTRY_FOLDER)
            return KNOWN_FILE;
        known_walk_descend(tree, walk, walk->node);
    }
}

void known_walk_skip(struct known_walk *walk, size_t depth)
{
    for (size_t i = depth - 1; i < walk->depth; i++)
        walk->frames[i].next = SIZE_MAX;
}

void known_walk_clear(struct tree *tree, struct known_walk *walk)
{
    while (walk->depth)
        ascend(tree, walk);
    free(walk->frames);
    *walk = (struct known_walk){0};
}
