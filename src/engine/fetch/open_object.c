#include "engine/fetch/open_object.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/fetch/inflight.h"
#include "engine/fetch/writeback.h"
#include "store/hash.h"
#include "stream/media.h"

#include <assert.h>
#include <errno.h>
#include <math.h>
#include <string.h>

struct open_object *open_object_hold(struct open_object *opened)
{
    opened->uses++;
    return opened;
}

void open_object_release(struct open_object *opened)
{
    struct fetcher *fetcher = opened->fetcher;
    struct object *object = opened->object;

    if (--opened->uses > 0)
        return;
    list_remove(&opened->link);
    writeback_forget(opened);
    if (opened->blocks)
        blockfile_destroy(opened->blocks);
    opened->blocks = NULL; /* what follows may make room, by taking one of them */
    if (opened->phase == OPEN_OBJECT_BOUND && !opened->failure && object->summary.cached)
        store_set_use(fetcher->core->store, &object->summary);
    if (fetcher->cache->keeps_former && opened->phase == OPEN_OBJECT_BOUND)
        cache_keep_former(fetcher->cache, object, opened->record.url);
    cache_release(fetcher->cache, object);
    map_clear(&opened->claims);
    heap_clear(&opened->lost_blocks);
    free(opened->record.url);
    free(opened->url);
    free(opened);
}

void open_object_tell(const struct open_object *opened, enum event_kind kind)
{
    upstream_notice(opened->fetcher->upstream,
                    &(struct event){kind, opened->object->summary.key, opened->object,
                                    &opened->version, .url = opened->url});
}

void open_object_recount(struct open_object *opened)
{
    opened->whole = opened->object->summary.cached == opened->object->summary.size;
}

void open_object_lose_block(struct open_object *opened, uint64_t block)
{
    opened->has_lost_blocks = true;
    if (opened->blocks)
        blockfile_drop(opened->blocks, block, !opened->version.trusted);
    else
        heap_push(&opened->lost_blocks, 0, block);
    open_object_recount(opened);
}

void open_object_stop(struct open_object *opened)
{
    inflight_cancel_all(opened);
    if (!opened->check)
        return;
    upstream_cancel(opened->check);
    opened->check = NULL;
    assert(opened->uses > 1);
    opened->uses--;
}

void open_object_fail(struct open_object *opened, int failure, const struct version *seen)
{
    if (opened->failure)
        return;
    opened->failure = failure;
    if (seen)
        opened->seen = *seen;
    if (failure == OPEN_OBJECT_LOST)
        cache_evict(opened->fetcher->cache, opened->object);
    else
        cache_supersede(opened->fetcher->cache, opened->object);
    open_object_stop(opened);
    waiter_wake_all(&opened->openers, failure);
    waiter_wake_all(&opened->checkers, failure);
    waiter_wake_all(&opened->reads, failure);
    waiter_wake_all(&opened->fillers, failure);
}

/* Blocks of an untrusted version can only be added to while all of their checksums are known. */
static bool is_usable(const struct open_object *opened, const struct object_record *record)
{
    const struct object_summary *saved = &record->summary;

    return strcmp(record->url, opened->record.url) == 0 &&
           saved->size == opened->object->summary.size && saved->cached == opened->cached_at_load &&
           strlen(record->etag) <= VERSION_MAX_ETAG &&
           (record->trusted || saved->cached == saved->size);
}

static void take_record(struct open_object *opened, const struct object_record *record)
{
    opened->version =
        version_decode(opened->version.size, record->modified, record->trusted, record->etag);
    opened->record.summary = opened->object->summary;
    opened->linear = !record->trusted;
    opened->phase = OPEN_OBJECT_BOUND;
    while (opened->lost_blocks.count)
        open_object_lose_block(opened, heap_pop(&opened->lost_blocks).item);
    open_object_recount(opened);
    opened->object->unproven =
        opened->fetcher->upstream->is_signed && opened->version.kind != VERSION_OF_HASHES;
    if (opened->object->unproven)
        open_object_expire(opened);
}

static void on_loaded(void *owner, int result, struct blockfile *blocks,
                      const struct object_record *record)
{
    struct open_object *opened = owner;

    if (result == 0 && is_usable(opened, record)) {
        opened->blocks = blocks;
        take_record(opened, record);
        if (opened->check_once_loaded && record->trusted && !opened->failure &&
            !opened->fetcher->core->closing)
            open_object_check(opened, false);
        waiter_wake_all(&opened->openers, 0);
    } else if (result == -EMFILE || result == -ENFILE) {
        /* The object is as good as ever; a later open will load it. */
        opened->load_failed = true;
        waiter_wake_all(&opened->openers, result);
    } else {
        if (blocks)
            blockfile_destroy(blocks);
        log_debug("%s: the cached copy is unusable", opened->url);
        open_object_fail(opened, OPEN_OBJECT_LOST, NULL);
    }
    open_object_tell(opened, EVENT_ARRIVED);
    open_object_release(opened);
}

static void load(struct open_object *opened)
{
    opened->load_failed = false;
    opened->cached_at_load = opened->object->summary.cached;
    store_load_object(opened->fetcher->core->store, opened->object->summary.id, on_loaded,
                      open_object_hold(opened));
}

static struct open_object *create(struct fetcher *fetcher, struct object *object, const char *url)
{
    struct open_object *opened = memory_new(struct open_object);

