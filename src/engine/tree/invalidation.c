#include "engine/tree/invalidation.h"

#include "base/memory.h"
#include "base/text.h"

struct invalid_name {
    struct node *folder; /* held, so that its address means no other to the kernel */
    char *name;
};

void invalidation_add(struct invalidation *invalidation, struct node *folder, const char *name)
{
    if (!folder)
        return;
    invalidation->names = memory_grow(invalidation->names, &invalidation->capacity,
                                      invalidation->count + 1, sizeof(*invalidation->names));
    invalidation->names[invalidation->count++] =
        (struct invalid_name){node_hold(folder), text_copy(name)};
}

static void hand_over(struct offload *offload)
{
    const struct invalidation *invalidation = container_of(offload, struct invalidation, offload);
    const struct tree *tree = invalidation->tree;

    for (size_t i = 0; i < invalidation->count; i++)
        tree->invalidate(tree->invalidate_context, invalidation->names[i].folder,
                         invalidation->names[i].name);
}

static void finish(struct offload *offload)
{
    struct invalidation *invalidation = container_of(offload, struct invalidation, offload);

    for (size_t i = 0; i < invalidation->count; i++) {
        node_release(invalidation->names[i].folder);
        free(invalidation->names[i].name);
    }
    free(invalidation->names);
    invalidation->done(invalidation);
}

void invalidation_start(struct tree *tree, struct invalidation *invalidation,
                        void (*done)(struct invalidation *invalidation))
{
    invalidation->tree = tree;
    invalidation->done = done;
    invalidation->offload = (struct offload){.run = hand_over, .done = finish};
    if (tree->invalidate && !tree->core->closing)
        offload_start(tree->core, &invalidation->offload);
    else
        finish(&invalidation->offload);
}
