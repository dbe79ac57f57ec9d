/* Fetches files before they are opened: the next in a walk through a folder, and those that the
 * reader's habits foretell. It guesses only where a round trip is worth saving.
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
#include "policies/walk.h"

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
void prefetch_note_open(struct files *files, const struct node *node, bool cold);

/* Whether anything is to be guessed at all, on this link and with these settings. */
bool prefetch_is_worthwhile(const struct files *files);

/* Whether a guess would leave a connection and half of the link for whoever is playing. */
bool prefetch_has_room(const struct files *files);

/* False for a file that is too large to open, will come unasked, or is a pin being updated. */
bool prefetch_may_guess(const struct files *files, uint64_t key, uint64_t size);

/* A player nears the track before this one. Returns whether that has lately been a good sign. */
bool prefetch_expect_next_track(struct files *files, uint64_t key);

/* Counts a guess that next_track.c has made. */
void prefetch_note_next_track(struct files *files, uint64_t key, uint64_t bytes);

/* Whether the key's object is here on a guess, which this open has now proved right. */
bool prefetch_claim(struct files *files, uint64_t key);
void prefetch_note_close(const struct handle *handle);
