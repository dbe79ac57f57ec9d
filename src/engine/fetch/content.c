#include "engine/fetch/content.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/fetch/fetch.h"
#include "engine/state.h"
#include "origin/probe.h"
#include "store/hash.h"
#include "stream/media.h"

#include <assert.h>
#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

struct content *content_hold(struct content *content)
{
    content->uses++;
    return content;
}

void content_release(struct content *content)
{
    struct engine *engine = content->engine;
    struct object *object = content->object;

    if (--content->uses > 0)
        return;
    list_remove(&content->link);
    stock_forget(content);
    if (content->blocks)
        blockfile_destroy(content->blocks);
    if (content->phase == CONTENT_BOUND && !content->failure && object->summary.cached)
        store_set_use(engine->store, &object->summary);
    catalog_release(engine, object);
    map_clear(&content->claims);
    free(content->lost_blocks);
    free(content->record.url);
    free(content->url);
    free(content);
}

void content_tell(const struct content *content, enum event_kind kind)
{
    supply_notice(content->engine,
                  &(struct event){kind, content->object->summary.key, content->object,
                                  &content->version, .url = content->url});
}

void content_recount(struct content *content)
{
    content->whole = content->object->summary.cached == content->object->summary.size;
}

void content_lose_block(struct content *content, uint64_t block)
{
    if (content->blocks) {
        blockfile_drop(content->blocks, block, !content->version.trusted);
    } else {
        content->lost_blocks = memory_grow(content->lost_blocks, &content->lost_capacity,
                                           content->lost_count + 1, sizeof(uint64_t));
        content->lost_blocks[content->lost_count++] = block;
    }
    content_recount(content);
}

/* The caller has a use of its own. */
static void cancel_check(struct content *content)
{
    if (!content->check)
        return;
    order_cancel(content->check);
    content->check = NULL;
    assert(content->uses > 1);
    content->uses--;
}

void content_fail(struct content *content, int failure, const struct version *seen)
{
    if (content->failure)
        return;
    content->failure = failure;
    if (seen)
        content->seen = *seen;
    if (failure == CONTENT_LOST)
        catalog_evict(content->engine, content->object);
    else
        catalog_supersede(content->engine, content->object);
    fetch_cancel_all(content);
    cancel_check(content);
    waiter_wake_all(&content->openers, failure);
    waiter_wake_all(&content->checkers, failure);
    waiter_wake_all(&content->reads, failure);
    waiter_wake_all(&content->fillers, failure);
}

void content_abandon(struct content *content)
{
    if (content->phase == CONTENT_BOUND)
        fetch_cancel_unwanted(content);
    else
        fetch_cancel_all(content);
}

void content_stop_all(struct engine *engine)
{
    list_for_each(link, &engine->opens.contents) {
        struct content *content = content_hold(container_of(link, struct content, link));

        fetch_cancel_all(content);
        cancel_check(content);
        content_release(content);
    }
}

/* Blocks of an untrusted version can only be added to while all of their checksums are known. */
static bool is_usable(const struct content *content, const struct object_record *record)
{
    const struct object_summary *saved = &record->summary;

    return strcmp(record->url, content->record.url) == 0 &&
           saved->size == content->object->summary.size &&
           saved->cached == content->cached_at_load && strlen(record->etag) <= VERSION_MAX_ETAG &&
           (record->trusted || saved->cached == saved->size);
}

static void take_record(struct content *content, const struct object_record *record)
{
    content->version.modified = record->modified;
    content->version.trusted = record->trusted;
    snprintf(content->version.etag, sizeof(content->version.etag), "%s", record->etag);
    content->record.summary = content->object->summary;
    content->linear = !record->trusted;
    content->phase = CONTENT_BOUND;
    for (size_t i = 0; i < content->lost_count; i++)
        content_lose_block(content, content->lost_blocks[i]);
    content_recount(content);
}

static void on_loaded(void *owner, int result, struct blockfile *blocks,
                      const struct object_record *record)
{
    struct content *content = owner;

    if (result == 0 && is_usable(content, record)) {
        content->blocks = blocks;
        take_record(content, record);
        if (content->check_once_loaded && record->trusted && !content->failure &&
            !content->engine->waiters.closing)
            content_check(content, false);
        waiter_wake_all(&content->openers, 0);
    } else if (result == -EMFILE || result == -ENFILE) {
        /* The object is as good as ever; a later open will load it. */
        content->load_failed = true;
        waiter_wake_all(&content->openers, result);
    } else {
        if (blocks)
            blockfile_destroy(blocks);
        log_debug("%s: the cached copy is unusable", content->url);
        content_fail(content, CONTENT_LOST, NULL);
    }
    content_tell(content, EVENT_ARRIVED);
    content_release(content);
}

