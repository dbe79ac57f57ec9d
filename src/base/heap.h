/* A priority queue of numbered items: lowest key first, and among equal keys the lowest item. A
 * zeroed struct is an empty heap. */
#pragma once

#include <stddef.h>
#include <stdint.h>

struct heap_entry {
    double key;
    uint64_t item;
};

struct heap {
    struct heap_entry *entries; /* the first is the lowest */
    size_t count, capacity;
};

void heap_push(struct heap *heap, double key, uint64_t item);

/* The heap must not be empty. */
struct heap_entry heap_pop(struct heap *heap);

void heap_clear(struct heap *heap);
