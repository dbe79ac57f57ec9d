#include "engine/fetch/object_ref.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/core/offload.h"
#include "engine/fetch/inflight.h"

#include <errno.h>
#include <string.h>

/* Blocks that come unasked cannot be paused, so more of them may wait than of downloads. */
#define MOST_BACKLOG (16 * MIB)

enum { MOST_TRIES = 3 };

/* A block that was put while the object was being loaded. */
struct early_block {
    struct list link;
    uint64_t block;
    char bytes[];
};

struct object_ref {
    struct fetcher *fetcher;
    char *url;
    struct open_object *opened;
    struct waiter waiter;
    enum { REF_LOADING, REF_READY, REF_FAILED } phase;
    bool released;
    struct version version;
    const struct source *source; /* that fills it, or NULL */
    struct deferred *wake;
    struct block_reader *reader; /* from the first read on */
    unsigned tries;
    struct list early;
};

static bool is_same(const struct version *a, const struct version *b)
{
    return a->trusted && b->trusted && version_digest(a) == version_digest(b);
}

static void acquire(struct object_ref *ref)
{
    struct open_object *former = ref->opened;

    ref->opened = open_object_acquire(ref->fetcher, ref->url, (uint64_t)ref->version.size, false);
    ref->waiter.result = 0;
    if (former)
        open_object_release(former);
}

/* Returns whether the object now is the reference's version. If not, it has been superseded. */
static bool adopt(struct object_ref *ref)
{
    struct open_object *opened = ref->opened;

    if (opened->failure || opened->expired ||
        !upstream_endorses(ref->fetcher->upstream, ref->url, &ref->version))
        return false;
    if (opened->phase == OPEN_OBJECT_BOUND && !is_same(&opened->version, &ref->version)) {
        open_object_expire(opened);
        return false;
    }
    if (opened->version.size != ref->version.size) {
        open_object_fail(opened, -ESTALE, &ref->version);
        return false;
    }
    if (opened->phase == OPEN_OBJECT_UNBOUND) {
        /* A first request that is under way could bring any version. */
        inflight_cancel_all(opened);
        open_object_bind(opened, &ref->version, "", 0);
        waiter_wake_all(&opened->openers, 0);
    }
    return true;
}

static void store(struct object_ref *ref, uint64_t block, const char *bytes)
{
    struct fetcher *fetcher = ref->fetcher;
    struct open_object *opened = ref->opened;

    if (!opened->failure && cache_owns(fetcher->cache, opened->object))
        fetch_receive_unasked(opened, block, bytes, ref->source);
    if (!fetcher->upstream->passive_count)
        return;
    /* A file that was evicted while open still has readers. */
    list_for_each(link, &fetcher->open_objects) {
        struct open_object *other = container_of(link, struct open_object, link);

        if (other->object->summary.key == opened->object->summary.key &&
            map_get(&other->claims, block) && other->phase == OPEN_OBJECT_BOUND &&
            is_same(&other->version, &ref->version)) {
            fetch_receive_unasked(open_object_hold(other), block, bytes, ref->source);
            open_object_release(other);
            break;
        }
    }
}

static void destroy(struct object_ref *ref)
{
    struct open_object *opened = ref->opened;

    if (ref->source && ref->phase == REF_READY && opened->whole && opened->object->summary.pinned)
        cache_complete(ref->fetcher->cache, opened->object);
    block_reader_close(ref->reader);
    open_object_release(opened);
    free(ref->url);
    free(ref);
}

/* Returns false while the reference has to wait. */
static bool settle(struct object_ref *ref)
{
    struct waiter *waiter = &ref->waiter;
    struct fetcher *fetcher = ref->fetcher;

    while (ref->phase == REF_LOADING) {
        struct open_object *opened = ref->opened;

        if (opened->phase == OPEN_OBJECT_LOADING && !opened->failure) {
            if (waiter->result == 0 &&
                waiter_park(fetcher->core, waiter, &opened->openers, WAIT_OTHER) == -EINPROGRESS)
                return false;
            ref->phase = REF_FAILED;
        } else if (!ref->source || adopt(ref)) {
            ref->phase = REF_READY;
        } else if (++ref->tries < MOST_TRIES) {
            acquire(ref);
        } else {
            ref->phase = REF_FAILED;
        }
    }
    for (struct list *link; (link = list_pop(&ref->early));) {
        struct early_block *early = container_of(link, struct early_block, link);

        fetcher->early_bytes -= BLOCK_BYTES;
        if (ref->phase == REF_READY)
            store(ref, early->block, early->bytes);
        free(early);
    }
    return true;
}

