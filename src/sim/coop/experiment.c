/* larderfs sim coop: PIX against cooperative caching, among peers that hear one broadcast. */
#include "sim/experiment.h"

#include "sim/coop/world.h"

#include <errno.h>
#include <math.h>

enum {
    POLICY,
    CACHE,
    TTL,
    PEERS,
    TOP_DEGREE,
    DEGREE_EXPONENT,
    ITEMS,
    ZIPF,
    TASTES,
    REQUEST_RATE,
    DOWNLOAD,
    WARM_UP,
    ALPHA_MEMORY,
    ALPHA_FROM,
    SLOTS,
    MEASURED
};
enum { MEAN_RESPONSE, LOCAL_SHARE, PEER_SHARE, BROADCAST_SHARE, QUERY_TRAFFIC, REPLACEMENTS };
enum { PIX, COOP };
enum { WHILE_CACHED, BEFORE_CACHED };

/* With the bounds on each, this keeps a run under about 500 MB. */
static const double MOST_PAIRS = 5e6;
/* This also keeps every count within its 32 bits. */
static const double MOST_PEER_SLOTS = 4e9;

static const char *policy_at(size_t index)
{
    static const char *const names[] = {[PIX] = "pix", [COOP] = "coop", NULL};

    return names[index];
}

static const char *alpha_source_at(size_t index)
{
    static const char *const names[] = {[WHILE_CACHED] = "cached", [BEFORE_CACHED] = "prior", NULL};

    return names[index];
}

static const struct parameter PARAMETERS[] = {
    [POLICY] = {"policy", PARAMETER_NAME, "pix,coop", 0, 0, "which items to keep", policy_at, true},
    [CACHE] = {"cache", PARAMETER_COUNT, "100", 0, 1e5, "items in each peer's cache", NULL, true},
    [TTL] = {"ttl", PARAMETER_COUNT, "3", 0, FLOOD_MAX_TTL, "hops that a query travels", NULL,
             false},
    [PEERS] = {"peers", PARAMETER_COUNT, "500", 2, 4096, "how many peers there are", NULL, false},
    [TOP_DEGREE] = {"top-degree", PARAMETER_COUNT, "100", 1, 4095,
                    "links of the best connected peer", NULL, false},
    [DEGREE_EXPONENT] = {"degree-exponent", PARAMETER_NUMBER, "0.63", 0, 10,
                         "how fast the others' links fall off", NULL, false},
    [ITEMS] = {"items", PARAMETER_COUNT, "1000", 1, 1e5,
               "items, and so slots, in a broadcast cycle", NULL, false},
    [ZIPF] = {"zipf", PARAMETER_NUMBER, "0.8", 0, 10, "the exponent of the items' popularity", NULL,
              false},
    [TASTES] = {"tastes", PARAMETER_COUNT, "1", 1, 4096,
                "groups of peers with different favourites", NULL, false},
    [REQUEST_RATE] = {"request-rate", PARAMETER_NUMBER, "0.1", 1e-6, 1,
                      "the chance that a peer makes a request in a slot", NULL, false},
    [DOWNLOAD] = {"download", PARAMETER_NUMBER, "10", 0, 1e6, "slots to download from a peer", NULL,
                  false},
    [WARM_UP] = {"warm-up", PARAMETER_COUNT, "50", 0, 1e9,
                 "slots before a new copy is valued by its downloads", NULL, false},
    [ALPHA_MEMORY] = {"alpha-memory", PARAMETER_NUMBER, "0.02", 0, 1,
                      "the weight of the old alpha in the new", NULL, false},
    [ALPHA_FROM] = {"alpha-from", PARAMETER_NAME, "cached", 0, 0,
                    "which failed queries alpha is computed from", alpha_source_at, false},
    [SLOTS] = {"slots", PARAMETER_COUNT, "300000", 1, 1e9, "the length of the run", NULL, false},
    [MEASURED] = {"measured", PARAMETER_NUMBER, "0.5", 1e-6, 1,
                  "the share of the run, at its end, that is measured", NULL, false},
};

static const struct measure MEASURES[] = {
    [MEAN_RESPONSE] = {"mean_response", "mean response time (slots)", 1, false},
    [LOCAL_SHARE] = {"local_share", NULL, 3, false},
    [PEER_SHARE] = {"peer_share", "share served by peers", 3, false},
    [BROADCAST_SHARE] = {"broadcast_share", NULL, 3, false},
    [QUERY_TRAFFIC] = {"query_traffic", "query messages per request", 1, false},
    [REPLACEMENTS] = {"replacements", NULL, 2, false},
};

