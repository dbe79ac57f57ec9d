/* p-norm eviction (Suzuki, Hatano, Yoshikawa and Uemura): what is both old and small leaves
 * first, because on a slow link it is large objects that are worth keeping.
 *
 * Each object is an item in the size tree, which gives its size rank, and holds a slot in the
 * timeline, which gives its recency rank. A round shortlists its victims under one ranking, puts
 * back those that still fit, and only then removes the rest.
 *
 * Only a round needs the tree, so the first round builds it, and it is kept up to date from then
 * until the timeline is renumbered. A restore, or a cache with room, pays for the timeline alone.
 */
#include "base/memory.h"
#include "policies/operations.h"
#include "policies/rank_search.h"
#include "policies/size_sort.h"

/* A handle's entry is its stamp, which has this slot while the handle is free. */
#define FREE_SLOT UINT32_MAX

struct pnorm {
    struct norm norm;
    bool refill;
    struct size_tree tree;
    struct timeline timeline;
    struct shortlist shortlist;
};

static void *create_in_form(const struct policy_config *config, enum pnorm_form form)
{
    struct pnorm *pnorm = memory_new(struct pnorm);

    pnorm->norm = norm_make(form, config->pnorm_p, config->pnorm_size_weight);
    pnorm->refill = config->pnorm_refill;
    return pnorm;
}

static void *pnorm_create(const struct policy_config *config)
{
    return create_in_form(config, config->pnorm_form);
}

static void *pnorm_create_and(const struct policy_config *config)
{
    return create_in_form(config, PNORM_AND);
}

static void *pnorm_create_or(const struct policy_config *config)
{
    return create_in_form(config, PNORM_OR);
}

static void pnorm_destroy(void *state)
{
    struct pnorm *pnorm = state;

    size_tree_clear(&pnorm->tree);
    timeline_clear(&pnorm->timeline);
    free(pnorm->shortlist.candidates);
    free(pnorm);
}

static struct size_item make_item(const struct policy *policy, policy_handle handle)
{
    const struct pnorm *pnorm = policy->state;
    const struct stamp *stamps = policy->entries;
    uint64_t size = policy->objects[handle].size;

    return (struct size_item){
        .size = size,
        .handle = handle,
        .stamp = stamps[handle],
        /* Refill would put back every empty object in every round, so the search skips them. */
        .evictable = !policy->is_protected[handle] && (size > 0 || !pnorm->refill),
    };
}

static void add_item(struct policy *policy, policy_handle handle)
{
    struct pnorm *pnorm = policy->state;
    struct size_item item = make_item(policy, handle);

    if (size_tree_is_built(&pnorm->tree))
        size_tree_insert(&pnorm->tree, &item);
}

static void update_item(struct policy *policy, policy_handle handle)
{
    struct pnorm *pnorm = policy->state;
    struct size_item item = make_item(policy, handle);

    if (size_tree_is_built(&pnorm->tree))
        *size_tree_edit(&pnorm->tree, item.size, handle) = item;
}

static void remove_item(struct pnorm *pnorm, policy_handle handle, uint64_t size)
{
    if (size_tree_is_built(&pnorm->tree))
        size_tree_remove(&pnorm->tree, size, handle);
}

struct item_source {
    const struct policy *policy;
    const policy_handle *next;
};

static struct size_item next_item(void *context)
{
    struct item_source *source = context;

    return make_item(source->policy, *source->next++);
}

static void build_tree(struct policy *policy)
{
    struct pnorm *pnorm = policy->state;
    const struct stamp *stamps = policy->entries;
    policy_handle *handles = memory_zeroed(pnorm->timeline.held, sizeof(*handles));
    size_t count = 0;

    for (policy_handle handle = POLICY_NONE + 1; handle < policy->handle_end; handle++)
        if (stamps[handle].slot != FREE_SLOT)
            handles[count++] = handle;
    size_sort(handles, count, policy->objects);
    size_tree_build(&pnorm->tree, count, next_item, &(struct item_source){policy, handles});
    free(handles);
}

static void renumber(struct policy *policy)
{
    struct pnorm *pnorm = policy->state;
    struct stamp *stamps = policy->entries;

    for (policy_handle handle = POLICY_NONE + 1; handle < policy->handle_end; handle++) {
        struct stamp *stamp = &stamps[handle];

        if (stamp->slot != FREE_SLOT) {
            stamp->slot = timeline_rank(&pnorm->timeline, stamp->slot);
            stamp->group = timeline_rank(&pnorm->timeline, stamp->group);
        }
    }
    timeline_compact(&pnorm->timeline);
    size_tree_clear(&pnorm->tree);
}

static void take_stamp(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct pnorm *pnorm = policy->state;
    struct stamp *stamps = policy->entries;

    stamps[handle].slot = FREE_SLOT;
    if (timeline_is_full(&pnorm->timeline))
        renumber(policy);
    stamps[handle] = timeline_add(&pnorm->timeline, now);
}

static void give_up_stamp(struct policy *policy, policy_handle handle)
{
    struct pnorm *pnorm = policy->state;
    struct stamp *stamps = policy->entries;

    timeline_remove(&pnorm->timeline, stamps[handle]);
    stamps[handle].slot = FREE_SLOT;
}

static void pnorm_insert(struct policy *policy, policy_handle handle, uint64_t now)
{
    take_stamp(policy, handle, now);
    add_item(policy, handle);
}

static void pnorm_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    give_up_stamp(policy, handle);
    take_stamp(policy, handle, now);
    update_item(policy, handle);
}

static void pnorm_remove(struct policy *policy, policy_handle handle)
{
    give_up_stamp(policy, handle);
    remove_item(policy->state, handle, policy->objects[handle].size);
}

static void pnorm_resize(struct policy *policy, policy_handle handle, uint64_t old_size)
{
    remove_item(policy->state, handle, old_size);
    add_item(policy, handle);
}

/* Strikes out the victims that fit in the space to spare, highest score first. */
static void refill(struct shortlist *list)
{
    uint64_t spare = list->bytes - list->wanted;

    for (size_t i = list->count; i-- > 0;) {
        struct candidate *victim = &list->candidates[i];

        if (victim->size <= spare) {
            spare -= victim->size;
            victim->handle = POLICY_NONE;
        }
    }
}

static void pnorm_evict(struct policy *policy, uint64_t bytes, uint64_t now)
{
    struct pnorm *pnorm = policy->state;
    struct shortlist *list = &pnorm->shortlist;

    (void)now;
    if (!size_tree_is_built(&pnorm->tree))
        build_tree(policy);
    rank_search(&pnorm->tree, &pnorm->timeline, &pnorm->norm, bytes, list);
    if (pnorm->refill)
        refill(list);
    for (size_t i = 0; i < list->count; i++)
        if (list->candidates[i].handle != POLICY_NONE)
            policy_take(policy, list->candidates[i].handle);
}

#define PNORM_OPERATIONS(create_function)                                                          \
    {                                                                                              \
        .entry_size = sizeof(struct stamp), .create = create_function, .destroy = pnorm_destroy,   \
        .insert = pnorm_insert, .touch = pnorm_touch, .remove = pnorm_remove,                      \
        .resize = pnorm_resize, .protect = update_item, .evict = pnorm_evict,                      \
    }

const struct policy_operations pnorm_operations = PNORM_OPERATIONS(pnorm_create);
const struct policy_operations pnorm_and_operations = PNORM_OPERATIONS(pnorm_create_and);
const struct policy_operations pnorm_or_operations = PNORM_OPERATIONS(pnorm_create_or);
