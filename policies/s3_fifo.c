/* S3-FIFO (Yang, Zhang, Qiu, Yue and Rashmi): newcomers pass through a small queue, a tenth of the
 * cache. Those hit twice there move on to the main queue, where each hit buys another lap. The
 * rest leave a ghost, and go straight to the main queue if they return while it lasts.
 *
 * S3-FIFO makes room before it inserts, so a newcomer joins its queue when it is first released.
 * An object protected later keeps its place, and a round steps over it. */
#include "base/list.h"
#include "base/map.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "policies/operations.h"
#include "policies/queue.h"

enum { SMALL_SHARE = 10, HITS_TO_MOVE = 2, MOST_HITS = 3 };
enum part { SMALL, MAIN, PARTS };

struct s3_entry {
    struct queue_link link;
    uint8_t part, hits;
    bool is_queued;
};

struct ghost {
    struct list link;
    uint64_t key, size;
};

struct s3_fifo {
    struct queue queues[PARTS];
    uint64_t bytes[PARTS], shares[PARTS];
    struct list ghosts; /* oldest first; they stand for at most the main queue's share */
    struct map ghosts_by_key;
    uint64_t ghost_bytes;
};

static void drop_ghost(struct s3_fifo *fifo, struct ghost *ghost)
{
    fifo->ghost_bytes -= ghost->size;
    map_remove(&fifo->ghosts_by_key, ghost->key);
    list_remove(&ghost->link);
    free(ghost);
}

/* Returns whether there was one. */
static bool drop_ghost_of(struct s3_fifo *fifo, uint64_t key)
{
    struct ghost *ghost = map_get(&fifo->ghosts_by_key, key);

    if (!ghost)
        return false;
    drop_ghost(fifo, ghost);
    return true;
}

static void add_ghost(struct s3_fifo *fifo, const struct policy_object *object)
{
    uint64_t size = MAX(object->size, 1);

    drop_ghost_of(fifo, object->key);
    if (size > fifo->shares[MAIN])
        return;
    while (fifo->ghost_bytes > fifo->shares[MAIN] - size)
        drop_ghost(fifo, (struct ghost *)fifo->ghosts.next);

    struct ghost *ghost = memory_new(struct ghost);

    *ghost = (struct ghost){.key = object->key, .size = size};
    list_append(&fifo->ghosts, &ghost->link);
    map_put(&fifo->ghosts_by_key, ghost->key, ghost);
    fifo->ghost_bytes += size;
}

static void *s3_create(const struct policy_config *config)
{
    struct s3_fifo *fifo = memory_new(struct s3_fifo);

    fifo->shares[SMALL] = config->capacity / SMALL_SHARE;
    fifo->shares[MAIN] = config->capacity - fifo->shares[SMALL];
    list_init(&fifo->ghosts);
    return fifo;
}

static void s3_destroy(void *state)
{
    struct s3_fifo *fifo = state;
    size_t cursor = 0;

    for (struct ghost *ghost; (ghost = map_next(&fifo->ghosts_by_key, &cursor));)
        free(ghost);
    map_clear(&fifo->ghosts_by_key);
    free(fifo);
}

static bool s3_admits(const struct policy *policy, uint64_t size)
{
    const struct s3_fifo *fifo = policy->state;

    return size <= fifo->shares[SMALL];
}

static void enqueue(struct policy *policy, policy_handle handle, enum part part)
{
    struct s3_fifo *fifo = policy->state;
    struct s3_entry *entries = policy->entries;

    entries[handle].part = (uint8_t)part;
    entries[handle].is_queued = true;
    fifo->bytes[part] += policy->objects[handle].size;
    queue_append(policy, &fifo->queues[part], handle);
}

static void s3_insert(struct policy *policy, policy_handle handle, uint64_t now)
{
    const struct policy_object *object = &policy->objects[handle];
    struct s3_entry *entries = policy->entries;

    (void)now;
    entries[handle] = (struct s3_entry){
        .part = drop_ghost_of(policy->state, object->key) ? MAIN : SMALL,
        .hits = (uint8_t)MIN(excess(object->uses, 1), MOST_HITS),
    };
}

static void s3_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct s3_entry *entries = policy->entries;

    (void)now;
    if (policy->objects[handle].uses > 1 && entries[handle].hits < MOST_HITS)
        entries[handle].hits++;
}

static void s3_remove(struct policy *policy, policy_handle handle)
{
    struct s3_fifo *fifo = policy->state;
    const struct s3_entry *entry = (struct s3_entry *)policy->entries + handle;

    if (!entry->is_queued)
        return;
    fifo->bytes[entry->part] -= policy->objects[handle].size;
    queue_remove(policy, &fifo->queues[entry->part], handle);
}

static void s3_resize(struct policy *policy, policy_handle handle, uint64_t old_size)
{
    struct s3_fifo *fifo = policy->state;
    const struct s3_entry *entry = (struct s3_entry *)policy->entries + handle;

    if (entry->is_queued)
        fifo->bytes[entry->part] += policy->objects[handle].size - old_size;
}

static void s3_protect(struct policy *policy, policy_handle handle)
{
    const struct s3_entry *entry = (struct s3_entry *)policy->entries + handle;

    if (!entry->is_queued)
        enqueue(policy, handle, entry->part);
}

static policy_handle oldest_unprotected(const struct policy *policy, enum part part)
{
    const struct s3_fifo *fifo = policy->state;
    policy_handle handle = fifo->queues[part].oldest;

    while (handle != POLICY_NONE && policy->is_protected[handle])
        handle = queue_link(policy, handle)->newer;
    return handle;
}

/* Takes at most one victim from a queue, and returns its size. */
static uint64_t evict_from(struct policy *policy, enum part part)
{
    struct s3_entry *entries = policy->entries;

    for (policy_handle handle; (handle = oldest_unprotected(policy, part)) != POLICY_NONE;) {
        struct s3_entry *entry = &entries[handle];

        if (entry->hits < (part == SMALL ? HITS_TO_MOVE : 1)) {
            if (part == SMALL)
                add_ghost(policy->state, &policy->objects[handle]);
            return policy_take(policy, handle);
        }
        entry->hits = part == SMALL ? 0 : (uint8_t)(entry->hits - 1);
        s3_remove(policy, handle);
        enqueue(policy, handle, MAIN);
    }
    return 0;
}

static void s3_evict(struct policy *policy, uint64_t bytes, uint64_t now)
{
    struct s3_fifo *fifo = policy->state;

    (void)now;
    for (uint64_t freed = 0; freed < bytes;) {
        enum part part = fifo->bytes[MAIN] > fifo->shares[MAIN] ? MAIN : SMALL;

        if (oldest_unprotected(policy, part) == POLICY_NONE)
            part = part == MAIN ? SMALL : MAIN;
        freed += evict_from(policy, part);
    }
}

const struct policy_operations s3_fifo_operations = {
    .entry_size = sizeof(struct s3_entry),
    .create = s3_create,
    .destroy = s3_destroy,
    .admits = s3_admits,
    .insert = s3_insert,
    .touch = s3_touch,
    .remove = s3_remove,
    .resize = s3_resize,
    .protect = s3_protect,
    .evict = s3_evict,
};
