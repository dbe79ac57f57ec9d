/* larderfs sim trace: the object policies on a recorded or a synthetic trace. */
#include "base/memory.h"
#include "base/numbers.h"
#include "sim/trace/load.h"
#include "sim/trace/replay.h"
#include "sim/trace/synthetic.h"

#include <errno.h>
#include <float.h>
#include <math.h>
#include <string.h>

enum {
    POLICY,
    CACHE_SIZE,
    BANDWIDTH,
    LATENCY,
    PNORM_FORM,
    PNORM_P,
    PNORM_SIZE_WEIGHT,
    PNORM_REFILL,
    /* Of a file. */
    INPUT_FORMAT,
    ID_COLUMN,
    SIZE_COLUMN,
    /* Of the synthetic workload. */
    OBJECTS,
    LENGTH,
    ZIPF,
    SIZE_DISTRIBUTION,
    MEDIAN_SIZE,
    SIZE_SPREAD,
    SHIFTS,
    SCAN_SHARE,
    SCANS,
    PARAMETER_TOTAL
};
enum { CACHE_BYTES, REQUESTS, MISS_RATIO, BYTE_MISS_RATIO, MEAN_ACCESS };

#define MOST_SYNTHETIC_OBJECTS 1e7

static const char BELADY[] = "belady";

static const char *policy_at(size_t index)
{
    if (policy_name(index))
        return policy_name(index);
    return policy_name(index - 1) ? BELADY : NULL;
}

static const char *form_at(size_t index)
{
    static const char *const names[] = {[PNORM_AND] = "and", [PNORM_OR] = "or", NULL};

    return names[index];
}

static const char *switch_at(size_t index)
{
    static const char *const names[] = {[false] = "no", [true] = "yes", NULL};

    return names[index];
}

static const char *distribution_at(size_t index)
{
    static const char *const names[] = {
        [SIZES_LOGNORMAL] = "lognormal", [SIZES_PARETO] = "pareto", NULL};

    return names[index];
}

static const struct parameter PARAMETERS[] = {
    [POLICY] = {"policy", PARAMETER_NAME,
                "lru,slru,pnorm,pnorm-and,pnorm-or,pnorm-auto,gdsf,sieve,s3-fifo,belady", 0, 0,
                "which objects to keep", policy_at, true},
    [CACHE_SIZE] = {"cache-size", PARAMETER_ROOM, "1%,5%,20%", 1, 0x1p60,
                    "the cache, or its share of the trace's unique bytes", NULL, true},
    [BANDWIDTH] = {"bandwidth", PARAMETER_RATE, "1mbit", 1, 0x1p50, "the link that a miss crosses",
                   NULL, false},
    [LATENCY] = {"latency", PARAMETER_NUMBER, "0", 0, 1e6, "seconds added to each miss", NULL,
                 false},
    [PNORM_FORM] = {"pnorm-form", PARAMETER_NAME, "and", 0, 0, "the form of the policy pnorm",
                    form_at, false},
    [PNORM_P] = {"pnorm-p", PARAMETER_NUMBER, "2", 1, INFINITY, "the p-norm's exponent, or inf",
                 NULL, false},
    [PNORM_SIZE_WEIGHT] = {"pnorm-size-weight", PARAMETER_NUMBER, "0.5", 0, 1,
                           "the weight of size against recency", NULL, false},
    [PNORM_REFILL] = {"pnorm-refill", PARAMETER_NAME, "yes", 0, 0,
                      "put back victims that still fit", switch_at, false},
    [INPUT_FORMAT] = {"input-format", PARAMETER_NAME, "auto", 0, 0, "the format of FILE",
                      trace_format_name, false},
    [ID_COLUMN] = {"id-column", PARAMETER_TEXT, "", 0, 0,
                   "the name, or the position from 1, of FILE's column of ids", NULL, false},
    [SIZE_COLUMN] = {"size-column", PARAMETER_TEXT, "", 0, 0, "the same for its column of sizes",
                     NULL, false},
    [OBJECTS] = {"objects", PARAMETER_COUNT, "10000", 1, MOST_SYNTHETIC_OBJECTS,
                 "with no FILE: how many objects there are", NULL, false},
    [LENGTH] = {"length", PARAMETER_COUNT, "200000", 1, 1e9,
                "with no FILE: how many requests there are", NULL, false},
    [ZIPF] = {"zipf", PARAMETER_NUMBER, "0.8", 0, 10, "with no FILE: the exponent of popularity",
              NULL, false},
    [SIZE_DISTRIBUTION] = {"size-distribution", PARAMETER_NAME, "lognormal", 0, 0,
                           "with no FILE: the law of sizes", distribution_at, false},
    [MEDIAN_SIZE] = {"median-size", PARAMETER_SIZE, "8K", 1, 0x1p32,
                     "with no FILE: the median object", NULL, false},
    [SIZE_SPREAD] = {"size-spread", PARAMETER_NUMBER, "1.2", 0, 10,
                     "with no FILE: the standard deviation of ln(size)", NULL, false},
    [SHIFTS] = {"shifts", PARAMETER_COUNT, "0", 0, 1e6,
                "with no FILE: how often other objects become popular", NULL, false},
    [SCAN_SHARE] = {"scan-share", PARAMETER_NUMBER, "0", 0, 1,
                    "with no FILE: the share of requests that belong to scans", NULL, false},
    [SCANS] = {"scans", PARAMETER_COUNT, "1", 1, 1e6, "with no FILE: how many scans those make up",
               NULL, false},
};

