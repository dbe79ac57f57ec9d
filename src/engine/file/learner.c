#include "engine/file/learner.h"

#include "base/clock.h"
#include "base/numbers.h"
#include "engine/state.h"

/* A file's habits take some 200 bytes, and are kept for one file in 16 KiB of cache. */
enum { MOST_FILES = 16384 };

/* What a crash may cost. */
static const double SAVE_SECONDS = 60;

void learner_open(struct engine *engine)
{
    struct learner *learner = &engine->learner;
    struct buffer bytes = {0};

    habits_init(&learner->habits,
                (size_t)CLAMP(engine->config->cache_size / (16 * KIB), 1, MOST_FILES));
    if (store_read_note(engine->store, NOTE_HABITS, &bytes))
        habits_decode(&learner->habits, bytes.bytes, bytes.length);
    learner->saved_at = clock_seconds();
    buffer_clear(&bytes);
}

static void save(struct engine *engine)
{
    struct learner *learner = &engine->learner;
    struct buffer bytes = {0};

    learner->saved_at = clock_seconds();
    if (learner->habits.changes == learner->saved_changes)
        return;
    learner->saved_changes = learner->habits.changes;
    habits_encode(&learner->habits, &bytes);
    store_save_note(engine->store, NOTE_HABITS, &bytes);
}

void learner_close(struct engine *engine)
{
    save(engine);
    habits_clear(&engine->learner.habits);
}

void learner_note_open(struct engine *engine, uint64_t key, const char *name, uint64_t size)
{
    double now = clock_seconds();

    habits_note_open(&engine->learner.habits, key, name, size, now);
    if (now > engine->learner.saved_at + SAVE_SECONDS)
        save(engine);
}
