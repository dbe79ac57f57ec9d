/* Seeded random histories, in which every round's victims must be the brute-force model's or,
 * for a policy with no model, keep the promises of policy.h. */
#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"
#include "tests/unit/policy_model.h"
#include "tests/unit/runner.h"

#include <errno.h>
#include <math.h>
#include <string.h>

enum sizes { SPREAD, FEW, EQUAL, SHRINKING, SHRINKING_ROUGHLY, SIZE_KINDS };
enum pace { TICKING, STALLING, LEAPING, PACE_KINDS };

struct history {
    struct policy_config config;
    struct policy *policy;
    struct random random;
    uint64_t seed;
    enum sizes sizes;
    enum pace pace;
    struct model_object *objects; /* by key */
    size_t *victims, *expected;
    size_t count, victim_count;
    uint64_t now, uses;
    uint64_t freed, digest; /* of this round's victims, and of all in order */
};

static uint64_t below(struct history *history, uint64_t bound)
{
    return random_below(&history->random, bound);
}

static uint64_t next_size(struct history *history)
{
    switch (history->sizes) {
    case SPREAD:
        return below(history, UINT64_C(2) << below(history, 40));
    case FEW:
        return below(history, 5);
    case SHRINKING:
        return GIB - history->uses;
    case SHRINKING_ROUGHLY:
        return GIB - history->uses / 2 - below(history, 8);
    default:
        return 4096;
    }
}

static void use(struct history *history, struct model_object *object)
{
    if (history->pace == LEAPING)
        history->now += below(history, UINT64_C(1) << below(history, 40));
    else
        history->now += history->pace == TICKING || below(history, 40) == 0;
    object->time = history->now;
    object->order = history->uses++;
}

static void protect(struct history *history, struct model_object *object, bool is_protected)
{
    object->is_protected = is_protected;
    policy_protect(history->policy, object->handle, is_protected);
}

static void insert(struct history *history, size_t key)
{
    struct model_object *object = &history->objects[key];

    *object = (struct model_object){.size = next_size(history), .is_protected = true};
    use(history, object);
    object->handle = policy_insert(
        history->policy, &(struct policy_object){.key = key, .size = object->size}, history->now);
    protect(history, object, below(history, 20) == 0);
}

static void change(struct history *history)
{
    size_t key = below(history, history->count);
    struct model_object *object = &history->objects[key];
    uint64_t choice = below(history, 10);

    if (object->handle == POLICY_NONE) {
        insert(history, key);
    } else if (choice < 6) {
        use(history, object);
        policy_touch(history->policy, object->handle, history->now);
    } else if (choice == 6) {
        object->size = next_size(history);
        policy_resize(history->policy, object->handle, object->size);
    } else if (choice == 7) {
        policy_remove(history->policy, object->handle);
        object->handle = POLICY_NONE;
    } else {
        protect(history, object, below(history, 4) == 0);
    }
}

static void note_victim(void *context, const struct policy_object *victim)
{
    struct history *history = context;
    const struct model_object *object = &history->objects[victim->key];

    if (object->handle == POLICY_NONE || object->is_protected || object->size != victim->size)
        ck_abort_msg("%s, seed %ju: an impossible victim", history->config.name,
                     (uintmax_t)history->seed);
    history->freed += victim->size;
    history->digest = random_mix(history->digest + victim->key + 1);
    history->victims[history->victim_count++] = victim->key;
    history->objects[victim->key].handle = POLICY_NONE;
}

static uint64_t evictable_bytes(const struct history *history)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < history->count; i++)
        if (history->objects[i].handle != POLICY_NONE && !history->objects[i].is_protected)
            bytes += history->objects[i].size;
    return bytes;
}

static void check_round(struct history *history, uint64_t bytes)
{
    const struct policy_config *config = &history->config;
    uint64_t evictable = evictable_bytes(history);
    size_t count = 0;

    ck_assert_uint_eq(policy_evictable_bytes(history->policy), evictable);
    if (bytes <= evictable && model_knows(config->name))
        count = model_evict(config, history->objects, history->count, bytes, history->now,
                            history->expected);
    history->victim_count = 0;
    history->freed = 0;

    int status = policy_evict(history->policy, bytes, history->now, note_victim, history);
    bool is_right = bytes <= evictable ? status == 0 && history->freed >= bytes
                                       : status == -ENOSPC && history->victim_count == 0;

    if (model_knows(config->name))
        is_right = is_right && history->victim_count == count &&
                   memcmp(history->victims, history->expected, count * sizeof(size_t)) == 0;
    ck_assert_msg(is_right, "%s, p %g, weight %g, seed %ju: wrong victims after %ju uses",
                  config->name, config->pnorm_p, config->pnorm_size_weight,
                  (uintmax_t)history->seed, (uintmax_t)history->uses);
}

/* Most rounds are small and close together, since that is when a search relies on what it
 * remembers. */
static void take_turn(struct history *history)
{
    uint64_t changes = below(history, 25) ? below(history, 3) : below(history, 3 * history->count);
    uint64_t bytes = below(history, 2) ? 1 : next_size(history) * below(history, 4);

    if (history->sizes == SPREAD && below(history, 10))
        bytes %= 1000;
    for (uint64_t i = 0; i < changes; i++)
        change(history);
    check_round(history, bytes);
    for (size_t i = 0; i < history->victim_count; i++)
        insert(history, history->victims[i]);
}

