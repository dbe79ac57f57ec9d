/* Read-ahead: each reader's window, and whose is filled next.
 *
 * A blocked read is fetched at once, by fetch.c. What the link has room for after that goes to the
 * playing reader nearest to running dry, and then to the other readers in turn.
 *
 * 1. The windows of all streams' readers together take a bounded part of the streams' space, and
 *    their blocks cannot be stolen. So windows never evict each other.
 * 2. The timer runs only while a stream has a reader that is not paused.
 *
 * Loop thread only, but for readahead_wants_news(). */
#pragma once

#include "engine/fetch/fetcher.h"

void readahead_init(struct fetcher *fetcher);

/* Whether a read that the cache has answered calls for readahead_update(). */
bool readahead_wants_news(const struct consumer *consumer);

/* Follows the consumer's reader. */
void readahead_update(struct consumer *consumer);

void readahead_remove(struct consumer *consumer);

/* The block up to which a fetch may go that a read needs from `first` to `end`. */
uint64_t readahead_extend(struct consumer *consumer, uint64_t first, uint64_t end);

/* Of the consumers that read through the object, the one whose read-ahead has got furthest; or
 * NULL. */
struct consumer *readahead_leader(const struct open_object *opened);

/* Fetches blocks past the consumer's window, unless they are cached or on their way. */
void readahead_fetch_beyond(struct consumer *consumer, uint64_t first, uint64_t end);

/* A fetch has ended without blocks that it had claimed. */
void readahead_note_unfinished(struct open_object *opened, bool failed);

/* Whether the gaps between viewers do not fit, so that any other block costs one of theirs. */
bool readahead_is_contended(const struct fetcher *fetcher);
