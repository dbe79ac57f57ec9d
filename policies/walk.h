/* Notices a reader going through a folder's files in order, and says which come next.
 *
 * The order may be that of the listing, a dictionary's as in most locales, or that of the numbers
 * in the names. The reader may take every file, or only those with one ending. No I/O. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum walk_order { WALK_LISTED, WALK_DICTIONARY, WALK_NUMBERED, WALK_ORDERS };

/* The folder's entries, in the order of its listing. `name_at` gives NULL for one that no reader
 * would read, such as a folder. */
struct walk_folder {
    size_t count;
    const char *(*name_at)(const void *context, size_t index);
    const void *context;
};

struct walk_track {
    uint32_t *entries, *places; /* by place and by entry; NULL while the order is the listing's */
    unsigned steps;             /* in a row that have kept to it */
    bool choosy;                /* they have passed over files with other endings */
};

/* Starts zeroed, and is cleared when the folder changes. */
struct walk {
    bool begun, sorted;
    size_t last;
    struct walk_track tracks[WALK_ORDERS];
};

void walk_clear(struct walk *walk);

/* Returns how many steps in a row have now kept to one order. */
unsigned walk_note_open(struct walk *walk, const struct walk_folder *folder, size_t index);

/* Moves `*index`, which starts at the file just opened, to the next. False at the end. */
bool walk_next(const struct walk *walk, const struct walk_folder *folder, size_t *index);
