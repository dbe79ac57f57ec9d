/* larderfs sim adhoc: replica placement and invalidation among hosts that drift in and out of
 * touch. */
#include "sim/experiment.h"

#include "base/numbers.h"
#include "sim/adhoc/roaming.h"

#include <errno.h>
#include <math.h>

enum {
    PLACEMENT,
    INVALIDATION,
    UPDATE_INTERVAL,
    RANGE,
    CACHE,
    PERIOD,
    HOSTS,
    ITEMS,
    SIDE,
    SPEED,
    ACCESS_RATE,
    ACCESS_SLOPE,
    TTL,
    LOG_SIZE,
    SAMPLE,
    STEPS
};
enum {
    SUCCESS_RATIO,
    STALE_ACCESSES,
    INVALIDATION_TRAFFIC,
    ACCESS_TRAFFIC,
    TABLE_TRAFFIC,
    ACCESSES,
    ROLLBACKS
};

enum { MOST_LOGGED = 1 << 22, STEPS_PER_REPORT = 64 };

static const struct parameter PARAMETERS[] = {
    [PLACEMENT] = {"placement", PARAMETER_NAME, "saf,dafn,dcg", 0, 0, "who holds which replicas",
                   placement_name, true},
    [INVALIDATION] = {"invalidation", PARAMETER_NAME, "ub,cr", 0, 0, "how news of updates spreads",
                      peer_invalidation_name, true},
    [UPDATE_INTERVAL] = {"update-interval", PARAMETER_NUMBER, "100", 0.1, 1e12,
                         "mean steps between an item's updates", NULL, false},
    [RANGE] = {"range", PARAMETER_NUMBER, "7", 0, 1e6, "how far a radio reaches", NULL, false},
    [CACHE] = {"cache", PARAMETER_COUNT, "10", 0, 1e6, "replicas that a host has room for", NULL,
               false},
    [PERIOD] = {"period", PARAMETER_COUNT, "100", 1, 1e9, "steps between relocations", NULL, false},
    [HOSTS] = {"hosts", PARAMETER_COUNT, "40", 1, 200, "how many hosts there are", NULL, false},
    [ITEMS] = {"items", PARAMETER_COUNT, "40", 1, 1000,
               "how many items, owned by the hosts in turn", NULL, false},
    [SIDE] = {"side", PARAMETER_NUMBER, "50", 1e-3, 1e6, "the side of the square they roam", NULL,
              false},
    [SPEED] = {"speed", PARAMETER_NUMBER, "1", 0, 1e6, "the farthest a host moves in a step", NULL,
               false},
    [ACCESS_RATE] = {"access-rate", PARAMETER_NUMBER, "0.5", 1e-6, 1,
                     "the chance that a host reads a given item in a step", NULL, false},
    [ACCESS_SLOPE] = {"access-slope", PARAMETER_NUMBER, "0.001", 0, 1e3,
                      "item j's chance is that times 1 + slope * j", NULL, false},
    [TTL] = {"ttl", PARAMETER_COUNT, "255", 1, PEER_MAX_HOPS, "the most hops that a query makes",
             NULL, false},
    [LOG_SIZE] = {"log-size", PARAMETER_COUNT, "16384", 1, MOST_LOGGED,
                  "tentative accesses that a host can log", NULL, false},
    [SAMPLE] = {"sample", PARAMETER_COUNT, "20", 1, 1e4,
                "measure one access in this many, and scale up", NULL, false},
    [STEPS] = {"steps", PARAMETER_COUNT, "50000", 1, 1e8, "how long the run is", NULL, false},
};

static const struct measure MEASURES[] = {
    [SUCCESS_RATIO] = {"success_ratio", "share of accesses that succeed", 3, false},
    [STALE_ACCESSES] = {"stale_accesses", "accesses to stale replicas", 0, false},
    [INVALIDATION_TRAFFIC] = {"invalidation_traffic", "invalidation traffic", 0, false},
    [ACCESS_TRAFFIC] = {"access_traffic", "access traffic", 0, false},
    [TABLE_TRAFFIC] = {"table_traffic", NULL, 0, false},
    [ACCESSES] = {"accesses", NULL, 0, false},
    [ROLLBACKS] = {"rollbacks", NULL, 0, false},
};

static struct roaming_config config_of(const struct value *values, uint64_t seed)
{
    return (struct roaming_config){
        .placement = (enum placement_method)values[PLACEMENT].number,
        .invalidation = (enum peer_invalidation)values[INVALIDATION].number,
        .hosts = (size_t)values[HOSTS].number,
        .items = (size_t)values[ITEMS].number,
        .side = values[SIDE].number,
        .range = values[RANGE].number,
        .speed = values[SPEED].number,
        .cache = (uint64_t)values[CACHE].number,
        .period = (uint64_t)values[PERIOD].number,
        .update_interval = values[UPDATE_INTERVAL].number,
        .access_rate = values[ACCESS_RATE].number,
        .access_slope = values[ACCESS_SLOPE].number,
        .sample = (uint64_t)values[SAMPLE].number,
        .ttl = (unsigned)values[TTL].number,
        .log_size = (size_t)values[LOG_SIZE].number,
        .seed = seed,
    };
}

static int check(const struct value *values, struct error *error)
{
    struct roaming_config config = config_of(values, 0);

    if (config.speed > config.side)
        return error_set(error, -EINVAL, "--speed %s: more than the square's side (raise --side)",
                         values[SPEED].text);
    if (roaming_frequency(&config, config.items - 1) > 1)
        return error_set(error, -EINVAL,
                         "--access-rate %s: the last item's chance would be over 1 (lower it, or "
                         "--access-slope)",
                         values[ACCESS_RATE].text);
    if (config.hosts * config.log_size > MOST_LOGGED)
        return error_set(error, -EINVAL,
                         "--log-size %s: over %d entries on all hosts together (lower it, or "
                         "--hosts)",
                         values[LOG_SIZE].text, MOST_LOGGED);
    return 0;
}

static int run(struct trial *trial, struct error *error)
{
    struct roaming_config config = config_of(trial->values, trial->seed);
    struct roaming *world = roaming_create(&config);
    uint64_t steps = (uint64_t)trial->values[STEPS].number;

    (void)error;
    for (uint64_t step = 0; step < steps; step++) {
        roaming_step(world);
        if (step % STEPS_PER_REPORT == 0)
            trial_progress(trial, (double)step / (double)steps);
    }
    struct roaming_totals totals = roaming_totals(world);

    roaming_destroy(world);
    trial->results[SUCCESS_RATIO] =
        totals.accesses ? (double)totals.successes / (double)totals.accesses : NAN;
    trial->results[STALE_ACCESSES] = (double)(config.sample * totals.stale);
    trial->results[INVALIDATION_TRAFFIC] = (double)totals.invalidation_traffic;
    trial->results[ACCESS_TRAFFIC] = (double)(config.sample * totals.access_traffic);
    trial->results[TABLE_TRAFFIC] = (double)totals.table_traffic;
    trial->results[ACCESSES] = (double)(config.sample * totals.accesses);
    trial->results[ROLLBACKS] = (double)(config.sample * totals.verdicts[PEER_STALE]);
    return 0;
}

const struct experiment adhoc_experiment = {
    .name = "adhoc",
    .summary = "Roaming hosts sharing replicas: SAF, DAFN and DCG, invalidated by UB or CR",
    .parameters = PARAMETERS,
    .parameter_count = COUNT_OF(PARAMETERS),
    .measures = MEASURES,
    .measure_count = COUNT_OF(MEASURES),
    .check = check,
    .run = run,
};