static const struct measure MEASURES[] = {
    [CACHE_BYTES] = {"cache_bytes", NULL, 0, true},
    [REQUESTS] = {"requests", NULL, 0, false},
    [MISS_RATIO] = {"miss_ratio", "miss ratio", 4, false},
    [BYTE_MISS_RATIO] = {"byte_miss_ratio", "byte miss ratio", 4, false},
    [MEAN_ACCESS] = {"mean_access_s", "mean access time (s)", 4, false},
};

static bool is_belady(const struct value *policy)
{
    return policy_at((size_t)policy->number) == BELADY;
}

static int check(const struct value *values, struct error *error)
{
    enum trace_format format = (enum trace_format)values[INPUT_FORMAT].number;
    double length = values[LENGTH].number;

    if ((*values[ID_COLUMN].text || *values[SIZE_COLUMN].text) && format != TRACE_AUTO &&
        format != TRACE_CSV)
        return error_set(error, -EINVAL,
                         "--id-column and --size-column are for csv, not --input-format %s",
                         values[INPUT_FORMAT].text);
    if (*values[ID_COLUMN].text && strcmp(values[ID_COLUMN].text, values[SIZE_COLUMN].text) == 0)
        return error_set(error, -EINVAL, "--id-column and --size-column are the same column");
    if (values[SHIFTS].number >= length || 2 * values[SCANS].number > fmax(length, 2))
        return error_set(error, -EINVAL,
                         "too many shifts or scans for %.0f requests (raise --length)", length);
    if (values[SCAN_SHARE].number * length > MOST_SYNTHETIC_OBJECTS)
        return error_set(error, -EINVAL, "the scans have over %.0f objects (lower --scan-share)",
                         MOST_SYNTHETIC_OBJECTS);
    return 0;
}

/* Refuses a flag from `first` up to `end` that was given, since it would have no effect. */
static int refuse_flags(const struct value_list *lists, size_t first, size_t end, const char *why,
                        struct error *error)
{
    for (size_t i = first; i < end; i++)
        if (lists[i].count > 1 || strcmp(lists[i].values[0].text, PARAMETERS[i].standard) != 0)
            return error_set(error, -EINVAL, "--%s %s", PARAMETERS[i].flag, why);
    return 0;
}

static int check_operand(const char *operand, const struct value_list *lists, struct error *error)
{
    if (!operand)
        return refuse_flags(lists, INPUT_FORMAT, OBJECTS, "needs a FILE (- is standard input)",
                            error);
    if (lists[INPUT_FORMAT].count > 1)
        return error_set(error, -EINVAL, "--input-format: a file has only one format");
    return refuse_flags(lists, OBJECTS, PARAMETER_TOTAL,
                        "shapes the synthetic workload, so it cannot go with a FILE", error);
}

static const char *text_or_null(const struct value_list *list)
{
    return *list->values[0].text ? list->values[0].text : NULL;
}

static void release(void *shared)
{
    if (shared)
        tape_clear(shared);
    free(shared);
}

