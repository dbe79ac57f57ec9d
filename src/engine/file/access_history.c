#include "engine/file/access_history.h"

#include "base/clock.h"
#include "base/numbers.h"
#include "engine/fetch/open_object.h"
#include "engine/file/files.h"
#include "store/recorder.h"

#include <string.h>

/* A file's habits take some 200 bytes, and are kept for one file in 16 KiB of cache. */
enum { MOST_FILES = 16384 };

/* A crash loses at most this much of the habits. */
static const double SAVE_SECONDS = 60;

void access_history_open(struct files *files)
{
    struct access_history *history = &files->history;
    struct buffer bytes = {0};

    habits_init(&history->habits,
                (size_t)CLAMP(files->core->config->cache_size / (16 * KIB), 1, MOST_FILES));
    if (store_read_sidecar(files->core->store, SIDECAR_HABITS, &bytes))
        habits_decode(&history->habits, bytes.bytes, bytes.length);
    history->saved_at = clock_seconds();
    list_init(&history->log_waiters);
    buffer_clear(&bytes);
}

static void save(struct files *files)
{
    struct access_history *history = &files->history;
    struct buffer bytes = {0};

    history->saved_at = clock_seconds();
    if (history->habits.changes == history->saved_changes)
        return;
    history->saved_changes = history->habits.changes;
    habits_encode(&history->habits, &bytes);
    store_save_sidecar(files->core->store, SIDECAR_HABITS, &bytes);
}

void access_history_close(struct files *files)
{
    if (files->history.recorder)
        recorder_close(files->history.recorder, !files->core->started);
    save(files);
    habits_clear(&files->history.habits);
}

void access_history_note_open(struct files *files, const struct opening *opening, bool confirmed)
{
    struct access_history *history = &files->history;
    struct counters *counters = &files->core->counters;
    const struct open_object *opened = opening->handle->consumer.opened;
    double now = clock_seconds();

    counters->accesses++;
    counters->access_microseconds += (uint64_t)((now - opening->started_at) * 1e6);
    if (!opened)
        return;
    const struct object_summary *summary = &opened->object->summary;
    const char *path = opened->url + strlen(files->core->names.root_url);

    counters->pinned_accesses += summary->pinned;
    /* A guessed file was counted as used when it came in. */
    if (!prefetch_claim(files, summary->key))
        cache_touch(files->cache, opened->object);
    habits_note_open(&history->habits, summary->key, path, summary->size, now);
    if (now > history->saved_at + SAVE_SECONDS)
        save(files);
    upstream_notice(files->upstream,
                    &(struct event){EVENT_OPENED, summary->key, opened->object, &opened->version,
                                    opened->url, confirmed,
                                    .checked = opening->checked || opening->on_fallback});
    if (history->recorder)
        recorder_note(history->recorder, path, opening->node->pages.id, summary->size);
}

static void on_logged(void *owner, int result)
{
    struct files *files = owner;

    if (result < 0)
        upstream_notice(files->upstream, &(struct event){.kind = EVENT_UNLOGGED});
    files->history.logs_ended++;
    waiter_wake_all(&files->history.log_waiters, 0);
}

void access_log_append(struct files *files, struct buffer *record)
{
    files->history.logs_begun++;
    store_append_sidecar(files->core->store, SIDECAR_TENTATIVE, record, on_logged, files);
}
