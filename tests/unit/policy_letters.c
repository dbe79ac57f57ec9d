#include "tests/unit/policy_letters.h"

#include "base/numbers.h"

#include <check.h>

struct cache cache_open_with(struct policy_config config, uint64_t capacity)
{
    config.capacity = capacity;

    struct cache cache = {.policy = policy_create(&config), .capacity = capacity};

    ck_assert_ptr_nonnull(cache.policy);
    return cache;
}

struct cache cache_open(const char *name, uint64_t capacity)
{
    struct policy_config config = policy_defaults();

    config.name = name;
    return cache_open_with(config, capacity);
}

static void note_victim(void *context, const struct policy_object *victim)
{
    struct cache *cache = context;

    ck_assert_ptr_eq(victim->owner, &cache->handles[victim->key]);
    cache->handles[victim->key] = POLICY_NONE;
    cache->used -= victim->size;
    cache->evicted[cache->evicted_count++] = (char)victim->key;
}

int cache_evict(struct cache *cache, uint64_t bytes)
{
    return policy_evict(cache->policy, bytes, cache->now, note_victim, cache);
}

void cache_restore(struct cache *cache, int name, uint64_t size, uint32_t uses)
{
    struct policy_object object = {(uint64_t)name, size, &cache->handles[name], uses};

    cache->handles[name] = policy_insert(cache->policy, &object, cache->now);
    cache->used += size;
    ck_assert_int_eq(cache_evict(cache, excess(cache->used, cache->capacity)), 0);
    policy_protect(cache->policy, cache->handles[name], false);
}

void cache_admit(struct cache *cache, int name, uint64_t size)
{
    cache_restore(cache, name, size, 0);
}

void cache_play(struct cache *cache, const char *names)
{
    for (const unsigned char *name = (const unsigned char *)names; *name; name++) {
        cache->now++;
        if (cache->handles[*name] != POLICY_NONE)
            policy_touch(cache->policy, cache->handles[*name], cache->now);
        else
            cache_admit(cache, *name, 1);
    }
}

const char *cache_drain(struct cache *cache)
{
    while (cache->used > 0)
        ck_assert_int_eq(cache_evict(cache, 1), 0);
    policy_destroy(cache->policy);
    return cache->evicted;
}
