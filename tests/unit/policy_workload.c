#include "tests/unit/policy_workload.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"

#include <math.h>
#include <string.h>

enum { DEEPEST_STACK = 4096, MEDIAN_SIZE = 8192 };

static const struct recipe recipes[] = {
    {"zipf-0.6", .exponent = 0.6, .catalogue = 0.2, .spread = 1},
    {"zipf-0.9", .exponent = 0.9, .catalogue = 0.2, .spread = 1.5},
    {"zipf-1.2", .exponent = 1.2, .catalogue = 0.5, .spread = 1},
    {"one-size", .exponent = 0.8, .catalogue = 0.3},
    {"popular-small", .exponent = 0.9, .catalogue = 0.2, .spread = 1.2, .slope = 0.4},
    {"popular-large", .exponent = 0.8, .catalogue = 0.2, .spread = 1.2, .slope = -0.3},
    {"heavy-tail", .exponent = 0.8, .catalogue = 0.2, .spread = 2.5},
    {"web", 1, 0.15, .fresh = 0.03, .recent = 0.15, .shots = 0.1, .spread = 1.7, .slope = 0.25},
    {"proxy", 0.7, 0.5, .fresh = 0.2, .recent = 0.2, .shots = 0.15, .spread = 1.7, .slope = 0.1},
    {"sessions", 0.9, 0.1, .fresh = 0.05, .recent = 0.5, .spread = 1.5, .slope = 0.2},
    {"shot-noise", .shots = 1, .spread = 1.2},
    {"recency", .fresh = 0.2, .recent = 0.8, .spread = 1.2},
    {"shift", .exponent = 0.9, .catalogue = 0.1, .shifts = 3, .spread = 1.2},
    {"many-shifts", .exponent = 1, .catalogue = 0.02, .shifts = 19, .spread = 1.2},
    {"scan", .exponent = 0.9, .catalogue = 0.1, .scans = 3, .spread = 1.2},
    {"loop", .exponent = 0.9, .catalogue = 0.1, .loop = 0.5, .spread = 1},
};

struct maker {
    const struct recipe *recipe;
    struct random random;
    struct trace trace;
    size_t length;   /* of the finished trace */
    uint64_t *sizes; /* by id */

    /* These two hold id + 1, or 0 until the first request. */
    uint32_t *catalogue, *cycle;
    size_t catalogue_length, cycle_length, cycle_place;

    uint32_t *tickets; /* one for each request that a shot still has to come */
    size_t ticket_count, ticket_room;

    uint32_t stack[DEEPEST_STACK]; /* most recent first */
    size_t depth;
};

const struct recipe *workload_recipe(size_t index)
{
    return index < COUNT_OF(recipes) ? &recipes[index] : NULL;
}

const struct recipe *workload_named(const char *name)
{
    for (size_t i = 0; i < COUNT_OF(recipes); i++)
        if (strcmp(recipes[i].name, name) == 0)
            return &recipes[i];
    abort();
}

/* `standing` is the popularity rank over the catalogue's length. */
static uint32_t new_object(struct maker *maker, double standing)
{
    double radius = sqrt(-2 * log(1 - random_unit(&maker->random)));
    double normal = radius * cos(2 * M_PI * random_unit(&maker->random));
    double scale = exp(maker->recipe->spread * normal) * pow(standing, maker->recipe->slope);

    maker->sizes[maker->trace.id_end] = 1 + (uint64_t)(MEDIAN_SIZE * scale);
    return (uint32_t)maker->trace.id_end++;
}

static uint32_t object_at(struct maker *maker, uint32_t *place, double standing)
{
    if (!*place)
        *place = new_object(maker, standing) + 1;
    return *place - 1;
}

static uint32_t from_catalogue(struct maker *maker)
{
    double length = (double)maker->catalogue_length, power = 1 - maker->recipe->exponent;
    double unit = random_unit(&maker->random);
    double rank = power == 0 ? pow(length + 1, unit)
                             : pow(1 + unit * (pow(length + 1, power) - 1), 1 / power);

    rank = CLAMP(rank, 1, length);
    return object_at(maker, &maker->catalogue[(size_t)rank - 1], rank / length);
}

/* Each shot has a Pareto number of requests, which are drawn at random from a pool of steady
 * size, so its popularity dies away exponentially. */
static uint32_t from_shots(struct maker *maker)
{
    size_t pool = 1 + (size_t)(maker->recipe->shots * (double)maker->length / 30);

    while (maker->ticket_count < pool) {
        double pareto = pow(1 - random_unit(&maker->random), -1 / 1.1);
        size_t volume = MIN((size_t)pareto, pool / 4 + 1);
        uint32_t id = new_object(maker, 1);

        maker->tickets = memory_grow(maker->tickets, &maker->ticket_room,
                                     maker->ticket_count + volume, sizeof(*maker->tickets));
        while (volume-- > 0)
            maker->tickets[maker->ticket_count++] = id;
    }

    uint32_t *ticket = &maker->tickets[random_below(&maker->random, maker->ticket_count)];
    uint32_t id = *ticket;

    *ticket = maker->tickets[--maker->ticket_count];
    return id;
}

