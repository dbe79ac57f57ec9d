/* A cache of objects named by letters, for cases small enough to work by hand. */
#pragma once

#include "policies/policy.h"

struct cache {
    struct policy *policy;
    policy_handle handles['z' + 1];
    uint64_t used, capacity, now;
    char evicted[32]; /* in order */
    size_t evicted_count;
};

struct cache cache_open_with(struct policy_config config, uint64_t capacity);
struct cache cache_open(const char *name, uint64_t capacity);

int cache_evict(struct cache *cache, uint64_t bytes);
void cache_admit(struct cache *cache, int name, uint64_t size);
void cache_restore(struct cache *cache, int name, uint64_t size, uint32_t uses);

/* Requests each letter, one tick after the last. A miss admits an object of size 1. */
void cache_play(struct cache *cache, const char *names);

/* Evicts everything, a byte at a time, and destroys the policy. Returns `evicted`. */
const char *cache_drain(struct cache *cache);
