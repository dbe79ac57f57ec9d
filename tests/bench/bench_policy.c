/* What the policies cost: admissions in a full cache, a restore, and LRU's replay rate.
 *
 *     bench_policy [OBJECTS [P [TURNOVERS]]]
 *     bench_policy misses [REQUESTS [SEEDS]]      bytes missed against LRU, on synthetic workloads
 *
 * Times are this thread's processor time. Where a policy has a brute-force model, each run ends
 * with one round that must equal the model's, which is also how brute force is timed. */
#include "base/memory.h"
#include "base/numbers.h"
#include "base/random.h"
#include "base/units.h"
#include "tests/unit/policy_model.h"
#include "tests/unit/policy_workload.h"

#include <malloc.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

#define START_TIME UINT64_C(1700000000000000)

enum sizes { LOG_NORMAL, EQUAL, FEW, SHRINKING, SHRINKING_ROUGHLY };

struct workload {
    const char *name;
    enum sizes sizes;
    unsigned hits; /* per admission, on objects picked uniformly */
};

struct cache {
    const struct workload *workload;
    struct policy *policy;
    struct random random;
    struct model_object *objects; /* by key */
    size_t *free_keys;
    size_t room, free_count, key_end;
    uint64_t used, capacity, admitted, uses, now;
};

struct result {
    double admission, slowest, brute_force; /* seconds */
    size_t objects;
};

static double seconds(void)
{
    struct timespec time;

    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return (double)time.tv_sec + (double)time.tv_nsec / 1e9;
}

/* Median 8 KiB; one in a hundred is over 250 KiB. */
static uint64_t log_normal(struct random *random)
{
    double radius = sqrt(-2 * log(1 - random_unit(random)));

    return 1 + (uint64_t)(8192 * exp(1.5 * radius * cos(2 * M_PI * random_unit(random))));
}

static uint64_t next_size(struct cache *cache)
{
    switch (cache->workload->sizes) {
    case LOG_NORMAL:
        return log_normal(&cache->random);
    case FEW:
        return 4096 * (UINT64_C(1) << 2 * random_below(&cache->random, 4));
    case SHRINKING:
        return 64 * GIB - cache->admitted;
    case SHRINKING_ROUGHLY:
        return 64 * GIB - cache->admitted - random_below(&cache->random, 1000);
    default:
        return 4096;
    }
}

static void use(struct cache *cache, struct model_object *object)
{
    cache->now += 1 + random_below(&cache->random, 1000);
    object->time = cache->now;
    object->order = cache->uses++;
}

static struct model_object *insert(struct cache *cache)
{
    size_t key = cache->free_count ? cache->free_keys[--cache->free_count] : cache->key_end++;

    if (key == cache->room) {
        cache->objects =
            memory_grow(cache->objects, &cache->room, key + 1, sizeof(*cache->objects));
        cache->free_keys = memory_resize(cache->free_keys, cache->room, sizeof(size_t));
    }

    struct model_object *object = &cache->objects[key];

    object->size = next_size(cache);
    use(cache, object);
    /* The high half keeps a policy that remembers keys from taking a newcomer for a return. */
    object->handle = policy_insert(
        cache->policy,
        &(struct policy_object){.key = cache->admitted << 32 | key, .size = object->size},
        cache->now);
    object->is_protected = false;
    cache->used += object->size;
    cache->admitted++;
    return object;
}

static void forget(void *context, const struct policy_object *victim)
{
    struct cache *cache = context;

    cache->objects[(uint32_t)victim->key].handle = POLICY_NONE;
    cache->free_keys[cache->free_count++] = (uint32_t)victim->key;
    cache->used -= victim->size;
}

static void admit(struct cache *cache)
{
    policy_handle handle = insert(cache)->handle;

    if (policy_evict(cache->policy, excess(cache->used, cache->capacity), cache->now, forget,
                     cache))
        cache->capacity = cache->used; /* only a tiny cache meets an object larger than itself */
    policy_protect(cache->policy, handle, false);
    for (unsigned i = 0; i < cache->workload->hits; i++) {
        struct model_object *object = &cache->objects[random_below(&cache->random, cache->key_end)];

        if (object->handle != POLICY_NONE) {
            use(cache, object);
            policy_touch(cache->policy, object->handle, cache->now);
        }
    }
}

/* Keeps the number of objects steady: a policy that favours large or small ones would otherwise
 * be measured with far fewer or far more than were asked for. */
static void steer(struct cache *cache, size_t objects)
{
    double missing = (double)objects - (double)(cache->key_end - cache->free_count);
    double mean_size = (double)cache->capacity / (double)objects;

    cache->capacity = (uint64_t)((double)cache->capacity + missing * mean_size / 4096);
}

