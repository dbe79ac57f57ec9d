/* An object while it is open: its version, its blocks, and who waits for them.
 *
 * It starts LOADING from the index or, if new, UNBOUND until the first reply gives its version;
 * then it is BOUND. A failure at any point supersedes it, and handles that have it open keep what
 * is cached. It ends when no handle, request or write uses it.
 *
 * Loop thread only, but for `blocks` and `whole`. */
#pragma once

#include "base/heap.h"
#include "engine/fetch/fetcher.h"

enum open_object_phase { OPEN_OBJECT_LOADING, OPEN_OBJECT_UNBOUND, OPEN_OBJECT_BOUND };

/* Failures after which an open just starts again with a new object: the cached copy is unusable;
 * or a source has said that there is a newer version. */
#define OPEN_OBJECT_LOST (-ENODATA)
#define OPEN_OBJECT_OUTDATED (-ETIME)

struct open_object {
    struct fetcher *fetcher;
    struct object *object;
    char *url;
    enum open_object_phase phase;
    int failure; /* -ESTALE if the file has changed, -ENOENT if it is gone, ... */
    /* Untrusted and past its ttl: new opens fetch the file anew, while its handles read on. */
    bool expired;
    struct version version;      /* the size always, the rest once BOUND */
    const struct source *giver;  /* of the version, if that was in this mount; or NULL */
    struct version seen;         /* what is known of the new version, after -ESTALE */
    struct object_record record; /* for the store; unchanged once BOUND */
    struct blockfile *blocks;
    atomic_bool whole;    /* every block is cached */
    uint64_t spills;      /* blocks that have found no room on disk */
    bool has_lost_blocks; /* since it was opened */
    /* If not 0, new blocks are withheld until one reply has matched all blocks before this one. */
    uint64_t compare_end;
    unsigned uses;
    struct list link; /* in the fetcher's */
    struct list consumers;
    struct list openers, checkers, reads, fillers; /* waiters */
    struct upstream_request *check;
    bool check_once_loaded; /* a guess: it will soon be opened */

    /* While LOADING: the index is being read as it was before these blocks were stolen. */
    struct heap lost_blocks;
    uint64_t cached_at_load;
    bool load_failed; /* for want of a descriptor; the next use tries again */

    /* inflight.c's */
    struct list fetches;
    struct map claims; /* the fetch that will bring each block */
    bool linear;       /* the file can only be had from its first byte on */
};

/* The current object of `url`, or its fallback, with one more use. `size` is for a file not yet
 * cached. */
struct open_object *open_object_acquire(struct fetcher *fetcher, const char *url, uint64_t size,
                                        bool fallback);
struct open_object *open_object_hold(struct open_object *opened);
void open_object_release(struct open_object *opened);

/* Takes the version of the first reply, which was current `age` seconds ago. */
void open_object_bind(struct open_object *opened, const struct version *version,
                      const char *content_type, double age);

/* New opens get a new object, while the handles of this one read on. */
void open_object_expire(struct open_object *opened);

/* The server shows other validators, which may have moved while our bytes did not. If every block
 * read so far can be compared, the object's handles go on by the rule for no validator, and this
 * returns true with its fetches cancelled. The caller must have a use. */
bool open_object_distrust(struct open_object *opened, const struct version *seen);

/* One reply has brought every block before `end`. */
void open_object_note_compared(struct open_object *opened, uint64_t end);

/* `seen` goes with -ESTALE and is otherwise NULL. The caller must have a use. */
void open_object_fail(struct open_object *opened, int failure, const struct version *seen);

/* Asks upstream whether the version is still current, then wakes `checkers`. */
void open_object_check(struct open_object *opened, bool hurry);

/* Cancels its requests. The caller must have a use. */
void open_object_stop(struct open_object *opened);

/* Stops serving a block whose space the cache has taken back. */
void open_object_lose_block(struct open_object *opened, uint64_t block);

/* Tells the sources. */
void open_object_tell(const struct open_object *opened, enum event_kind kind);

/* Brings `whole` up to date. */
void open_object_recount(struct open_object *opened);

/* Whether a program or a pin is reading the object, which may be NULL. */
bool open_object_is_read(const struct object *object);

/* Whether the cache has a block. Of a closed file that is partly cached it cannot tell. */
enum opinion open_object_has_block(const struct object *object, uint64_t block);

static inline uint64_t open_object_size(const struct open_object *opened)
{
    return (uint64_t)opened->version.size;
}