    opened->fetcher = fetcher;
    opened->object = object;
    opened->url = text_copy(url);
    opened->version.size = (int64_t)object->summary.size;
    opened->record.etag = opened->version.etag;
    list_init(&opened->consumers);
    list_init(&opened->openers);
    list_init(&opened->checkers);
    list_init(&opened->reads);
    list_init(&opened->fillers);
    list_init(&opened->fetches);
    list_append(&fetcher->open_objects, &opened->link);
    cache_hold(fetcher->cache, object, opened);
    return opened;
}

struct open_object *open_object_acquire(struct fetcher *fetcher, const char *url, uint64_t size,
                                        bool fallback)
{
    char *name = names_saved(fetcher->core, url);
    uint64_t key = hash_text(name, 0);
    struct object *object = (fallback ? cache_find_fallback : cache_find)(fetcher->cache, key);

    if (object && object->opened && strcmp(object->opened->record.url, name) == 0) {
        free(name);
        if (object->opened->load_failed)
            load(object->opened);
        return open_object_hold(object->opened);
    }
    /* Not cached; or two URLs that share a key are open at once, and the newer takes it over. */
    bool fresh = !object || object->opened;
    struct open_object *opened =
        create(fetcher, fresh ? cache_add(fetcher->cache, key, size) : object, url);

    opened->record.url = name;
    if (fresh) {
        opened->phase = OPEN_OBJECT_UNBOUND;
        opened->blocks = blockfile_create(opened->object->summary.id, size);
    } else {
        load(opened);
    }
    return open_object_hold(opened);
}

void open_object_bind(struct open_object *opened, const struct version *version,
                      const char *content_type, double age)
{
    opened->version = *version;
    opened->object->summary.checked_at = clock_wall_ms_before(age);
    opened->linear |= !version->trusted;
    cache_classify(opened->fetcher->cache, opened->object,
                   media_is_recognised(opened->url, content_type));
    if (pins_cover(&opened->fetcher->cache->pins, opened->record.url))
        cache_pin(opened->fetcher->cache, opened->object, true);
    opened->record.summary = opened->object->summary;
    opened->record.modified = version->modified;
    opened->record.trusted = version->trusted;
    opened->phase = OPEN_OBJECT_BOUND;
    open_object_tell(opened, EVENT_BOUND);
}

void open_object_expire(struct open_object *opened)
{
    opened->expired = true;
    cache_supersede(opened->fetcher->cache, opened->object);
}

bool open_object_distrust(struct open_object *opened, const struct version *seen)
{
    if (opened->phase != OPEN_OBJECT_BOUND || opened->failure || !opened->version.trusted ||
        opened->version.kind != VERSION_OF_SERVER || seen->size != opened->version.size ||
        opened->object->summary.pinned || !list_is_empty(&opened->fillers) ||
        opened->has_lost_blocks || !blockfile_end(opened->blocks))
        return false;
    opened->version.trusted = false;
    opened->linear = true;
    opened->compare_end = blockfile_end(opened->blocks);
    blockfile_withhold(opened->blocks, true);
    /* The index has it as trusted, which the blocks still to come do not deserve. */
    open_object_expire(opened);
    inflight_cancel_all(opened);
    return true;
}

void open_object_note_compared(struct open_object *opened, uint64_t end)
{
    if (!opened->compare_end || end < opened->compare_end || opened->failure)
        return;
    opened->compare_end = 0;
    blockfile_withhold(opened->blocks, false);
    waiter_wake_all(&opened->reads, 0);
}

static void on_checked(void *owner, int result, const struct upstream_answer *found)
{
    struct open_object *opened = owner;
    struct object_summary *summary = &opened->object->summary;

    /* No source has the hashes any more, so nothing could vouch for the rest of the file. */
    bool stuck = found->from_server && opened->version.kind == VERSION_OF_HASHES && !opened->whole;

    opened->check = NULL;
    if (result == -ENOENT || (result == 0 && found->folder))
        open_object_fail(opened, -ENOENT, NULL);
    else if (result == 0 && !version_agrees(&opened->version, &found->version))
        open_object_fail(opened, -ESTALE, &found->version);
    else if (result == 0 && opened->version.trusted && !stuck)
        summary->checked_at =
            clock_wall_ms_before(fmin(found->age, clock_seconds_since(summary->checked_at)));
    else if (result == 0)
        open_object_expire(opened);

    waiter_wake_all(&opened->checkers, result);
    open_object_release(opened);
}

void open_object_check(struct open_object *opened, bool hurry)
{
    if (!opened->check)
        opened->check =
            upstream_ask(opened->fetcher->upstream, opened->url,
                         &(struct upstream_request){
                             UPSTREAM_DESCRIBE, opened->version, .bound = true,
                             .cached_age = clock_seconds_since(opened->object->summary.checked_at)},
                         on_checked, open_object_hold(opened));
    if (hurry)
        upstream_hurry(opened->check);
}

bool open_object_is_read(const struct object *object)
{
    return object && object->opened && !list_is_empty(&object->opened->consumers);
}

enum opinion open_object_has_block(const struct object *object, uint64_t block)
{
    const struct open_object *opened = object->opened;
    bool has = object->summary.cached == object->summary.size;

    if (block >= block_count(object->summary.size))
        return OPINION_NO;
    if (opened && opened->blocks)
        has = blockfile_place(opened->blocks, block) != BLOCK_ABSENT;
    else if (object->stream)
        has = stream_state(object->stream, block) >= BLOCK_IO;
    else if (!has)
        return OPINION_NONE;
    return has ? OPINION_YES : OPINION_NO;
}