/* Returns the model's time for one round, and exits if the policy's victims are not the model's. */
static double check_round(struct cache *cache, const struct policy_config *config)
{
    size_t *victims = memory_zeroed(cache->key_end, sizeof(size_t));
    uint64_t bytes = cache->used / 10000;
    size_t first = cache->free_count;
    double start = seconds();
    size_t count = model_evict(config, cache->objects, cache->key_end, bytes, cache->now, victims);
    double elapsed = seconds() - start;

    if (policy_evict(cache->policy, bytes, cache->now, forget, cache) != 0 ||
        cache->free_count - first != count ||
        memcmp(victims, cache->free_keys + first, count * sizeof(size_t)) != 0) {
        fprintf(stderr, "bench_policy: %s disagrees with brute force\n", config->name);
        exit(EXIT_FAILURE);
    }
    free(victims);
    return elapsed;
}

static struct result measure(const struct policy_config *config, const struct workload *workload,
                             size_t objects, double turnovers)
{
    enum { BATCH = 100 };
    struct cache cache = {.workload = workload, .policy = policy_create(config), .now = START_TIME};
    size_t batches = divide_up(objects / 4, BATCH);
    struct result result = {0};

    for (size_t i = 0; i < objects; i++)
        policy_protect(cache.policy, insert(&cache)->handle, false);
    cache.capacity = cache.used;
    for (size_t i = 0; i < (size_t)(turnovers * (double)objects); i++) {
        admit(&cache);
        steer(&cache, objects);
    }
    for (size_t batch = 0; batch < batches; batch++) {
        double start = seconds();

        for (int i = 0; i < BATCH; i++) {
            admit(&cache);
            steer(&cache, objects);
        }

        double each = (seconds() - start) / BATCH;

        result.admission += each / (double)batches;
        result.slowest = MAX(result.slowest, each);
    }
    result.objects = cache.key_end - cache.free_count;
    result.brute_force = model_knows(config->name) ? check_round(&cache, config) : NAN;
    policy_destroy(cache.policy);
    free(cache.objects);
    free(cache.free_keys);
    return result;
}

static void report_admissions(struct policy_config config, size_t objects, double turnovers)
{
    static const char *const names[] = {"lru", "slru", "pnorm-and", "pnorm-or", "pnorm-auto"};
    static const struct workload workloads[] = {
        {"log-normal", LOG_NORMAL, 0}, {"log-normal, 4 hits", LOG_NORMAL, 4},
        {"all equal", EQUAL, 0},       {"four sizes", FEW, 0},
        {"shrinking", SHRINKING, 0},   {"shrinking roughly", SHRINKING_ROUGHLY, 0},
    };

    printf("\n%-19s %-10s %8s %13s %10s %7s %13s\n", "sizes", "policy", "objects", "us/admission",
           "worst 100", "x LRU", "brute force x");
    for (size_t i = 0; i < COUNT_OF(workloads); i++) {
        double lru = 1;

        for (size_t j = 0; j < COUNT_OF(names); j++) {
            config.name = names[j];

            struct result result = measure(&config, &workloads[i], objects, turnovers);

            if (j == 0)
                lru = result.admission;
            printf("%-19s %-10s %8zu %13.2f %10.1f %7.1f %13.0f\n", workloads[i].name, names[j],
                   result.objects, result.admission * 1e6, result.slowest * 1e6,
                   result.admission / lru, result.brute_force / result.admission);
            fflush(stdout);
        }
    }
}

static size_t allocated_bytes(void)
{
    struct mallinfo2 info = mallinfo2();

    return info.uordblks + info.hblkhd;
}

static void ignore(void *context, const struct policy_object *victim)
{
    (void)context;
    (void)victim;
}

static void report_restore(struct policy_config config, const char *name)
{
    enum { OBJECTS = 500000 };
    struct model_object *objects = memory_zeroed(OBJECTS, sizeof(*objects));
    struct random random = {1};

    for (size_t i = 0; i < OBJECTS; i++)
        objects[i].size = log_normal(&random);
    config.name = name;

    size_t before = allocated_bytes();
    double start = seconds();
    struct policy *policy = policy_create(&config);

    for (size_t i = 0; i < OBJECTS; i++)
        objects[i].handle = policy_insert(
            policy, &(struct policy_object){.key = i, .size = objects[i].size}, START_TIME + i);
    for (size_t i = 0; i < OBJECTS; i++)
        policy_protect(policy, objects[i].handle, false);
    if (policy_evict(policy, 1, START_TIME + OBJECTS, ignore, NULL) != 0)
        abort();
    printf("%-10s restores %d objects and evicts one in %.3f s, with %zu bytes an object\n", name,
           OBJECTS, seconds() - start, (allocated_bytes() - before) / OBJECTS);
    policy_destroy(policy);
    free(objects);
}

static void clear_handle(void *context, const struct policy_object *victim)
{
    policy_handle *handles = context;

    handles[victim->key] = POLICY_NONE;
}

