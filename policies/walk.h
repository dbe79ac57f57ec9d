/* Notices a reader going through a folder's files, and says which come next.
 *
 * The order may be that of the listing, a dictionary's as in most locales, that of the numbers in
 * the names, or that of the inode numbers, as for cp. The reader may take every file, or only those
 * with one ending. No I/O. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum walk_order { WALK_LISTED, WALK_DICTIONARY, WALK_NUMBERED, WALK_INODES, WALK_ORDERS };

/* Files are counted by a hash of their ending. */
enum { WALK_ENDINGS = 64 };

/* In a larger folder only the listing's order is followed, since more would hold the caller up. */
enum { WALK_MOST_SORTED = 20000 };

/* The folder's entries, in the order of its listing. `name_at` gives NULL for one that no reader
 * would read, such as a folder. */
struct walk_folder {
    size_t count;
    const char *(*name_at)(const void *context, size_t index);
    const void *context;
    uint64_t (*inode_at)(const void *context, size_t index);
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

    bool *opened; /* by entry; NULL in too large a folder */
    bool repeats; /* it has come back to a file */
    struct walk_share {
        uint32_t opened, files;
    } share, shares[WALK_ENDINGS]; /* of all the files, and by ending */
    uint32_t
        completed; /* how many files of one ending the last open has made it read nearly all of */
};

void walk_clear(struct walk *walk);

/* Returns how many steps in a row have now kept to one order. */
unsigned walk_note_open(struct walk *walk, const struct walk_folder *folder, size_t index);

/* The order that the steps have kept to for longest. */
enum walk_order walk_order_of(const struct walk *walk);

/* Moves `*index`, which starts at the file just opened, to the next. False at the end. */
bool walk_next(const struct walk *walk, const struct walk_folder *folder, size_t *index);

/* Whether it has opened so many files, and none twice, that it seems to want them all in some order
 * of its own. Less is needed if it has `listed` the folder. */
bool walk_seems_to_want_all(const struct walk *walk, bool listed);

/* Below WALK_ENDINGS. */
unsigned walk_ending_of(const char *name);
