/* The list of pinned files and folders, by their saved names with no final slash. A cache that has
 * served other URLs may hold their pins too. Loop thread only. */
#pragma once

#include "store/store.h"

struct pins {
    char **names;
    size_t count, capacity;
    uint64_t changes;
};

int pins_load(struct pins *pins, struct store *store, struct error *error);
void pins_save(const struct pins *pins, struct store *store, store_saved_fn *saved, void *owner);
void pins_clear(struct pins *pins);

/* The pin that `name` is, or lies below; or NULL. */
const char *pins_cover(const struct pins *pins, const char *name);

/* Whether a folder's listing, named with or without its slash, is needed to reach or fill a pin. */
bool pins_touch(const struct pins *pins, const char *folder);

/* Takes the place of any pins below it. */
void pins_add(struct pins *pins, const char *name);

/* Removes the pins at and below `name`, or with NULL all, and returns how many there were. */
size_t pins_remove(struct pins *pins, const char *name);