static void resume(struct waiter *waiter)
{
    struct object_ref *ref = container_of(waiter, struct object_ref, waiter);

    if (settle(ref) && ref->released)
        destroy(ref);
}

static struct object_ref *open_ref(struct fetcher *fetcher, const char *url,
                                   const struct object_ref *pattern)
{
    struct object_ref *ref = memory_new(struct object_ref);

    *ref = *pattern;
    ref->fetcher = fetcher;
    ref->url = text_copy(url);
    ref->waiter.run = resume;
    list_init(&ref->early);
    acquire(ref);
    settle(ref);
    return ref;
}

struct object_ref *object_ref_to_read(struct fetcher *fetcher, const char *url,
                                      struct deferred *wake)
{
    const struct object *object = cache_find(fetcher->cache, names_key(fetcher->core, url));

    return object ? open_ref(fetcher, url,
                             &(struct object_ref){.version.size = (int64_t)object->summary.size,
                                                  .wake = wake})
                  : NULL;
}

struct object_ref *object_ref_to_fill(struct fetcher *fetcher, const char *url,
                                      const struct version *version, const struct source *source)
{
    return open_ref(fetcher, url, &(struct object_ref){.version = *version, .source = source});
}

void object_ref_release(struct object_ref *ref)
{
    if (!ref)
        return;
    ref->released = true;
    if (ref->phase != REF_LOADING)
        destroy(ref);
}

bool object_ref_has_failed(const struct object_ref *ref)
{
    const struct open_object *opened = ref->opened;

    return ref->phase == REF_FAILED ||
           (ref->phase == REF_READY &&
            (opened->failure || !cache_owns(ref->fetcher->cache, opened->object)));
}

const struct version *object_ref_version(const struct object_ref *ref)
{
    return ref->phase == REF_READY && ref->opened->phase == OPEN_OBJECT_BOUND
               ? &ref->opened->version
               : NULL;
}

static int read_block(void *file, uint64_t block, char *out)
{
    const struct open_object *opened = file;

    return blockfile_read(opened->blocks, block, 0, block_length(open_object_size(opened), block),
                          out, NULL);
}

static void release_object(void *opened)
{
    open_object_release(opened);
}

int object_ref_read(struct object_ref *ref, uint64_t block, const char **bytes)
{
    static const struct block_reader_operations operations = {read_block, release_object};
    struct open_object *opened = ref->opened;
    int result = -ENOENT;

    if (object_ref_has_failed(ref) || block >= block_count(open_object_size(opened)))
        return -ENOENT;
    if (ref->phase != REF_READY)
        return -EINPROGRESS;
    if (opened->phase == OPEN_OBJECT_BOUND &&
        blockfile_place(opened->blocks, block) != BLOCK_ABSENT) {
        if (!ref->reader)
            ref->reader = block_reader_open(ref->fetcher->core, &operations,
                                            open_object_hold(opened), ref->wake);
        result = block_reader_get(ref->reader, block, bytes);
    }
    if (result == 0 || result == -EAGAIN)
        return result;
    return map_get(&opened->claims, block) ? -EINPROGRESS : -ENOENT;
}

void object_ref_put(struct object_ref *ref, uint64_t block, const char *bytes)
{
    size_t length = block_length((uint64_t)ref->version.size, block);

    if (ref->phase == REF_READY) {
        store(ref, block, bytes);
    } else if (ref->phase == REF_LOADING) {
        struct early_block *early = memory_resize(NULL, 1, sizeof(*early) + length);

        early->block = block;
        memcpy(early->bytes, bytes, length);
        list_append(&ref->early, &early->link);
        ref->fetcher->early_bytes += BLOCK_BYTES;
    }
}

bool object_ref_disk_is_behind(struct fetcher *fetcher)
{
    return store_backlog(fetcher->core->store) + fetcher->early_bytes > MOST_BACKLOG;
}
