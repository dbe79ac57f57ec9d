/* The start and the end of a store's life. */
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "store/recover.h"
#include "store/repair.h"
#include "store/state.h"
#include "store/verify.h"

#include <errno.h>
#include <string.h>

/* Parts of the cache's size. */
enum { LOG_DIVISOR = 256, LISTING_DIVISOR = 16 };

struct index_limits store_limits_for(uint64_t size)
{
    return (struct index_limits){CLAMP(size / LOG_DIVISOR, 32 * KIB, 4 * MIB),
                                 size / LISTING_DIVISOR};
}

static void note_object(void *context, const struct object_summary *summary)
{
    struct store *store = context;

    store->found = memory_grow(store->found, &store->found_capacity, store->found_count + 1,
                               sizeof(*store->found));
    store->found[store->found_count++] = *summary;
}

/* The figures that the budget and the next ids will be built on. */
static bool found_is_sound(const struct store *store)
{
    uint64_t previous = 0;

    for (size_t i = 0; i < store->found_count; i++) {
        const struct object_summary *object = &store->found[i];

        if (object->id <= previous || object->id >= UINT64_C(1) << 62 || object->size > INT64_MAX ||
            object->cached > MIN(object->size, 1024 * TIB))
            return false;
        previous = object->id;
    }
    return true;
}

static int read_index(struct store *store, struct error *error)
{
    char *path = text_format("%s/" CACHE_DIR_INDEX, store->dir.path);
    /* With pins, damage must be found while their copy of the index can still replace it. */
    bool verify = store->dir.was_dirty || store->config.verify ||
                  cache_dir_has(&store->dir, CACHE_DIR_PINNED_INDEX);
    int result = index_open(path, &store->limits, verify, &store->index, error);

    free(path);
    if (result < 0)
        return result;
    store->found_count = 0;
    index_visit_objects(store->index, note_object, store);
    result = index_last_failure(store->index);
    if (result == 0 && found_is_sound(store))
        return 0;
    index_close(store->index);
    store->index = NULL;
    result = result ? result : -EBADMSG;
    return error_set(error, result, "cannot read its index: %s", strerror(-result));
}

static int rebuild_index(struct store *store, struct error *error)
{
    struct buffer image = {0};

    store->rebuilt = true;
    cache_dir_remove_index(&store->dir);
    int result = cache_dir_read_file(&store->dir, CACHE_DIR_PINNED_INDEX, &image);
    if (result == 0)
        result = cache_dir_replace_file(&store->dir, CACHE_DIR_INDEX, &image);
    result = result < 0
                 ? error_set(error, result, "cannot rebuild its index: %s", strerror(-result))
                 : read_index(store, error);
    if (result == -EBADMSG) {
        buffer_clear(&image);
        cache_dir_remove_index(&store->dir);
        result = read_index(store, error);
    }
    if (result == 0)
        log_warning("%s: the index was damaged; %s", store->dir.path,
                    image.length ? "only what is pinned has been kept"
                                 : "starting with an empty cache");
    buffer_clear(&image);
    return result;
}

/* If the repair fails, the index serves as it is: the fault may lie in the copy or the disk. */
static int repair_index(struct store *store, struct error *error)
{
    struct buffer image = {0};
    int result =
        cache_dir_read_file(&store->dir, CACHE_DIR_PINNED_INDEX, &image) == 0 && image.length
            ? repair_pinned(store->index, &image, store->dir.data)
            : 0;

    buffer_clear(&image);
    if (result == 0)
        return 0;
    store->repaired = true;
    index_close(store->index);
    return read_index(store, error);
}

static int open_index(struct store *store, struct error *error)
{
    int result = read_index(store, error);

    /* An index that was deleted or cut to nothing opens as an empty one. */
    if (result == 0 && !store->found_count && cache_dir_has(&store->dir, CACHE_DIR_PINNED_INDEX)) {
        index_close(store->index);
        result = -EBADMSG;
    }
    if (result == 0)
        result = repair_index(store, error);
    if (result == -EBADMSG)
        result = rebuild_index(store, error);
    if (result < 0)
        return result;
    /* With no objects, the index may have been lost while the data files stayed. */
    if (store->dir.was_dirty || store->rebuilt || store->repaired || store->config.verify ||
        !store->found_count)
        store->needs_recovery =
            recover_data(store->dir.data, store->index, store->found, store->found_count) < 0;
    if (store->dir.was_dirty && !store->config.verify)
        verify_pins(store);
    store->last_id = store->found_count ? store->found[store->found_count - 1].id : 0;
    store->index_size = index_size(store->index);
    cache_dir_weigh(&store->dir);
    store->folder_bytes = cache_dir_overhead(&store->dir);
    store_fit_index(store);
    return 0;
}

