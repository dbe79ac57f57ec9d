/* Replays real web logs and compares the miss ratios with those of independent implementations.
 * The logs are not distributed with the source: LARDERFS_TRACES names their folder, and without
 * it the program skips. */
#include "base/map.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "policies/policy.h"
#include "tests/unit/runner.h"

#include <math.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#define TOLERANCE 0.002

enum { AUTOMAKE_SKIP = 77 };

struct replay {
    struct policy *policy;
    struct map handles; /* by object id */
    uint64_t capacity, used;
    uint64_t requests, misses, bytes, missed_bytes;
};

static FILE *open_trace(const char *name, const char *suffix)
{
    char *path = text_format("%s/%s%s", getenv("LARDERFS_TRACES"), name, suffix);
    FILE *file = fopen(path, "r");

    ck_assert_msg(file, "cannot open %s (check LARDERFS_TRACES)", path);
    free(path);
    return file;
}

/* Splits the next line into `count` fields. Returns false at the end of the file. */
static bool read_row(FILE *file, char line[static 256], char **fields, size_t count)
{
    if (!fgets(line, 256, file))
        return false;
    for (size_t i = 0; i < count; i++) {
        fields[i] = strsep(&line, ",\t\n");
        if (!fields[i])
            ck_abort_msg("a row has only %zu fields", i);
    }
    return true;
}

static void forget(void *context, const struct policy_object *victim)
{
    struct replay *replay = context;

    map_remove(&replay->handles, victim->key);
    replay->used -= victim->size;
    free(victim->owner);
}

/* The references count time in requests, not in the log's whole seconds. */
static void request(struct replay *replay, uint64_t id, uint64_t size)
{
    policy_handle *handle = map_get(&replay->handles, id);
    uint64_t now = replay->requests++;

    replay->bytes += size;
    if (handle) {
        policy_touch(replay->policy, *handle, now);
        return;
    }
    replay->misses++;
    replay->missed_bytes += size;
    if (size > replay->capacity || !policy_admits(replay->policy, size))
        return;
    handle = memory_new(policy_handle);
    *handle = policy_insert(replay->policy, &(struct policy_object){id, size, handle, 0}, now);
    map_put(&replay->handles, id, handle);
    replay->used += size;
    if (policy_evict(replay->policy, excess(replay->used, replay->capacity), now, forget, replay))
        ck_abort_msg("no room for object %ju", (uintmax_t)id);
    policy_protect(replay->policy, *handle, false);
}

struct ratios {
    double misses, bytes;
};

static struct ratios replay_trace(const char *trace, const char *name, uint64_t capacity)
{
    struct policy_config config = policy_defaults();
    FILE *file = open_trace(trace, ".csv");
    char line[256], *fields[3];

    config.name = name;
    config.capacity = capacity;

    struct replay replay = {.policy = policy_create(&config), .capacity = capacity};

    while (read_row(file, line, fields, COUNT_OF(fields)))
        request(&replay, strtoull(fields[1], NULL, 10), strtoull(fields[2], NULL, 10));
    fclose(file);

    size_t cursor = 0;

    for (void *handle; (handle = map_next(&replay.handles, &cursor));)
        free(handle);
    map_clear(&replay.handles);
    policy_destroy(replay.policy);
    return (struct ratios){(double)replay.misses / (double)replay.requests,
                           (double)replay.missed_bytes / (double)replay.bytes};
}

static void check_replay(const char *trace, const char *name, uint64_t capacity, double miss_ratio,
                         double byte_miss_ratio)
{
    struct ratios ratios = replay_trace(trace, name, capacity);

    printf("%s %s %ju: misses %.4f (expected %.4f), bytes %.4f (expected %.4f)\n", trace, name,
           (uintmax_t)capacity, ratios.misses, miss_ratio, ratios.bytes, byte_miss_ratio);
    fflush(stdout);
    ck_assert_double_eq_tol(ratios.misses, miss_ratio, TOLERANCE);
    ck_assert_double_eq_tol(ratios.bytes, byte_miss_ratio, TOLERANCE);
}

START_TEST(real_logs_give_the_reference_miss_ratios)
{
    static const char *const names[] = {"lru",  "slru",  "pnorm-and", "pnorm-or",
                                        "gdsf", "sieve", "s3-fifo"};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        FILE *expected = open_trace("expected", ".tsv");
        char line[256], *fields[5];
        int rows = 0;

        while (read_row(expected, line, fields, COUNT_OF(fields))) {
            if (strcasecmp(fields[1], names[i]) != 0)
                continue;
            check_replay(fields[0], names[i], strtoull(fields[2], NULL, 10),
                         strtod(fields[3], NULL), strtod(fields[4], NULL));
            rows++;
        }
        fclose(expected);
        ck_assert_msg(rows > 0, "expected.tsv has no row for %s", names[i]);
    }
}
END_TEST

START_TEST(pnorm_auto_misses_fewer_bytes_than_lru_sieve_and_arc)
{
    FILE *expected = open_trace("expected", ".tsv");
    char line[256], *fields[5];
    double sum = 0;
    int rows = 0;

    while (read_row(expected, line, fields, COUNT_OF(fields))) {
        bool is_lru = strcmp(fields[1], "LRU") == 0;

        if (!is_lru && strcmp(fields[1], "SIEVE") != 0 && strcmp(fields[1], "ARC") != 0)
            continue;

        struct ratios ratios = replay_trace(fields[0], "pnorm-auto", strtoull(fields[2], NULL, 10));
        double relative = ratios.bytes / strtod(fields[4], NULL);

        printf("%s pnorm-auto %s: %.3f x %s's bytes\n", fields[0], fields[2], relative, fields[1]);
        fflush(stdout);
        ck_assert_double_lt(relative, 1);
        sum += is_lru ? relative : 0;
        rows += is_lru;
    }
    fclose(expected);
    ck_assert_double_le(sum / rows, 0.92);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        real_logs_give_the_reference_miss_ratios,
        pnorm_auto_misses_fewer_bytes_than_lru_sieve_and_arc,
        NULL,
    };
    const char *folder = getenv("LARDERFS_TRACES");

    if (!folder || !*folder) {
        puts("skipped: set LARDERFS_TRACES to the folder of the real logs");
        exit(AUTOMAKE_SKIP);
    }
    return runner_suite("policy traces", tests);
}
