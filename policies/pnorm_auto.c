/* The self-tuning p-norm. To the ranks of recency and size it adds one of use counts, which age
 * and outlive eviction, and it takes p, the weights and the rate of ageing from whichever of its
 * shadow caches has lately missed the fewest bytes.
 *
 * An object's size is not known until it is released, so that is when the shadows hear of a use
 * that came while it was protected. */
#include "base/memory.h"
#include "base/numbers.h"
#include "policies/departed.h"
#include "policies/operations.h"
#include "policies/scoreboard.h"

/* From LRU, the safety net, to nearly LFU. What the count leaves is split 4 to 1 between recency
 * and size. */
static const struct blend blends[SHADOW_COUNT] = {
    {.p = 1, .recency = 1},
    {.p = 2, .recency = 0.48, .count = 0.4, .size = 0.12, .refill = true},
    {.p = 1, .recency = 0.36, .count = 0.55, .size = 0.09, .refill = true},
    {.p = 2, .recency = 0.24, .count = 0.7, .size = 0.06, .refill = true},
    {.p = 2, .recency = 0.08, .count = 0.9, .size = 0.02, .refill = true},
};

/* Of the counts while each blend leads, in cachefuls evicted. That recency leads is the sign that
 * the counts are stale, and ageing them fast is what lets the others win again. */
static const double half_lives[SHADOW_COUNT] = {4, 4, 16, 64, 256};

enum {
    FIRST_LEADER = 3,
    FEWEST_ROUNDS_A_STEP = 32, /* a cache of a few objects turns over in a few requests */
};

struct auto_entry {
    bool has_unreported_use;
};

struct pnorm_auto {
    struct ranking ranking;
    struct departed departed;
    struct shadows *shadows;
    struct scoreboard scoreboard;
    uint64_t capacity; /* as the rounds reveal it, since the caller may spend some elsewhere */
    uint64_t now;
    double step_progress; /* towards the next step of ageing, which is due at 1 */
    uint64_t rounds_since_step;
};

static void *auto_create(const struct policy_config *config)
{
    struct pnorm_auto *self = memory_new(struct pnorm_auto);

    self->shadows = shadows_create(blends);
    self->scoreboard.leader = FIRST_LEADER;
    self->capacity = config->capacity;
    return self;
}

static void auto_destroy(void *state)
{
    struct pnorm_auto *self = state;

    ranking_clear(&self->ranking);
    departed_clear(&self->departed);
    shadows_destroy(self->shadows);
    free(self);
}

static void report_use(struct policy *policy, policy_handle handle)
{
    struct pnorm_auto *self = policy->state;
    struct auto_entry *entries = policy->entries;
    struct shadow_request request = {
        .key = policy->objects[handle].key,
        .size = policy->objects[handle].size,
        .now = self->now,
        .count = self->ranking.objects[handle].count,
    };

    entries[handle].has_unreported_use = policy->is_protected[handle];
    if (policy->is_protected[handle])
        return;
    self->capacity = MAX(self->capacity, self->ranking.bytes);

    struct shadow_outcome outcome = shadows_request(self->shadows, &request, self->capacity);

    scoreboard_record(&self->scoreboard, &outcome);
}

static void auto_insert(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct pnorm_auto *self = policy->state;
    const struct policy_object *object = &policy->objects[handle];
    tally count = tally_add(departed_take(&self->departed, object->key), MAX(object->uses, 1));

    self->now = now;
    ranking_add(&self->ranking, handle, object->size, count, now);
    report_use(policy, handle);
}

static void auto_touch(struct policy *policy, policy_handle handle, uint64_t now)
{
    struct pnorm_auto *self = policy->state;
    tally count = tally_add(self->ranking.objects[handle].count, policy->objects[handle].uses > 1);

    self->now = now;
    ranking_touch(&self->ranking, handle, count, now);
    report_use(policy, handle);
}

static void auto_remove(struct policy *policy, policy_handle handle)
{
    struct pnorm_auto *self = policy->state;

    departed_put(&self->departed, policy->objects[handle].key, self->ranking.objects[handle].count,
                 self->ranking.timeline.held);
    ranking_remove(&self->ranking, handle);
}

static void auto_resize(struct policy *policy, policy_handle handle, uint64_t old_size)
{
    struct pnorm_auto *self = policy->state;

    (void)old_size;
    ranking_resize(&self->ranking, handle, policy->objects[handle].size);
}

static void auto_protect(struct policy *policy, policy_handle handle)
{
    struct pnorm_auto *self = policy->state;
    const struct auto_entry *entries = policy->entries;

    ranking_protect(&self->ranking, handle, policy->is_protected[handle]);
    if (entries[handle].has_unreported_use)
        report_use(policy, handle);
}

static uint32_t auto_uses(const struct policy *policy, policy_handle handle)
{
    const struct pnorm_auto *self = policy->state;

    return tally_uses(self->ranking.objects[handle].count);
}

/* Two steps halve a count. */
static void age(struct pnorm_auto *self, uint64_t evicted)
{
    double cachefuls = (double)evicted / (double)MAX(self->capacity, evicted);

    self->step_progress += 2 * cachefuls / half_lives[self->scoreboard.leader];
    if (++self->rounds_since_step < FEWEST_ROUNDS_A_STEP || self->step_progress < 1)
        return;
    self->step_progress = 0;
    self->rounds_since_step = 0;
    ranking_age(&self->ranking);
    departed_age(&self->departed);
    shadows_age(self->shadows);
}

static void auto_evict(struct policy *policy, uint64_t bytes, uint64_t now)
{
    struct pnorm_auto *self = policy->state;
    size_t victims = ranking_plan(&self->ranking, &blends[self->scoreboard.leader], bytes);

    (void)now;
    self->capacity = self->ranking.bytes - bytes;
    for (size_t i = 0; i < victims; i++)
        policy_take(policy, self->ranking.victims[i]);
    age(self, bytes);
}

const struct policy_operations pnorm_auto_operations = {
    .entry_size = sizeof(struct auto_entry),
    .create = auto_create,
    .destroy = auto_destroy,
    .uses = auto_uses,
    .insert = auto_insert,
    .touch = auto_touch,
    .remove = auto_remove,
    .resize = auto_resize,
    .protect = auto_protect,
    .evict = auto_evict,
};