static void commit(void *context)
{
    struct store *store = context;

    index_commit(store->index);
}

static void free_store(uv_handle_t *handle)
{
    struct store *store = handle->data;

    if (--store->open_handles == 0)
        free(store);
}

int store_open(uv_loop_t *loop, const struct store_config *config, struct store **opened,
               struct error *error)
{
    struct store *store = memory_new(struct store);
    int result = cache_dir_open(&store->dir, config->path, error);

    if (result < 0)
        goto free_memory;
    store->config = *config;
    store->budget = (struct budget){.limit = config->size, .unit = store->dir.unit};
    store->limits = store_limits_for(config->size);
    result = open_index(store, error);
    if (result < 0)
        goto discard_home;
    result = worker_start(&store->replies, commit, store, &store->worker);
    if (result < 0) {
        error_format(error, "cannot start a thread: %s", strerror(-result));
        goto close_index;
    }
    scraps_open(store);
    mailbox_open(&store->replies, loop);
    uv_timer_init(loop, &store->gathering);
    store->replies.wake.data = store->gathering.data = store;
    store->open_handles = 2;
    *opened = store;
    return 0;

close_index:
    index_close(store->index);
discard_home:
    cache_dir_discard(&store->dir, !store->dir.was_dirty);
free_memory:
    free(store->found);
    free(store);
    return error_set(error, result, "cache folder %s: %s", config->path, error->text);
}

/* Sorting these instead of the summaries themselves is several times quicker. */
struct use {
    int64_t used_at;
    size_t place;
};

static int compare_use(const void *left, const void *right)
{
    const struct use *a = left, *b = right;

    if (a->used_at != b->used_at)
        return a->used_at < b->used_at ? -1 : 1;
    return (a->place > b->place) - (a->place < b->place);
}

bool store_needs_back_up(const struct store *store)
{
    /* A process that was killed may have left pinned blocks that only the kernel's memory holds. */
    return store->repaired || (store->dir.was_dirty && cache_dir_has(&store->dir, CACHE_DIR_PINS));
}

size_t store_object_count(const struct store *store)
{
    return store->found_count;
}

void store_visit_objects(struct store *store, object_visit_fn *visit, object_visit_fn *foresee,
                         void *context)
{
    enum { AHEAD = 8 };
    size_t count = store->found_count;
    struct use *uses = memory_resize(NULL, count + 1, sizeof(*uses));

    for (size_t i = 0; i < count; i++)
        uses[i] = (struct use){store->found[i].used_at, i};
    qsort(uses, count, sizeof(*uses), compare_use);
    for (size_t i = 0; i < count; i++) {
        __builtin_prefetch(&store->found[uses[MIN(i + (size_t)2 * AHEAD, count - 1)].place].key);
        if (foresee && i + AHEAD < count)
            foresee(context, &store->found[uses[i + AHEAD].place]);
        visit(context, &store->found[uses[i].place]);
    }
    free(uses);
    free(store->found);
    store->found = NULL;
    store->found_count = 0;
}

void store_visit_blocks(struct store *store, uint64_t id, block_visit_fn *visit, void *context)
{
    index_visit_blocks(store->index, id, visit, context);
}

void store_announce_exit(struct store *store)
{
    cache_dir_announce_exit(&store->dir);
}

void store_close(struct store *store, bool discard)
{
    store_flush(store);
    store_finish_seals(store);
    worker_stop(store->worker);
    map_clear(&store->lent);
    scraps_close(store);

    bool clean = !store->needs_recovery && !store->stuck_bytes &&
                 !index_last_failure(store->index) && !store->sync_failure &&
                 !store->unverified_up_to;
    index_close(store->index);
    if (discard)
        cache_dir_discard(&store->dir, clean);
    else
        cache_dir_close(&store->dir, clean);
    free(store->found);
    mailbox_close(&store->replies, free_store);
    uv_close((uv_handle_t *)&store->gathering, free_store);
}
