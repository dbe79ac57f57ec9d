/* The small files beside the index: the pins, their copy of the index, and notes.
 *
 * A note is a series of records, each its length, its bytes and their checksum. */
#include "base/log.h"
#include "base/numbers.h"
#include "base/wire.h"
#include "store/hash.h"
#include "store/state.h"

#include <errno.h>
#include <string.h>

static int write_file(struct task *task)
{
    struct home *home = &task->store->home;
    int result = -ENOSPC;

    if (task->bytes || !task->body.length)
        result =
            (task->appends ? home_append_file : home_replace_file)(home, task->file, &task->body);
    home_weigh(home);
    task->folder_bytes = home_overhead(home);
    return result;
}

void store_report_saved(struct task *task)
{
    if (task->result < 0)
        log_warning("%s: cannot save %s: %s", task->store->home.path,
                    task->file ? task->file : HOME_PINNED_INDEX, strerror(-task->result));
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
    store_submit(store, &(struct task){.act = write_file,
                                       .report = store_report_saved,
                                       .file = name,
                                       .appends = appends,
                                       .bytes = room,
                                       .body = *bytes,
                                       .saved = saved,
                                       .owner = owner});
    *bytes = (struct buffer){0};
}

static void save_record(struct store *store, enum note note, struct buffer *bytes, bool appends,
                        store_saved_fn *saved, void *owner)
{
    struct buffer record = {0};

    if (bytes->length) {
        wire_put(&record, bytes->length, 4);
        buffer_append(&record, bytes->bytes, bytes->length);
        wire_put(&record, hash_bytes(bytes->bytes, bytes->length, note), 8);
    }
    buffer_clear(bytes);
    store_save_file(store, home_note_name(note), &record, appends, saved, owner);
}

void store_save_note(struct store *store, enum note note, struct buffer *bytes)
{
    save_record(store, note, bytes, false, NULL, NULL);
}

void store_append_note(struct store *store, enum note note, struct buffer *bytes,
                       store_saved_fn *saved, void *owner)
{
    save_record(store, note, bytes, true, saved, owner);
}

bool store_has_note(struct store *store, enum note note)
{
    return home_has(&store->home, home_note_name(note));
}

bool store_read_note(struct store *store, enum note note, struct buffer *bytes)
{
    struct buffer file = {0};

    home_read_file(&store->home, home_note_name(note), &file);
    for (struct wire wire = wire_open(file.bytes, file.length); wire_left(&wire);) {
        size_t length = (size_t)wire_take(&wire, 4);
        const uint8_t *record = wire_take_bytes(&wire, length);
        uint64_t checksum = wire_take(&wire, 8);

        if (wire.broken || checksum != hash_bytes(record, length, note))
            break;
        buffer_append(bytes, record, length);
    }
    buffer_clear(&file);
    return bytes->length > 0;
}
