/* Greedy-Dual-Size-Frequency (Cherkasova): the lowest of floor + uses / size leaves first, and
 * the floor rises to each victim's priority, which ages the rest.
 *
 * The unprotected objects form a binary heap. GDSF makes room before it inserts, so a newcomer
 * takes the floor of the moment when it is first released. */
#include "base/memory.h"
#include "base/numbers.h"
#include "policies/operations.h"

struct gdsf_entry {
    double floor;   /* at its last use */
    uint64_t order; /* of its last use */
    uint32_t place; /* in the heap */
    bool is_newcomer;
};

struct gdsf_item {
    double priority;
    policy_handle handle;
};

struct gdsf {
    struct gdsf_item *heap;
    size_t count, room;
    double floor;
    uint64_t next_order;
};

static void *gdsf_create(const struct policy_config *config)
{
    (void)config;
    return memory_new(struct gdsf);
}

static void gdsf_destroy(void *state)
{
    struct gdsf *gdsf = state;

    free(gdsf->heap);
    free(gdsf);
}

static bool leaves_before(const struct policy *policy, struct gdsf_item a, struct gdsf_item b)
{
    const struct gdsf_entry *entries = policy->entries;

    if (a.priority != b.priority)
        return a.priority < b.priority;
    return entries[a.handle].order < entries[b.handle].order;
}

static void put(struct policy *policy, size_t place, struct gdsf_item item)
{
    struct gdsf *gdsf = policy->state;
    struct gdsf_entry *entries = policy->entries;

    gdsf->heap[place] = item;
    entries[item.handle].place = (uint32_t)place;
}

/* Fills the hole at `place` with `item`, moving it up or down as far as it must go. */
static void settle(struct policy *policy, size_t place, struct gdsf_item item)
{
    const struct gdsf *gdsf = policy->state;
    const struct gdsf_item *heap = gdsf->heap;

    for (; place > 0 && leaves_before(policy, item, heap[(place - 1) / 2]); place = (place - 1) / 2)
        put(policy, place, heap[(place - 1) / 2]);
    for (size_t child; (child = 2 * place + 1) < gdsf->count; place = child) {
        if (child + 1 < gdsf->count && leaves_before(policy, heap[child + 1], heap[child]))
            child++;
        if (!leaves_before(policy, heap[child], item))
            break;
        put(policy, place, heap[child]);
    }
    put(policy, place, item);
}

static void reprice(struct policy *policy, policy_handle handle)
{
    const struct gdsf_entry *entry = (struct gdsf_entry *)policy->entries + handle;
    const struct policy_object *object = &policy->objects[handle];
    double priority = entry->floor + object->uses / (double)MAX(object->size, 1);

    if (!policy->is_protected[handle])
        settle(policy, entry->place, (struct gdsf_item){priority, handle});
}

static void leave_heap(struct policy *policy, policy_handle handle)
{
    struct gdsf *gdsf = policy->state;
    const struct gdsf_entry *entries = policy->entries;

    if (entries[handle].place != --gdsf->count)
        settle(policy, entries[handle].place, gdsf->heap[gdsf->count]);
}

static void gdsf_insert(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct gdsf *gdsf = policy->state;
    struct gdsf_entry *entries = policy->entries;

    (void)now;
    entries[handle] = (struct gdsf_entry){.order = gdsf->next_order++, .is_newcomer = true};
}

static void gdsf_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct gdsf *gdsf = policy->state;
    struct gdsf_entry *entries = policy->entries;

    (void)now;
    entries[handle].floor = gdsf->floor;
    entries[handle].order = gdsf->next_order++;
    reprice(policy, handle);
}

static void gdsf_remove(struct policy *policy, policy_handle handle)
{
    if (!policy->is_protected[handle])
        leave_heap(policy, handle);
}

static void gdsf_resize(struct policy *policy, policy_handle handle, uint64_t old_size)
{
    (void)old_size;
    reprice(policy, handle);
}

static void gdsf_protect(struct policy *policy, policy_handle handle)
{
    struct gdsf *gdsf = policy->state;
    struct gdsf_entry *entry = (struct gdsf_entry *)policy->entries + handle;

    if (policy->is_protected[handle]) {
        leave_heap(policy, handle);
        return;
    }
    if (entry->is_newcomer)
        entry->floor = gdsf->floor;
    entry->is_newcomer = false;
    gdsf->heap = memory_grow(gdsf->heap, &gdsf->room, gdsf->count + 1, sizeof(*gdsf->heap));
    entry->place = (uint32_t)gdsf->count++;
    reprice(policy, handle);
}

static void gdsf_evict(struct policy *policy, uint64_t bytes, uint64_t now)
{
    struct gdsf *gdsf = policy->state;

    (void)now;
    for (uint64_t freed = 0; freed < bytes;) {
        /* An object that was protected, or has grown, may lie below the floor. */
        gdsf->floor = MAX(gdsf->floor, gdsf->heap[0].priority);
        freed += policy_take(policy, gdsf->heap[0].handle);
    }
}

const struct policy_operations gdsf_operations = {
    .entry_size = sizeof(struct gdsf_entry),
    .create = gdsf_create,
    .destroy = gdsf_destroy,
    .insert = gdsf_insert,
    .touch = gdsf_touch,
    .remove = gdsf_remove,
    .resize = gdsf_resize,
    .protect = gdsf_protect,
    .evict = gdsf_evict,
};