/* Zipf requests for a million objects of one size, with room for a tenth of them. */
static void report_replay(struct policy_config config, const char *name)
{
    enum { OBJECTS = 1000000, ROOM = OBJECTS / 10, REQUESTS = 5000000 };
    uint32_t *requests = memory_zeroed(REQUESTS, sizeof(*requests));
    policy_handle *handles = memory_zeroed(OBJECTS, sizeof(*handles));
    struct random random = {1};
    size_t misses = 0;

    for (size_t i = 0; i < REQUESTS; i++)
        requests[i] =
            (uint32_t)(random_mix((uint64_t)pow(OBJECTS, random_unit(&random))) % OBJECTS);
    config.name = name;
    config.capacity = ROOM;

    struct policy *policy = policy_create(&config);
    double start = seconds();

    for (size_t i = 0; i < REQUESTS; i++) {
        uint32_t key = requests[i];

        if (handles[key] != POLICY_NONE) {
            policy_touch(policy, handles[key], i);
            continue;
        }
        handles[key] = policy_insert(policy, &(struct policy_object){.key = key, .size = 1}, i);
        if (++misses > ROOM && policy_evict(policy, 1, i, clear_handle, handles) != 0)
            abort();
        policy_protect(policy, handles[key], false);
    }
    printf("%-10s replays %.1f million requests a second, missing %.0f%%\n", name,
           REQUESTS / (seconds() - start) / 1e6, 100.0 * (double)misses / REQUESTS);
    policy_destroy(policy);
    free(handles);
    free(requests);
}

/* One row: caches of 1%, 5% and 20% of the unique bytes, for each seed. */
static void report_workload(const struct recipe *recipe, size_t requests, uint64_t seeds)
{
    static const uint64_t percents[] = {1, 5, 20};
    double runs = 3 * (double)seeds, mean = 0, sieve = 0, worst = 0, elapsed = 0;
    int over = 0;

    for (uint64_t seed = 0; seed < seeds; seed++) {
        struct trace trace = workload_make(recipe, requests, random_mix(requests) + seed);

        for (size_t i = 0; i < COUNT_OF(percents); i++) {
            uint64_t capacity = workload_unique_bytes(&trace) * percents[i] / 100;
            double lru = (double)workload_replay(&trace, "lru", capacity);
            double start = seconds();
            double ratio = (double)workload_replay(&trace, "pnorm-auto", capacity) / lru;

            elapsed += seconds() - start;
            mean += ratio / runs;
            worst = MAX(worst, ratio);
            over += ratio > 1.02;
            sieve += (double)workload_replay(&trace, "sieve", capacity) / lru / runs;
        }
        free(trace.requests);
    }
    printf("%-14s %6.3f %11.3f %6.3f %10d %11.2f\n", recipe->name, sieve, mean, worst, over,
           elapsed / runs / (double)requests * 1e6);
    fflush(stdout);
}

static int report_usage(const struct error *error)
{
    fprintf(stderr,
            "bench_policy: %s\nusage: bench_policy [OBJECTS [P [TURNOVERS]]]\n"
            "       bench_policy misses [REQUESTS [SEEDS]]\n",
            error->text);
    return EXIT_FAILURE;
}

static int report_misses(int argc, char **argv)
{
    uint64_t requests = 20000, seeds = 10;
    struct error error = {"too many arguments"};

    if (argc > 3 || (argc > 1 && units_parse_count(argv[1], 1000, 100000000, &requests, &error)) ||
        (argc > 2 && units_parse_count(argv[2], 1, 1000, &seeds, &error)))
        return report_usage(&error);
    printf("%-14s %6s %11s %6s %10s %11s\n", "bytes / LRU's", "sieve", "pnorm-auto", "worst",
           "over 1.02", "us/request");
    for (size_t i = 0; workload_recipe(i); i++)
        report_workload(workload_recipe(i), requests, seeds);
    return EXIT_SUCCESS;
}

int main(int argc, char **argv)
{
    static const char *const names[] = {"lru",  "slru",  "pnorm",  "pnorm-auto",
                                        "gdsf", "sieve", "s3-fifo"};
    struct policy_config config = policy_defaults();
    uint64_t objects = 1000000;
    double turnovers = 2;
    struct error error = {"too many arguments"};

    if (argc > 1 && strcmp(argv[1], "misses") == 0)
        return report_misses(argc - 1, argv + 1);
    if (argc > 4 || (argc > 1 && units_parse_count(argv[1], 1000, 100000000, &objects, &error)) ||
        (argc > 2 && units_parse_number(argv[2], 1, INFINITY, &config.pnorm_p, &error)) ||
        (argc > 3 && units_parse_number(argv[3], 0, 100, &turnovers, &error)))
        return report_usage(&error);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        report_restore(config, names[i]);
    for (size_t i = 0; i < COUNT_OF(names); i++)
        report_replay(config, names[i]);
    report_admissions(config, objects, turnovers);
    return EXIT_SUCCESS;
}
