#include "engine/file/access_history.h"

#include "base/clock.h"
#include "base/numbers.h"
#include "engine/state.h"

/* A file's habits take some 200 bytes, and are kept for one file in 16 KiB of cache. */
enum { MOST_FILES = 16384 };

/* What a crash may cost. */
static const double SAVE_SECONDS = 60;

void access_history_open(struct engine *engine)
{
    struct access_history *history = &engine->history;
    struct buffer bytes = {0};

    habits_init(&history->habits,
                (size_t)CLAMP(engine->config->cache_size / (16 * KIB), 1, MOST_FILES));
    if (store_read_sidecar(engine->store, SIDECAR_HABITS, &bytes))
        habits_decode(&history->habits, bytes.bytes, bytes.length);
    history->saved_at = clock_seconds();
    buffer_clear(&bytes);
}

static void save(struct engine *engine)
{
    struct access_history *history = &engine->history;
    struct buffer bytes = {0};

    history->saved_at = clock_seconds();
    if (history->habits.changes == history->saved_changes)
        return;
    history->saved_changes = history->habits.changes;
    habits_encode(&history->habits, &bytes);
    store_save_sidecar(engine->store, SIDECAR_HABITS, &bytes);
}

void access_history_close(struct engine *engine)
{
    save(engine);
    habits_clear(&engine->history.habits);
}

void access_history_note_open(struct engine *engine, uint64_t key, const char *name, uint64_t size)
{
    double now = clock_seconds();

    habits_note_open(&engine->history.habits, key, name, size, now);
    if (now > engine->history.saved_at + SAVE_SECONDS)
        save(engine);
}
