/* larderfs sim stream: PBC against LRU and the offline optimum. */
#include "base/numbers.h"
#include "sim/stream/server.h"

#include <errno.h>
#include <math.h>

enum {
    POLICY,
    CACHE_SIZE,
    TITLES,
    TITLE_SIZE,
    BITRATE,
    BLOCK_SIZE,
    ZIPF,
    ARRIVAL_GAP,
    PERIOD,
    EVALUATION,
    MINUTES,
    LINK,
    TOLERANCE
};
enum { FETCHES_LAST_MINUTE, FETCHES_PER_MINUTE, MAX_CLIENTS };

static const double MOST_BLOCKS = 1e8, MOST_CLIENTS = 1e6, LONGEST_TITLE_SECONDS = 86400;

static const char *policy_at(size_t index)
{
    static const char *const names[] = {
        [SERVER_LRU] = "lru", [SERVER_PBC] = "pbc", [SERVER_OPTIMUM] = "optimum", NULL};

    return names[index];
}

static const struct parameter PARAMETERS[] = {
    [POLICY] = {"policy", PARAMETER_NAME, "lru,pbc,optimum", 0, 0, "which blocks to keep",
                policy_at, true},
    [CACHE_SIZE] = {"cache-size", PARAMETER_SIZE, "1.4G", 1, 0x1p60, "the cache", NULL, false},
    [TITLES] = {"titles", PARAMETER_COUNT, "10", 1, 1e5, "how many titles there are", NULL, false},
    [TITLE_SIZE] = {"title-size", PARAMETER_SIZE, "940M", 1, 0x1p50, "the size of each", NULL,
                    false},
    [BITRATE] = {"bitrate", PARAMETER_RATE, "138K", 1, 0x1p40, "the rate at which a client reads",
                 NULL, false},
    [BLOCK_SIZE] = {"block-size", PARAMETER_SIZE, "128K", 1, 0x1p40,
                    "the unit of fetching and caching", NULL, false},
    [ZIPF] = {"zipf", PARAMETER_NUMBER, "1", 0, 10, "the exponent of the titles' popularity", NULL,
              false},
    [ARRIVAL_GAP] = {"arrival-gap", PARAMETER_NUMBER, "6", 1e-3, 1e6,
                     "mean seconds between new clients", NULL, false},
    [PERIOD] = {"period", PARAMETER_NUMBER, "300", 1e-3, 1e6, "PBC's priority period in seconds",
                NULL, false},
    [EVALUATION] = {"evaluation", PARAMETER_NUMBER, "0.25", 1e-3, 1e6,
                    "seconds between PBC's evaluations", NULL, false},
    [MINUTES] = {"minutes", PARAMETER_COUNT, "30", 1, 1e5, "how long fetches are counted", NULL,
                 false},
    [LINK] = {"link", PARAMETER_RATE, "20M", 0, 0x1p50,
              "the link's capacity for max_clients; 0 skips that run", NULL, false},
    [TOLERANCE] = {"tolerance", PARAMETER_NUMBER, "0.1", 0, 1,
                   "the share of their rate that clients may lose", NULL, false},
};

static const struct measure MEASURES[] = {
    [FETCHES_LAST_MINUTE] = {"fetches_last_minute", "fetches in the last minute", 0, false},
    [FETCHES_PER_MINUTE] = {"fetches_per_minute", NULL, 0, false},
    [MAX_CLIENTS] = {"max_clients", "most clients served", 0, false},
};

static double title_seconds(const struct value *values)
{
    return ceil(values[TITLE_SIZE].number / values[BLOCK_SIZE].number) * values[BLOCK_SIZE].number /
           values[BITRATE].number;
}

