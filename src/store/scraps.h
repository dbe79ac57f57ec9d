/* Scraps: small files of a source's unfinished work, which outlast the process but are the first
 * things to go when room is needed. Each has a key. They are never synced, and their owner checks
 * what it reads back. The rules of store.h apply. */
#pragma once

#include "base/map.h"
#include "store/store.h"

#define SCRAP_MAX_BYTES (UINT64_C(1) << 20)
enum { SCRAPS_MAX_COUNT = 262144 };

/* A spare scrap takes only free room. For a needed one, the cache evicts. After a restart all are
 * spare. */
enum scrap_rank { SCRAP_SPARE, SCRAP_NEEDED, SCRAP_RANKS };

/* 0 if there is none. */
uint64_t scraps_length(const struct store *store, uint64_t key);

/* Takes over `bytes`. With `appends` they follow what the scrap has, if that stays within
 * SCRAP_MAX_BYTES, and otherwise they replace it. Returns false if there is no room. */
bool scraps_save(struct store *store, uint64_t key, struct buffer *bytes, bool appends,
                 enum scrap_rank rank);

/* `bytes` lasts for the call, and is empty if nothing could be read. */
typedef void scrap_loaded_fn(void *owner, const struct buffer *bytes);

void scraps_load(struct store *store, uint64_t key, scrap_loaded_fn *loaded, void *owner);

/* Harmless if there is none. */
void scraps_drop(struct store *store, uint64_t key);

/* Drops all but those whose keys are in `keys`. */
void scraps_keep_only(struct store *store, const struct map *keys);

/* Drops the newest of a rank, until `bytes` are free. False if there is none. */
bool scraps_shed(struct store *store, enum scrap_rank rank, uint64_t bytes);
