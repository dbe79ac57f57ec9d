/* The cache folder: making it, recognising it, and owning it alone. */
#pragma once

#include "base/buffer.h"
#include "base/error.h"
#include "store/record.h"

#include <stdbool.h>
#include <stdint.h>
#include <sys/types.h>

#define CACHE_DIR_FORMAT 1
#define CACHE_DIR_INDEX "index.db"
#define CACHE_DIR_PINS "pins"
#define CACHE_DIR_PINNED_INDEX "pinned.db"
#define CACHE_DIR_SCRAPS "stripes"
#define CACHE_DIR_CONTROL "control"

struct cache_dir {
    char *path;               /* absolute */
    int folder, data, lock;   /* descriptors */
    uint64_t unit;            /* the disk's allocation unit */
    uint64_t small_bytes;     /* what the small files took at the last cache_dir_weigh() */
    bool frees_whole_extents; /* a hole in part of an extent frees nothing, as on Btrfs */
    bool was_dirty;           /* the last owner did not finish cleanly */

    /* What cache_dir_discard() must undo. */
    bool initialised;
    mode_t former_mode;
    char *first_made; /* the outermost folder made, or NULL */
};

/* Waits briefly for an owner that is on its way out. A failure changes nothing. */
int cache_dir_open(struct cache_dir *dir, const char *path, struct error *error);

/* From now on another process waits for the folder instead of being refused. */
void cache_dir_announce_exit(const struct cache_dir *dir);

/* Unless `clean`, the next owner is told to recover. */
void cache_dir_close(struct cache_dir *dir, bool clean);

/* Closes, and takes back a cache that cache_dir_open() made. */
void cache_dir_discard(struct cache_dir *dir, bool clean);

void cache_dir_remove_index(const struct cache_dir *dir);

bool cache_dir_has(const struct cache_dir *dir, const char *name);

/* Appends a file's bytes. One that is missing has none. */
int cache_dir_read_file(const struct cache_dir *dir, const char *name, struct buffer *bytes);

/* Durably, and all or nothing. With no bytes the file is removed. */
int cache_dir_replace_file(const struct cache_dir *dir, const char *name,
                           const struct buffer *bytes);

/* In place, and with no sync. */
int cache_dir_overwrite_file(const struct cache_dir *dir, const char *name,
                             const struct buffer *bytes);

/* Durably. A failure leaves the file as it was. */
int cache_dir_append_file(const struct cache_dir *dir, const char *name,
                          const struct buffer *bytes);

const char *cache_dir_sidecar_name(enum sidecar sidecar);

/* After a small file has changed. */
void cache_dir_weigh(struct cache_dir *dir);

/* What the folders and the small files take up. */
uint64_t cache_dir_overhead(const struct cache_dir *dir);