/* A file is read once for all trials. The synthetic workload depends on a trial's seed, so each
 * makes its own. */
static int prepare(const char *operand, const struct value_list *lists, void **shared,
                   struct error *error)
{
    struct trace_options options = {(enum trace_format)lists[INPUT_FORMAT].values[0].number,
                                    text_or_null(&lists[ID_COLUMN]),
                                    text_or_null(&lists[SIZE_COLUMN])};
    bool with_future = false;

    if (!operand)
        return 0;
    for (size_t i = 0; i < lists[POLICY].count; i++)
        with_future |= is_belady(&lists[POLICY].values[i]);

    struct tape *tape = memory_new(struct tape);
    int result = tape_load(tape, operand, &options, error);

    if (result == 0)
        result = tape_seal(tape, with_future, error);
    if (result < 0)
        release(tape);
    else
        *shared = tape;
    return result;
}

static int make_synthetic(struct tape *tape, const struct trial *trial, struct error *error)
{
    const struct value *values = trial->values;
    struct synthetic_config config = {
        .objects = (uint64_t)values[OBJECTS].number,
        .requests = (uint64_t)values[LENGTH].number,
        .zipf = values[ZIPF].number,
        .size_distribution = (enum size_distribution)values[SIZE_DISTRIBUTION].number,
        .median_size = values[MEDIAN_SIZE].number,
        .size_spread = values[SIZE_SPREAD].number,
        .shifts = (uint64_t)values[SHIFTS].number,
        .scan_share = values[SCAN_SHARE].number,
        .scans = (uint64_t)values[SCANS].number,
        .seed = trial->seed,
    };
    int result = synthetic_append(tape, &config, error);

    return result < 0 ? result : tape_seal(tape, is_belady(&values[POLICY]), error);
}

static uint64_t capacity_of(const struct value *room, const struct tape *tape)
{
    /* The nudge keeps 4.1% of 1,000 from rounding down to 40. */
    double share = room->number / 100 * (1 + 4 * DBL_EPSILON);

    return (uint64_t)(room->percent ? share * (double)tape->unique_bytes : room->number);
}

static int measure(const struct tape *tape, struct trial *trial, struct error *error)
{
    const struct value *values = trial->values;
    struct policy_config config = policy_defaults();
    struct replay_totals totals;

    config.name = policy_at((size_t)values[POLICY].number);
    config.capacity = capacity_of(&values[CACHE_SIZE], tape);
    config.pnorm_form = (enum pnorm_form)values[PNORM_FORM].number;
    config.pnorm_p = values[PNORM_P].number;
    config.pnorm_size_weight = values[PNORM_SIZE_WEIGHT].number;
    config.pnorm_refill = values[PNORM_REFILL].number != 0;

    int result = is_belady(&values[POLICY])
                     ? replay_belady(tape, config.capacity, trial, &totals, error)
                     : replay_policy(tape, &config, trial, &totals, error);
    double waited = (double)totals.misses * values[LATENCY].number +
                    totals.missed_bytes / values[BANDWIDTH].number;

    trial->results[CACHE_BYTES] = (double)config.capacity;
    trial->results[REQUESTS] = (double)tape->requests;
    trial->results[MISS_RATIO] = (double)totals.misses / (double)tape->requests;
    trial->results[BYTE_MISS_RATIO] = totals.missed_bytes / totals.bytes;
    trial->results[MEAN_ACCESS] = waited / (double)tape->requests;
    return result;
}

static int run(struct trial *trial, struct error *error)
{
    if (trial->shared)
        return measure(trial->shared, trial, error);

    struct tape tape = {0};
    int result = make_synthetic(&tape, trial, error);

    if (result == 0)
        result = measure(&tape, trial, error);
    tape_clear(&tape);
    return result;
}

const struct experiment trace_experiment = {
    .name = "trace",
    .summary = "A request trace through a cache of whole objects: the p-norm against its rivals",
    .operand = "FILE",
    .parameters = PARAMETERS,
    .parameter_count = COUNT_OF(PARAMETERS),
    .measures = MEASURES,
    .measure_count = COUNT_OF(MEASURES),
    .check = check,
    .check_operand = check_operand,
    .prepare = prepare,
    .release = release,
    .run = run,
};
