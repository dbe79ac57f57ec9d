/* Fetches files before they are opened: the next in a walk through a folder or a tree (sweep.h),
 * and those that the reader's habits foretell. It guesses only where a round trip is worth saving.
 *
 * 1. A walk's guesses reach further the longer it has gone on. One that wasted more than it used
 *    doubles the steps that the next must take before anything is guessed.
 * 2. Guesses from habits may waste a fixed share of what was of use.
 * 3. After two next tracks in a row that nobody opened, none is fetched until one would have been
 * of use.
 *
 * Loop thread only. */
#pragma once

#include "base/list.h"
#include "base/map.h"
#include "engine/file/sweep.h"

struct files;
struct handle;
struct node;

/* Folders that are followed at once, as in a walk down a tree or by several programs. */
enum { PREFETCH_TRAILS = 8 };

struct trail {
    struct entries *entries; /* NULL if the place is free */
    struct walk walk;
    uint64_t serial;        /* of its present walk */
    uint64_t visited;       /* the count of opens when it last had one */
    unsigned guessed, used; /* files, in this walk */
    bool reads_whole;       /* its last large file was read to the end */
};

struct prefetch {
    struct trail trails[PREFETCH_TRAILS];
    struct sweep sweep;
    struct map guesses; /* not opened yet, by key */
    struct list oldest_first;
    uint64_t opens, last_serial;
    unsigned least_steps;
    uint64_t next_track;        /* the key of the one that was last expected */
    unsigned next_track_misses; /* how many have been expected since one was opened */
    uint64_t files, bytes, used_files, used_bytes;
    uint64_t missed_bytes;            /* that opens have had to fetch for themselves */
    uint64_t habit_bytes, habit_used; /* the part of `bytes` and `used_bytes` that is habits' */
};

void prefetch_init(struct files *files);
void prefetch_close(struct files *files);

/* A program has begun to open the node, and its own request has been made. */
void prefetch_note_open(struct files *files, struct node *node, bool cold);

/* Whether a guess would leave a connection and half of the link for whoever is playing. */
bool prefetch_has_room(const struct files *files);

/* The same for a walk, whose guesses may also wait for a connection unless somebody is playing. */
bool prefetch_may_queue(const struct files *files);

/* The most bytes that may be fetched ahead of a walk. */
uint64_t prefetch_room(const struct files *files);

/* How much of a file a walk wants, by whether it has read its last large file to the end. */
uint64_t prefetch_bytes_of(const struct node *node, bool reads_whole);

/* Fetches the first `bytes` of a file for the walk of that serial, and returns true; or, if it is
 * cached but may have changed, has it checked. */
#define PREFETCH_SWEEP (UINT64_MAX - 1)
bool prefetch_guess(struct files *files, const struct node *node, uint64_t bytes, uint64_t walk);

/* A walk has ended. If it wasted much, the next must go further before anything is guessed. */
void prefetch_judge(struct prefetch *prefetch, uint64_t guessed, uint64_t used);

/* False for a file that is too large to open, will come unasked, or is a pin being updated. */
bool prefetch_may_guess(const struct files *files, uint64_t key, uint64_t size);

/* A player nears the track before this one. Returns whether that has lately been a good sign. */
bool prefetch_expect_next_track(struct files *files, uint64_t key);

/* Counts a guess that next_track.c has made. */
void prefetch_note_next_track(struct files *files, uint64_t key, uint64_t bytes);

/* Whether the key's object is here on a guess, which this open has now proved right. */
bool prefetch_claim(struct files *files, uint64_t key);
void prefetch_note_close(const struct handle *handle);
