/* The cache folder: making it, recognising it, and owning it alone. */
#pragma once

#include "base/buffer.h"
#include "base/error.h"
#include "store/record.h"

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#define HOME_FORMAT 1
#define HOME_INDEX "index.db"
#define HOME_PINS "pins"
#define HOME_PINNED_INDEX "pinned.db"
#define HOME_CONTROL "control"

struct home {
    char *path;             /* absolute */
    int folder, data, lock; /* descriptors */
    uint64_t unit;          /* the disk's allocation unit */
    uint64_t small_bytes;   /* what the small files took at the last home_weigh() */
    bool was_dirty;         /* the last owner did not finish cleanly */

    /* What home_discard() must undo. */
    bool initialised;
    mode_t former_mode;
    char *first_made; /* the outermost folder made, or NULL */
};

/* Waits briefly for an owner that is on its way out. A failure changes nothing. */
int home_open(struct home *home, const char *path, struct error *error);

/* From now on another process waits for the folder instead of being refused. */
void home_announce_exit(const struct home *home);

/* Unless `clean`, the next owner is told to recover. */
void home_close(struct home *home, bool clean);

/* Closes, and takes back a cache that home_open() made. */
void home_discard(struct home *home, bool clean);

void home_remove_index(const struct home *home);

bool home_has(const struct home *home, const char *name);

/* Appends a file's bytes. One that is missing has none. */
int home_read_file(const struct home *home, const char *name, struct buffer *bytes);

/* Durably, and all or nothing. With no bytes the file is removed. */
int home_replace_file(const struct home *home, const char *name, const struct buffer *bytes);

/* Durably. A failure leaves the file as it was. */
int home_append_file(const struct home *home, const char *name, const struct buffer *bytes);

const char *home_note_name(enum note note);

/* After a small file has changed. */
void home_weigh(struct home *home);

/* What the folders and the small files take up. */
uint64_t home_overhead(const struct home *home);