static void load(struct content *content)
{
    content->load_failed = false;
    content->cached_at_load = content->object->summary.cached;
    store_load_object(content->engine->store, content->object->summary.id, on_loaded,
                      content_hold(content));
}

static struct content *create(struct engine *engine, struct object *object, const char *url)
{
    struct content *content = memory_new(struct content);

    content->engine = engine;
    content->object = object;
    content->url = text_copy(url);
    content->version.size = (int64_t)object->summary.size;
    content->record.etag = content->version.etag;
    list_init(&content->handles);
    list_init(&content->openers);
    list_init(&content->checkers);
    list_init(&content->reads);
    list_init(&content->fillers);
    list_init(&content->fetches);
    list_append(&engine->opens.contents, &content->link);
    object->content = content;
    return content;
}

struct content *content_acquire(struct engine *engine, const char *url, uint64_t size,
                                bool fallback)
{
    char *name = engine_saved_name(engine, url);
    uint64_t key = hash_text(name, 0);
    struct object *object =
        (fallback ? catalog_find_fallback : catalog_find)(&engine->catalog, key);

    if (object && object->content && strcmp(object->content->record.url, name) == 0) {
        free(name);
        if (object->content->load_failed)
            load(object->content);
        return content_hold(object->content);
    }
    /* Not cached; or two URLs that share a key are open at once, and the newer takes it over. */
    bool fresh = !object || object->content;
    struct content *content = create(engine, fresh ? catalog_add(engine, key, size) : object, url);

    content->record.url = name;
    if (fresh) {
        content->phase = CONTENT_UNBOUND;
        content->blocks = blockfile_create(content->object->summary.id, size);
    } else {
        catalog_hold(engine, object);
        load(content);
    }
    return content_hold(content);
}

void content_bind(struct content *content, const struct version *version, const char *content_type,
                  double age)
{
    content->version = *version;
    content->object->summary.checked_at = clock_wall_ms_before(age);
    content->linear |= !version->trusted;
    catalog_classify(content->engine, content->object,
                     media_is_recognised(content->url, content_type));
    if (pins_cover(&content->engine->pins, content->record.url))
        catalog_pin(content->engine, content->object, true);
    content->record.summary = content->object->summary;
    content->record.modified = version->modified;
    content->record.trusted = version->trusted;
    content->phase = CONTENT_BOUND;
    content_tell(content, EVENT_BOUND);
}

void content_expire(struct content *content)
{
    content->expired = true;
    catalog_supersede(content->engine, content->object);
}

static void on_checked(void *owner, int result, const struct probe_result *found,
                       const struct error *error)
{
    struct content *content = owner;
    struct object_summary *summary = &content->object->summary;
    double age = content->check->age;
    /* Without the catalogue, the rest of a broadcast's file cannot be had from the origin. */
    bool stuck = content->check->supplier == SUPPLIER_ORIGIN &&
                 version_is_cast(&content->version) && !content->whole;

    content->check = NULL;
    if (result < 0 && !content->engine->config->offline)
        log_warning("%s: %s", content->url, error->text);
    if (result == -ENOENT || (result == 0 && found->folder))
        content_fail(content, -ENOENT, NULL);
    else if (result == 0 && !version_agrees(&content->version, &found->version))
        content_fail(content, -ESTALE, &found->version);
    else if (result == 0 && content->version.trusted && !stuck)
        summary->checked_at =
            clock_wall_ms_before(fmin(age, clock_seconds_since(summary->checked_at)));
    else if (result == 0)
        content_expire(content);
    waiters_note_failure(content->engine, result);
    waiter_wake_all(&content->checkers, result);
    content_release(content);
}

void content_check(struct content *content, bool hurry)
{
    if (!content->check)
        content->check = order_describe(content->engine, content->url, &content->version,
                                        clock_seconds_since(content->object->summary.checked_at),
                                        on_checked, content_hold(content));
    if (hurry)
        order_hurry(content->check);
}

uint64_t content_digest(const struct content *content)
{
    return content->version.trusted ? version_digest(&content->version)
                                    : content->object->summary.id << 1;
}
