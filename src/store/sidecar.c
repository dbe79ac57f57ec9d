/* The small files beside the index: the pins, their copy of the index, and sidecars.
 *
 * A sidecar is a series of records, each its length, its bytes and their checksum. */
#include "base/log.h"
#include "base/numbers.h"
#include "base/wire.h"
#include "store/hash.h"
#include "store/state.h"

#include <errno.h>
#include <string.h>

static int write_file(struct store_task *task)
{
    struct cache_dir *dir = &task->store->dir;
    int result = -ENOSPC;

    if (task->bytes || !task->body.length)
        result = (task->appends ? cache_dir_append_file : cache_dir_replace_file)(dir, task->file,
                                                                                  &task->body);
    cache_dir_weigh(dir);
    task->folder_bytes = cache_dir_overhead(dir);
    return result;
}

void store_report_saved(struct store_task *task)
{
    if (task->result < 0)
        log_warning("%s: cannot save %s: %s", task->store->dir.path,
                    task->file ? task->file : CACHE_DIR_PINNED_INDEX, strerror(-task->result));
    if (task->saved)
        task->saved(task->owner, task->result);
}

/* The new file needs room beside the old until it takes its place. */
void store_save_file(struct store *store, const char *name, struct buffer *bytes, bool appends,
                     store_saved_fn *saved, void *owner)
{
    uint64_t room = bytes->length ? budget_charge(&store->budget, bytes->length, bytes->length) : 0;

    store->config.make_room(store->config.context, room);
    if (budget_reserve(&store->budget, BUDGET_INDEX, room) < 0)
        room = 0;
    store->draft_bytes += room;
    store_submit(store, &(struct store_task){.act = write_file,
                                             .report = store_report_saved,
                                             .needs_no_sync = true,
                                             .file = name,
                                             .appends = appends,
                                             .bytes = room,
                                             .body = *bytes,
                                             .saved = saved,
                                             .owner = owner});
    *bytes = (struct buffer){0};
}

/* Takes over `bytes`. */
static struct buffer make_record(enum sidecar sidecar, struct buffer *bytes)
{
    struct buffer record = {0};

    if (bytes->length) {
        wire_put(&record, bytes->length, 4);
        buffer_append(&record, bytes->bytes, bytes->length);
        wire_put(&record, hash_bytes(bytes->bytes, bytes->length, sidecar), 8);
    }
    buffer_clear(bytes);
    return record;
}

static void save_record(struct store *store, enum sidecar sidecar, struct buffer *bytes,
                        bool appends, store_saved_fn *saved, void *owner)
{
    struct buffer record = make_record(sidecar, bytes);

    store_save_file(store, cache_dir_sidecar_name(sidecar), &record, appends, saved, owner);
}

void store_save_sidecar(struct store *store, enum sidecar sidecar, struct buffer *bytes)
{
    save_record(store, sidecar, bytes, false, NULL, NULL);
}

void store_append_sidecar(struct store *store, enum sidecar sidecar, struct buffer *bytes,
                          store_saved_fn *saved, void *owner)
{
    save_record(store, sidecar, bytes, true, saved, owner);
}

int store_overwrite_sidecar(struct store *store, enum sidecar sidecar, struct buffer *bytes)
{
    struct buffer record = make_record(sidecar, bytes);
    int result = cache_dir_overwrite_file(&store->dir, cache_dir_sidecar_name(sidecar), &record);

    buffer_clear(&record);
    return result;
}

void store_sync_sidecar(struct store *store, enum sidecar sidecar)
{
    save_record(store, sidecar, &(struct buffer){0}, true, NULL, NULL);
}

bool store_has_sidecar(struct store *store, enum sidecar sidecar)
{
    return cache_dir_has(&store->dir, cache_dir_sidecar_name(sidecar));
}

bool store_read_sidecar(struct store *store, enum sidecar sidecar, struct buffer *bytes)
{
    struct buffer file = {0};

    cache_dir_read_file(&store->dir, cache_dir_sidecar_name(sidecar), &file);
    for (struct wire wire = wire_open(file.bytes, file.length); wire_left(&wire);) {
        size_t length = (size_t)wire_take(&wire, 4);
        const uint8_t *record = wire_take_bytes(&wire, length);
        uint64_t checksum = wire_take(&wire, 8);

        if (wire.broken || checksum != hash_bytes(record, length, sidecar))
            break;
        buffer_append(bytes, record, length);
    }
    buffer_clear(&file);
    return bytes->length > 0;
}