/* Fills a cache with `count` objects, takes `turns`, and then drains it. Returns a digest of the
 * victims. */
static uint64_t check_history(struct policy_config config, uint64_t seed, size_t count, int turns)
{
    struct history history = {
        .config = config,
        .policy = policy_create(&config),
        .random = {seed},
        .seed = seed,
        .sizes = seed % SIZE_KINDS,
        .pace = seed % PACE_KINDS,
        .objects = memory_zeroed(count, sizeof(struct model_object)),
        .victims = memory_zeroed(count, sizeof(size_t)),
        .expected = memory_zeroed(count, sizeof(size_t)),
        .count = count,
        .now = seed % 2 ? UINT64_C(1700000000000000) : 0,
    };

    for (size_t key = 0; key < count; key++)
        insert(&history, key);
    for (int turn = 0; turn < turns; turn++)
        take_turn(&history);
    for (size_t key = 0; key < count; key++)
        if (history.objects[key].handle != POLICY_NONE)
            protect(&history, &history.objects[key], false);
    for (uint64_t share = 4; share > 0; share--)
        check_round(&history, evictable_bytes(&history) / share);
    check_round(&history, 1);
    policy_destroy(history.policy);
    free(history.objects);
    free(history.victims);
    free(history.expected);
    return history.digest;
}

static struct policy_config named(const char *name)
{
    struct policy_config config = policy_defaults();

    config.name = name;
    return config;
}

START_TEST(pnorm_agrees_with_brute_force_for_any_parameters)
{
    static const double powers[] = {1, 1.5, 2, 3, 7.5, 1000, 1e300, INFINITY};
    /* Exact in binary, so that a tie is a tie on both sides. */
    static const double weights[] = {0, 0.25, 0.5, 0.875, 1};
    struct policy_config config = named("pnorm");
    uint64_t seed = 0;

    for (size_t i = 0; i < COUNT_OF(powers); i++) {
        for (size_t j = 0; j < COUNT_OF(weights); j++) {
            config.pnorm_p = powers[i];
            config.pnorm_size_weight = weights[j];
            for (int variant = 0; variant < 4; variant++) {
                config.pnorm_form = variant % 2 ? PNORM_OR : PNORM_AND;
                config.pnorm_refill = variant / 2;
                seed++;
                check_history(config, seed, 2 + random_mix(seed) % 250, 50);
            }
        }
        seed++; /* so that each weight meets other sizes */
    }
}
END_TEST

START_TEST(pnorm_agrees_with_brute_force_in_deep_trees)
{
    static const double powers[] = {2, 1, 2, 3};

    for (uint64_t seed = 0; seed < (uint64_t)SIZE_KINDS * PACE_KINDS * 2; seed++) {
        struct policy_config config = named(seed % 2 ? "pnorm-or" : "pnorm-and");

        config.pnorm_form = seed % 2 ? PNORM_AND : PNORM_OR; /* which the name overrides */
        config.pnorm_p = powers[seed / 2 % COUNT_OF(powers)];
        check_history(config, seed, 700, 120);
    }
    check_history(named("pnorm-and"), 0, 20000, 10);
}
END_TEST

/* Many objects then score almost alike, and a bound that is slightly too high loses one. */
START_TEST(pnorm_agrees_with_brute_force_on_a_long_frontier)
{
    struct policy_config config = named("pnorm-or");

    for (uint64_t i = 0; i < 12; i++) {
        config.pnorm_p = i % 4 < 2 ? 2 : 3;
        check_history(config, i * SIZE_KINDS + (i % 2 ? SHRINKING : SHRINKING_ROUGHLY), 150, 600);
    }
}
END_TEST

START_TEST(slru_and_lru_agree_with_brute_force)
{
    for (uint64_t seed = 0; seed < (uint64_t)SIZE_KINDS * PACE_KINDS; seed++) {
        check_history(named("slru"), seed, 2 + random_mix(seed) % 200, 200);
        check_history(named("lru"), seed, 2 + random_mix(seed) % 100, 100);
    }
}
END_TEST

START_TEST(every_policy_keeps_its_promises_and_repeats_itself)
{
    static const uint64_t capacities[] = {0, 100, MIB, TIB};

    for (size_t i = 0; policy_name(i); i++) {
        struct policy_config config = named(policy_name(i));

        for (uint64_t seed = 0; seed < (uint64_t)SIZE_KINDS * PACE_KINDS; seed++) {
            size_t count = 2 + random_mix(seed) % 100;

            config.capacity = capacities[seed % COUNT_OF(capacities)];

            uint64_t digest = check_history(config, seed, count, 100);

            ck_assert_uint_eq(check_history(config, seed, count, 100), digest);
        }
    }
}
END_TEST

START_TEST(pnorm_auto_keeps_its_promises_with_sampled_shadows)
{
    for (uint64_t seed = 0; seed < SIZE_KINDS; seed++)
        check_history(named("pnorm-auto"), seed, 6000, 40);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        pnorm_agrees_with_brute_force_for_any_parameters,
        pnorm_agrees_with_brute_force_in_deep_trees,
        pnorm_agrees_with_brute_force_on_a_long_frontier,
        slru_and_lru_agree_with_brute_force,
        every_policy_keeps_its_promises_and_repeats_itself,
        pnorm_auto_keeps_its_promises_with_sampled_shadows,
        NULL,
    };

    return runner_suite("policy exactness", tests);
}