static int check(const struct value *values, struct error *error)
{
    if (values[CACHE].number > values[ITEMS].number)
        return error_set(error, -EINVAL, "--cache %s: more than the %s items (raise --items)",
                         values[CACHE].text, values[ITEMS].text);
    if (values[TOP_DEGREE].number >= values[PEERS].number)
        return error_set(
            error, -EINVAL,
            "--top-degree %s: too many links for %s peers (lower it, or raise --peers)",
            values[TOP_DEGREE].text, values[PEERS].text);
    if (values[TASTES].number > MIN(values[PEERS].number, values[ITEMS].number))
        return error_set(error, -EINVAL, "--tastes %s: more than there are peers or items",
                         values[TASTES].text);
    if (values[PEERS].number * values[ITEMS].number > MOST_PAIRS)
        return error_set(error, -EINVAL, "--peers times --items is over %.0f (lower either)",
                         MOST_PAIRS);
    if (values[PEERS].number * values[SLOTS].number > MOST_PEER_SLOTS)
        return error_set(error, -EINVAL, "--peers times --slots is over %.0f (lower either)",
                         MOST_PEER_SLOTS);
    return 0;
}

static struct coop_world_config config_of(const struct trial *trial)
{
    const struct value *values = trial->values;
    struct coop_config policy = {
        .warm_up = values[WARM_UP].number,
        .alpha_memory = values[ALPHA_MEMORY].number,
        .shortest_span = 1,
        .alpha_from_prior = values[ALPHA_FROM].number == BEFORE_CACHED,
    };
    struct caches_config caches = {
        .peers = (size_t)values[PEERS].number,
        .items = (size_t)values[ITEMS].number,
        .capacity = (size_t)values[CACHE].number,
        .tastes = (size_t)values[TASTES].number,
        .download = values[DOWNLOAD].number,
        .policy = policy,
    };

    return (struct coop_world_config){
        .cooperative = values[POLICY].number == COOP,
        .caches = caches,
        .top_degree = values[TOP_DEGREE].number,
        .degree_exponent = values[DEGREE_EXPONENT].number,
        .request_rate = values[REQUEST_RATE].number,
        .zipf = values[ZIPF].number,
        .ttl = (unsigned)values[TTL].number,
        .seed = trial->seed,
    };
}

static void report(struct trial *trial, const struct coop_totals *totals, uint64_t slots)
{
    double requests = (double)(totals->local + totals->from_peers + totals->from_broadcast);
    double cycles = (double)slots / trial->values[ITEMS].number;

    if (requests == 0)
        requests = NAN;
    trial->results[MEAN_RESPONSE] = totals->response / requests;
    trial->results[LOCAL_SHARE] = (double)totals->local / requests;
    trial->results[PEER_SHARE] = (double)totals->from_peers / requests;
    trial->results[BROADCAST_SHARE] = (double)totals->from_broadcast / requests;
    trial->results[QUERY_TRAFFIC] = (double)totals->messages / requests;
    trial->results[REPLACEMENTS] =
        (double)totals->replacements / cycles / trial->values[PEERS].number;
}

static int run(struct trial *trial, struct error *error)
{
    struct coop_world_config config = config_of(trial);
    struct coop_world *world = coop_world_create(&config);
    uint64_t slots = (uint64_t)trial->values[SLOTS].number;
    uint64_t measured = (uint64_t)ceil(trial->values[MEASURED].number * (double)slots);
    /* PIX learns nothing, so it can skip the slots that are not measured. */
    uint64_t first = config.cooperative ? 0 : slots - measured;
    struct coop_totals settling = {0}, totals = {0};

    (void)error;
    for (uint64_t slot = first; slot < slots; slot++) {
        coop_world_run_slot(world, slot, slot < slots - measured ? &settling : &totals);
        if (slot % 256 == 0)
            trial_progress(trial, (double)(slot - first) / (double)(slots - first));
    }
    report(trial, &totals, measured);
    coop_world_destroy(world);
    return 0;
}

const struct experiment coop_experiment = {
    .name = "coop",
    .summary = "Peers that hear one broadcast and share their caches: cooperation against PIX",
    .parameters = PARAMETERS,
    .parameter_count = COUNT_OF(PARAMETERS),
    .measures = MEASURES,
    .measure_count = COUNT_OF(MEASURES),
    .check = check,
    .run = run,
};
