/* An array that pays only for the neighbourhoods in use, so that a huge file costs what is read
 * of it. Items start zeroed, and stay where they are until erased. */
#pragma once

#include "base/map.h"

struct sparse {
    struct map pages;
    size_t item_size;
    size_t page_items;
};

/* `length` is how many items there can be; a short array gets a short page. */
void sparse_init(struct sparse *array, size_t item_size, uint64_t length);
void sparse_clear(struct sparse *array);

/* NULL if nothing near `index` has been touched; the item then counts as zeroed. */
void *sparse_find(const struct sparse *array, uint64_t index);

__attribute__((returns_nonnull)) void *sparse_touch(struct sparse *array, uint64_t index);

/* Zeroes an item, and frees its page if all of that is now zero. */
void sparse_erase(struct sparse *array, uint64_t index);

/* Calls `visit` for every allocated item, in no particular order. It must not touch or erase. */
void sparse_visit(const struct sparse *array,
                  void (*visit)(void *context, uint64_t index, void *item), void *context);
