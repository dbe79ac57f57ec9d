/* A reader's habits, learned from its opens: how often it wants each file, which file tends to
 * follow, and after how long. They are RIB-PT's p, c and f, and they guide prefetching too.
 *
 * 1. Memory is bounded: the file opened longest ago is forgotten first, and each file keeps its
 *    most frequent successors.
 * 2. Counts are halved now and then, so that old habits fade.
 *
 * Times are seconds on any steady clock. No I/O. One thread at a time. */
#pragma once

#include "base/buffer.h"
#include "base/list.h"
#include "base/map.h"

enum { HABIT_LINKS = 8, HABIT_MAX_NAME = 511 };

struct habit_link {
    uint64_t key;
    float count;           /* 0 if the place is vacant */
    float think, variance; /* of the time from being served to opening that file */
};

struct habit {
    struct list link;
    uint64_t key, size;
    float count;                          /* of opens */
    float followed;                       /* how many of them were followed by another file's */
    struct habit_link links[HABIT_LINKS]; /* the most frequent first */
    char name[];                          /* empty if it is too long to keep */
};

/* The fields are for reading. */
struct habits {
    struct map files;
    struct list order; /* opened longest ago first */
    size_t most_files;
    double count;      /* of all opens */
    double mean_think; /* 0 until there have been two */
    uint64_t changes;
    uint64_t last_key;
    double served_at; /* when the last file opened had been delivered */
};

void habits_init(struct habits *habits, size_t most_files);
void habits_clear(struct habits *habits);

/* NULL if nothing is known. It lasts until the next open. */
const struct habit *habits_find(const struct habits *habits, uint64_t key);

void habits_note_open(struct habits *habits, uint64_t key, const char *name, uint64_t size,
                      double now);

/* The reader has had to wait for the file until now, which is not time spent thinking. */
void habits_note_served(struct habits *habits, uint64_t key, double now);

void habits_encode(const struct habits *habits, struct buffer *out);

/* Into empty habits. Returns false, leaving them empty, if the bytes are not sound. */
bool habits_decode(struct habits *habits, const void *bytes, size_t length);
