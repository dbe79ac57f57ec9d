/* What the store does for pins: finding objects by URL, the list, and the copy of the index. */
#include "base/memory.h"
#include "base/text.h"
#include "store/datafile.h"
#include "store/state.h"

static void note_found(void *context, const struct object_record *record)
{
    struct store_task *task = context;
    bool missing =
        !task->record.url && datafile_is_missing(task->store->dir.data, record->summary.id);

    task->found = memory_grow(task->found, &task->found_capacity, task->found_count + 1,
                              sizeof(*task->found));
    task->found[task->found_count++] =
        (struct found_object){record->summary,  text_copy(record->url), text_copy(record->etag),
                              record->modified, record->trusted,        missing};
}

static int find_objects(struct store_task *task)
{
    return index_find_objects(task->store->index, task->record.url, note_found, task);
}

static void report_found(struct store_task *task)
{
    task->objects_found(task->owner, task->result, task->found, task->found_count);
    for (size_t i = 0; i < task->found_count; i++) {
        free(task->found[i].url);
        free(task->found[i].etag);
    }
    free(task->found);
}

void store_find_objects(struct store *store, const char *url, store_found_fn *found, void *owner)
{
    store_submit(store, &(struct store_task){.act = find_objects,
                                             .report = report_found,
                                             .record.url = text_copy(url),
                                             .objects_found = found,
                                             .owner = owner});
}

uint64_t store_unverified_up_to(const struct store *store)
{
    return store->unverified_up_to;
}

void store_note_verified(struct store *store)
{
    store->unverified_up_to = 0;
}

int store_read_pins(struct store *store, struct buffer *text)
{
    return cache_dir_read_file(&store->dir, CACHE_DIR_PINS, text);
}

void store_save_pins(struct store *store, struct buffer *text, store_saved_fn *saved, void *owner)
{
    store_save_file(store, CACHE_DIR_PINS, text, false, saved, owner);
}

static int copy_pinned(struct store_task *task)
{
    /* Whether or not the sync works, an old copy is worse than a new one. */
    store_sync_now(task->store);
    return index_copy_pinned(task->store->index, &task->body);
}

static void report_copy(struct store_task *task)
{
    if (task->result < 0)
        store_report_saved(task);
    else
        store_save_file(task->store, CACHE_DIR_PINNED_INDEX, &task->body, false, task->saved,
                        task->owner);
}

void store_back_up(struct store *store, store_saved_fn *saved, void *owner)
{
    store_submit(store, &(struct store_task){.act = copy_pinned,
                                             .report = report_copy,
                                             .needs_no_sync = true,
                                             .saved = saved,
                                             .owner = owner});
}
