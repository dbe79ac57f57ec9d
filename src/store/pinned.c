/* What the store does for pins: finding objects by URL, and the files kept beside the index. */
#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "store/state.h"

#include <errno.h>
#include <string.h>

static void note_found(void *context, const struct object_summary *summary, const char *url)
{
    struct task *task = context;

    task->found = memory_grow(task->found, &task->found_capacity, task->found_count + 1,
                              sizeof(*task->found));
    task->found[task->found_count++] = (struct found_object){*summary, text_copy(url)};
}

static int find_objects(struct task *task)
{
    return index_find_objects(task->store->index, task->record.url, note_found, task);
}

static void report_found(struct task *task)
{
    task->objects_found(task->owner, task->result, task->found, task->found_count);
    for (size_t i = 0; i < task->found_count; i++)
        free(task->found[i].url);
    free(task->found);
}

void store_find_objects(struct store *store, const char *url, store_found_fn *found, void *owner)
{
    store_submit(store, &(struct task){.act = find_objects,
                                       .report = report_found,
                                       .record.url = text_copy(url),
                                       .objects_found = found,
                                       .owner = owner});
}

int store_read_pins(struct store *store, struct buffer *text)
{
    return home_read_file(&store->home, HOME_PINS, text);
}

static int replace_file(struct task *task)
{
    const struct home *home = &task->store->home;
    int result = task->body.length && !task->bytes
                     ? -ENOSPC
                     : home_replace_file(home, task->file, &task->body);

    task->folder_bytes = home_overhead(home);
    return result;
}

static void report_saved(struct task *task)
{
    if (task->result < 0)
        log_warning("%s: cannot save %s: %s", task->store->home.path,
                    task->file ? task->file : HOME_PINNED_INDEX, strerror(-task->result));
    if (task->saved)
        task->saved(task->owner, task->result);
}

/* The new file needs room beside the old until it takes its place. */
static void save_file(struct store *store, const char *name, struct buffer *bytes,
                      store_saved_fn *saved, void *owner)
{
    uint64_t room = bytes->length ? budget_charge(&store->budget, bytes->length, bytes->length) : 0;

    store->config.make_room(store->config.context, room);
    if (budget_reserve(&store->budget, BUDGET_INDEX, room) < 0)
        room = 0;
    store->draft_bytes += room;
    store_submit(store, &(struct task){.act = replace_file,
                                       .report = report_saved,
                                       .file = name,
                                       .bytes = room,
                                       .body = *bytes,
                                       .saved = saved,
                                       .owner = owner});
    *bytes = (struct buffer){0};
}

void store_save_pins(struct store *store, struct buffer *text, store_saved_fn *saved, void *owner)
{
    save_file(store, HOME_PINS, text, saved, owner);
}

static int copy_pinned(struct task *task)
{
    return index_copy_pinned(task->store->index, &task->body);
}

static void report_copy(struct task *task)
{
    if (task->result < 0)
        report_saved(task);
    else
        save_file(task->store, HOME_PINNED_INDEX, &task->body, task->saved, task->owner);
}

void store_back_up(struct store *store, store_saved_fn *saved, void *owner)
{
    store_submit(
        store,
        &(struct task){.act = copy_pinned, .report = report_copy, .saved = saved, .owner = owner});
}
