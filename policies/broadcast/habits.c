#include "policies/broadcast/habits.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/wire.h"

#include <math.h>
#include <string.h>

/* Counts are halved when they reach these: one file's successors, and opens for each file kept. */
enum { MOST_FOLLOWED = 64, MOST_OPENS_PER_FILE = 16 };

/* A think time is a mean over about this many. */
enum { THINK_MEMORY = 16 };

/* After a longer pause, an open has nothing to do with the one before. */
static const double LONGEST_THINK = 6 * 3600;

static struct habit *habit_of(const struct list *link)
{
    return container_of(link, struct habit, link);
}

void habits_init(struct habits *habits, size_t most_files)
{
    *habits = (struct habits){.most_files = MAX(most_files, 1), .served_at = -INFINITY};
    list_init(&habits->order);
}

void habits_clear(struct habits *habits)
{
    list_for_each(link, &habits->order)
        free(habit_of(link));
    map_clear(&habits->files);
    habits_init(habits, habits->most_files);
}

const struct habit *habits_find(const struct habits *habits, uint64_t key)
{
    return map_get(&habits->files, key);
}

static struct habit *add(struct habits *habits, uint64_t key, const char *name)
{
    size_t length = strlen(name) <= HABIT_MAX_NAME ? strlen(name) : 0;
    struct habit *habit = memory_zeroed(1, sizeof(*habit) + length + 1);

    if (habits->files.count == habits->most_files) {
        struct habit *oldest = habit_of(list_pop(&habits->order));

        habits->count = fmax(habits->count - oldest->count, 0);
        map_remove(&habits->files, oldest->key);
        free(oldest);
    }
    habit->key = key;
    memcpy(habit->name, name, length);
    map_put(&habits->files, key, habit);
    list_append(&habits->order, &habit->link);
    return habit;
}

static void follow(struct habit *habit, uint64_t key, float think)
{
    size_t at = 0;

    while (at < HABIT_LINKS - 1 && habit->links[at].count > 0 && habit->links[at].key != key)
        at++;
    struct habit_link link =
        habit->links[at].key == key ? habit->links[at] : (struct habit_link){.key = key};
    float weight = 1 / fminf(link.count + 1, THINK_MEMORY), error = think - link.think;

    link.count++;
    link.think += weight * error;
    link.variance = (1 - weight) * (link.variance + weight * error * error);
    for (; at > 0 && habit->links[at - 1].count <= link.count; at--)
        habit->links[at] = habit->links[at - 1];
    habit->links[at] = link;

    if (++habit->followed < MOST_FOLLOWED)
        return;
    habit->followed /= 2;
    for (size_t i = 0; i < HABIT_LINKS; i++)
        habit->links[i].count /= 2;
}

static void fade(struct habits *habits)
{
    habits->count /= 2;
    list_for_each(link, &habits->order)
        habit_of(link)->count /= 2;
}

void habits_note_open(struct habits *habits, uint64_t key, const char *name, uint64_t size,
                      double now)
{
    struct habit *last = map_get(&habits->files, habits->last_key);
    double think = now - habits->served_at;
    bool related = last && think >= 0 && think < LONGEST_THINK;

    habits->served_at = now;
    /* Many programs open a file more than once for one use. */
    if (related && last->key == key)
        return;
    if (related) {
        follow(last, key, (float)think);
        habits->mean_think +=
            (think - habits->mean_think) / (habits->mean_think > 0 ? THINK_MEMORY : 1);
    }
    struct habit *habit = map_get(&habits->files, key);

    if (!habit)
        habit = add(habits, key, name);
    list_remove(&habit->link);
    list_append(&habits->order, &habit->link);
    habit->size = size;
    habit->count++;
    habits->last_key = key;
    habits->changes++;
    if (++habits->count >= (double)(MOST_OPENS_PER_FILE * habits->most_files))
        fade(habits);
}

void habits_note_served(struct habits *habits, uint64_t key, double now)
{
    if (key == habits->last_key)
        habits->served_at = now;
}

static void put_float(struct buffer *out, float value)
{
    uint32_t bits = 0;

    memcpy(&bits, &value, sizeof(bits));
    wire_put(out, bits, sizeof(bits));
}

static float take_float(struct wire *wire)
{
    uint32_t bits = (uint32_t)wire_take(wire, sizeof(bits));
    float value = 0;

    memcpy(&value, &bits, sizeof(value));
    wire->broken |= !(value >= 0 && value < 1e12F);
    return value;
}

void habits_encode(const struct habits *habits, struct buffer *out)
{
    put_float(out, (float)habits->mean_think);
    list_for_each(at, &habits->order) {
        const struct habit *habit = habit_of(at);
        size_t links = 0;

        while (links < HABIT_LINKS && habit->links[links].count > 0)
            links++;
        wire_put(out, habit->key, 8);
        wire_put_text(out, habit->name);
        wire_put(out, habit->size, 8);
        put_float(out, habit->count);
        put_float(out, habit->followed);
        wire_put(out, links, 1);
        for (const struct habit_link *link = habit->links; link < habit->links + links; link++) {
            wire_put(out, link->key, 8);
            put_float(out, link->count);
            put_float(out, link->think);
            put_float(out, link->variance);
        }
    }
}

static void take_habit(struct habits *habits, struct wire *wire)
{
    uint64_t key = wire_take(wire, 8);
    char name[HABIT_MAX_NAME + 1];

    wire_take_text(wire, name, sizeof(name));
    wire->broken |= habits_find(habits, key) != NULL;
    if (wire->broken)
        return;
    struct habit *habit = add(habits, key, name);

    habit->size = wire_take(wire, 8);
    habit->count = take_float(wire);
    habit->followed = take_float(wire);
    habits->count += habit->count;
    size_t links = (size_t)wire_take(wire, 1);

    wire->broken |= links > HABIT_LINKS;
    for (size_t i = 0; i < links && !wire->broken; i++) {
        struct habit_link *link = &habit->links[i];

        link->key = wire_take(wire, 8);
        link->count = take_float(wire);
        link->think = take_float(wire);
        link->variance = take_float(wire);
        wire->broken |= link->count > habit->followed;
    }
}

bool habits_decode(struct habits *habits, const void *bytes, size_t length)
{
    struct wire wire = wire_open(bytes, length);

    habits->mean_think = take_float(&wire);
    while (wire_left(&wire) && !wire.broken)
        take_habit(habits, &wire);
    if (wire.broken)
        habits_clear(habits);
    return !wire.broken;
}