static void raise_in_stack(struct maker *maker, uint32_t id)
{
    size_t place = 0;

    while (place < maker->depth && maker->stack[place] != id)
        place++;
    if (place == maker->depth && maker->depth < DEEPEST_STACK)
        maker->depth++;
    memmove(maker->stack + 1, maker->stack, MIN(place, DEEPEST_STACK - 1) * sizeof(id));
    maker->stack[0] = id;
}

static bool is_scanning(const struct maker *maker)
{
    size_t period = maker->length / (maker->recipe->scans + 1), done = maker->trace.count;

    return done >= period && done % period < maker->length / 20;
}

static uint32_t next_id(struct maker *maker)
{
    const struct recipe *recipe = maker->recipe;
    double choice = random_unit(&maker->random);

    if (is_scanning(maker) || choice < recipe->fresh)
        return new_object(maker, 1);
    choice -= recipe->fresh;
    if (choice < recipe->recent) {
        size_t depth = (size_t)pow(DEEPEST_STACK, random_unit(&maker->random)) - 1;

        return depth < maker->depth ? maker->stack[depth] : new_object(maker, 1);
    }
    choice -= recipe->recent;
    if (choice < recipe->shots)
        return from_shots(maker);
    if (choice - recipe->shots < recipe->loop)
        return object_at(maker, &maker->cycle[maker->cycle_place++ % maker->cycle_length], 1);
    return from_catalogue(maker);
}

struct trace workload_make(const struct recipe *recipe, size_t count, uint64_t seed)
{
    struct maker maker = {
        .recipe = recipe,
        .random = {seed},
        .trace.requests = memory_zeroed(count, sizeof(struct request)),
        .length = count,
        .sizes = memory_zeroed(2 * count + 1, sizeof(uint64_t)), /* shots are born early */
        .catalogue_length = 1 + (size_t)(recipe->catalogue * (double)count),
        .cycle_length = 1 + count / 40,
    };

    maker.catalogue = memory_zeroed(maker.catalogue_length, sizeof(uint32_t));
    maker.cycle = memory_zeroed(maker.cycle_length, sizeof(uint32_t));
    while (maker.trace.count < count) {
        if (maker.trace.count % divide_up(count, recipe->shifts + 1) == 0)
            memset(maker.catalogue, 0, maker.catalogue_length * sizeof(uint32_t));

        uint32_t id = next_id(&maker);

        if (recipe->recent > 0)
            raise_in_stack(&maker, id);
        maker.trace.requests[maker.trace.count++] = (struct request){id, maker.sizes[id]};
    }
    free(maker.sizes);
    free(maker.catalogue);
    free(maker.cycle);
    free(maker.tickets);
    return maker.trace;
}

uint64_t workload_unique_bytes(const struct trace *trace)
{
    bool *is_seen = memory_zeroed(trace->id_end, sizeof(bool));
    uint64_t bytes = 0;

    for (size_t i = 0; i < trace->count; i++) {
        bytes += is_seen[trace->requests[i].id] ? 0 : trace->requests[i].size;
        is_seen[trace->requests[i].id] = true;
    }
    free(is_seen);
    return bytes;
}

struct replay {
    policy_handle *handles; /* by id */
    uint64_t used;
};

static void forget(void *context, const struct policy_object *victim)
{
    struct replay *replay = context;

    replay->handles[victim->key] = POLICY_NONE;
    replay->used -= victim->size;
}

uint64_t workload_replay(const struct trace *trace, const char *name, uint64_t capacity)
{
    struct policy_config config = policy_defaults();
    struct replay replay = {.handles = memory_zeroed(trace->id_end, sizeof(policy_handle))};
    uint64_t missed = 0;

    config.name = name;
    config.capacity = capacity;

    struct policy *policy = policy_create(&config);

    for (size_t now = 0; now < trace->count; now++) {
        struct policy_object object = {.key = trace->requests[now].id,
                                       .size = trace->requests[now].size};
        policy_handle *handle = &replay.handles[object.key];

        if (*handle != POLICY_NONE) {
            policy_touch(policy, *handle, now);
            continue;
        }
        missed += object.size;
        if (object.size > capacity || !policy_admits(policy, object.size))
            continue;
        *handle = policy_insert(policy, &object, now);
        replay.used += object.size;
        if (policy_evict(policy, excess(replay.used, capacity), now, forget, &replay) != 0)
            abort();
        policy_protect(policy, *handle, false);
    }
    policy_destroy(policy);
    free(replay.handles);
    return missed;
}
