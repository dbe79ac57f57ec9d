/* p-norm eviction (Suzuki, Hatano, Yoshikawa and Uemura): what is both old and small leaves
 * first, because on a slow link it is large objects that are worth keeping.
 *
 * Each object is an item in the size tree, which gives its size rank, and holds a slot in the
 * timeline, which gives its recency rank. A round shortlists its victims under one ranking, puts
 * back those that still fit, and only then removes the rest. */
#include "base/memory.h"
#include "policies/operations.h"
#include "policies/rank_search.h"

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
    size_tree_init(&pnorm->tree);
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

    size_tree_destroy(&pnorm->tree);
    timeline_clear(&pnorm->timeline);
    free(pnorm->shortlist.candidates);
    free(pnorm);
}

/* Refill would put back every empty object in every round, so the search leaves them out. */
static bool is_evictable(const struct policy *policy, policy_handle handle)
{
    const struct pnorm *pnorm = policy->state;

    return !policy->is_protected[handle] && (policy->objects[handle].size > 0 || !pnorm->refill);
}

static struct stamp take_stamp(struct pnorm *pnorm, uint64_t now)
{
    if (timeline_is_full(&pnorm->timeline)) {
        size_tree_renumber(&pnorm->tree, &pnorm->timeline);
        timeline_compact(&pnorm->timeline);
    }
    return timeline_add(&pnorm->timeline, now);
}

static void add_item(struct policy *policy, policy_handle handle, struct stamp stamp)
{
    struct pnorm *pnorm = policy->state;
    const struct size_item item = {
        .size = policy->objects[handle].size,
        .handle = handle,
        .stamp = stamp,
        .evictable = is_evictable(policy, handle),
    };

    size_tree_insert(&pnorm->tree, &item);
}

static void pnorm_insert(struct policy *policy, policy_handle handle, uint64_t now)
{
    add_item(policy, handle, take_stamp(policy->state, now));
}

static void pnorm_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct pnorm *pnorm = policy->state;
    struct stamp stamp = take_stamp(pnorm, now);
    struct size_item *item = size_tree_edit(&pnorm->tree, policy->objects[handle].size, handle);

    timeline_remove(&pnorm->timeline, item->stamp);
    item->stamp = stamp;
}

static void pnorm_remove(struct policy *policy, policy_handle handle)
{
    struct pnorm *pnorm = policy->state;
    struct size_item item = size_tree_remove(&pnorm->tree, policy->objects[handle].size, handle);

    timeline_remove(&pnorm->timeline, item.stamp);
}

static void pnorm_resize(struct policy *policy, policy_handle handle, uint64_t old_size)
{
    struct pnorm *pnorm = policy->state;

    add_item(policy, handle, size_tree_remove(&pnorm->tree, old_size, handle).stamp);
}

static void pnorm_protect(struct policy *policy, policy_handle handle)
{
    struct pnorm *pnorm = policy->state;
    struct size_item *item = size_tree_edit(&pnorm->tree, policy->objects[handle].size, handle);

    item->evictable = is_evictable(policy, handle);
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
    rank_search(&pnorm->tree, &pnorm->timeline, &pnorm->norm, bytes, list);
    if (pnorm->refill)
        refill(list);
    for (size_t i = 0; i < list->count; i++)
        if (list->candidates[i].handle != POLICY_NONE)
            policy_take(policy, list->candidates[i].handle);
}

#define PNORM_OPERATIONS(create_function)                                                          \
    {                                                                                              \
        .create = create_function, .destroy = pnorm_destroy, .insert = pnorm_insert,               \
        .touch = pnorm_touch, .remove = pnorm_remove, .resize = pnorm_resize,                      \
        .protect = pnorm_protect, .evict = pnorm_evict,                                            \
    }

const struct policy_operations pnorm_operations = PNORM_OPERATIONS(pnorm_create);
const struct policy_operations pnorm_and_operations = PNORM_OPERATIONS(pnorm_create_and);
const struct policy_operations pnorm_or_operations = PNORM_OPERATIONS(pnorm_create_or);