static int check(const struct value *values, struct error *error)
{
    double seconds = 60 * values[MINUTES].number + 2 * title_seconds(values);

    if (values[CACHE_SIZE].number < values[BLOCK_SIZE].number)
        return error_set(error, -EINVAL, "--cache-size %s: less than one block",
                         values[CACHE_SIZE].text);
    if (values[TITLES].number * values[TITLE_SIZE].number / values[BLOCK_SIZE].number > MOST_BLOCKS)
        return error_set(error, -EINVAL, "the titles have over %.0f blocks (raise --block-size)",
                         MOST_BLOCKS);
    if (title_seconds(values) > LONGEST_TITLE_SECONDS)
        return error_set(error, -EINVAL, "a title would play for over a day (raise --bitrate)");
    if (seconds / values[ARRIVAL_GAP].number > MOST_CLIENTS)
        return error_set(error, -EINVAL, "over %.0f clients would arrive (raise --arrival-gap)",
                         MOST_CLIENTS);
    return 0;
}

static struct server_config config_of(const struct trial *trial)
{
    const struct value *values = trial->values;
    double block = values[BLOCK_SIZE].number;

    return (struct server_config){
        .policy = (enum server_policy)values[POLICY].number,
        .titles = (size_t)values[TITLES].number,
        .title_blocks = (uint64_t)ceil(values[TITLE_SIZE].number / block),
        .cache_blocks = (uint64_t)(values[CACHE_SIZE].number / block),
        .block_seconds = block / values[BITRATE].number,
        .zipf = values[ZIPF].number,
        .mean_gap = values[ARRIVAL_GAP].number,
        .period = values[PERIOD].number,
        .evaluation_seconds = values[EVALUATION].number,
        .seed = trial->seed,
    };
}

static void count_fetches(struct trial *trial, double all_minutes)
{
    struct server_config config = config_of(trial);
    struct server *server = server_create(&config);
    unsigned minutes = (unsigned)trial->values[MINUTES].number;
    double total = 0;

    for (unsigned minute = 1; minute <= minutes; minute++) {
        trial->results[FETCHES_LAST_MINUTE] = (double)server_run_minute(server).fetches;
        total += trial->results[FETCHES_LAST_MINUTE];
        trial_progress(trial, minute / all_minutes);
    }
    trial->results[FETCHES_PER_MINUTE] = total / minutes;
    server_destroy(server);
}

/* The crowd grows for one title's length; after that as many leave as come. */
static void find_max_clients(struct trial *trial, unsigned minutes, double all_minutes)
{
    const struct value *values = trial->values;
    struct server_config config = config_of(trial);

    config.fetch_seconds = values[BLOCK_SIZE].number / values[LINK].number;
    struct server *server = server_create(&config);

    trial->results[MAX_CLIENTS] = 0;
    for (unsigned minute = 1; minute <= minutes; minute++) {
        struct server_minute last = server_run_minute(server);

        if (last.served < 1 - values[TOLERANCE].number)
            break;
        trial->results[MAX_CLIENTS] = fmax(trial->results[MAX_CLIENTS], (double)last.clients);
        trial_progress(trial, (values[MINUTES].number + minute) / all_minutes);
    }
    server_destroy(server);
}

static int run(struct trial *trial, struct error *error)
{
    const struct value *values = trial->values;
    /* On a limited link the order of reads depends on the cache, so no optimum is known. */
    bool limited = values[LINK].number > 0 && values[POLICY].number != SERVER_OPTIMUM;
    unsigned growing = limited ? (unsigned)ceil(title_seconds(values) / 60) : 0;

    (void)error;
    count_fetches(trial, values[MINUTES].number + growing);
    if (limited)
        find_max_clients(trial, growing, values[MINUTES].number + growing);
    return 0;
}

const struct experiment stream_experiment = {
    .name = "stream",
    .summary = "Viewers of long titles sharing a block cache: PBC against LRU and the optimum",
    .variant = &drive_experiment,
    .parameters = PARAMETERS,
    .parameter_count = COUNT_OF(PARAMETERS),
    .measures = MEASURES,
    .measure_count = COUNT_OF(MEASURES),
    .check = check,
    .run = run,
};
