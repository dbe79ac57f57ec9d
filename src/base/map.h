/* A hash table from 64-bit keys to pointers other than NULL. A zeroed struct is an empty map. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct map {
    struct map_slot *slots;
    size_t capacity, count;
};

/* NULL if the key is absent. */
void *map_get(const struct map *map, uint64_t key);

/* Adds the key, or replaces its value. */
void map_put(struct map *map, uint64_t key, void *value);

/* Makes room for `count` keys at once. */
void map_reserve(struct map *map, size_t count);

/* Says that the key will soon be looked up. Only a hint for speed. */
void map_prefetch(const struct map *map, uint64_t key);

/* Harmless if the key is absent. */
void map_remove(struct map *map, uint64_t key);

/* The next value in no particular order, or NULL at the end. `*cursor` starts at 0, and the map
 * must not change between calls. */
void *map_next(const struct map *map, size_t *cursor);

/* Empties the map. The values stay the caller's. */
void map_clear(struct map *map);
