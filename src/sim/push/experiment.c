/* larderfs sim push: what a reader with habits should keep of a broadcast. */
#include "sim/experiment.h"
#include "base/numbers.h"
#include "sim/push/world.h"

#include <errno.h>
#include <math.h>
#include <string.h>

enum {
    POLICY,
    CACHE,
    THINK,
    THINK_RANGE,
    THINK_SPREAD,
    ITEMS,
    GROUPS,
    INNER_LINKS,
    OUTER_LINKS,
    STAY,
    FAVOUR,
    START,
    END,
    PROBABILITY,
    SAMPLE,
    SLOTS
};
enum { MEAN_RESPONSE, HIT_RATIO, REQUESTS };
enum { FIRST_ITEMS, LONG_RUN };
enum { MOST_ITEMS = 2000, PROGRESS_SLOTS = 4096 };

static const char *probability_at(size_t index)
{
    static const char *const names[] = {[FIRST_ITEMS] = "first", [LONG_RUN] = "long-run", NULL};

    return names[index];
}

static const struct parameter PARAMETERS[] = {
    [POLICY] = {"policy", PARAMETER_NAME, "pix,pt,cb-pt,rib-pt,rib-pt2", 0, 0,
                "which items to keep", broadcast_policy_name, true},
    [CACHE] = {"cache", PARAMETER_COUNT, "100", 0, MOST_ITEMS, "how many items the cache holds",
               NULL, true},
    [THINK] = {"think", PARAMETER_NUMBER, "150", 1, 1e6, "the mean think time in slots", NULL,
               true},
    [THINK_RANGE] = {"think-range", PARAMETER_NUMBER, "10", 0, 1e6,
                     "how far a link's mean think time may be from that", NULL, false},
    [THINK_SPREAD] = {"think-spread", PARAMETER_NUMBER, "30", 0, 1e6,
                      "how far a think time may be from its link's mean", NULL, false},
    [ITEMS] = {"items", PARAMETER_COUNT, "500", 2, MOST_ITEMS, "how many items are broadcast", NULL,
               false},
    [GROUPS] = {"groups", PARAMETER_COUNT, "5", 1, MOST_ITEMS, "how many groups they form", NULL,
                false},
    [INNER_LINKS] = {"inner-links", PARAMETER_NUMBER, "0.1", 0, 1,
                     "the chance of a link to an item of the same group", NULL, false},
    [OUTER_LINKS] = {"outer-links", PARAMETER_NUMBER, "0.4", 0, 1,
                     "the chance of a link to an item of another", NULL, false},
    [STAY] = {"stay", PARAMETER_NUMBER, "0.8", 0, 1, "the chance that the reader stays in a group",
              NULL, false},
    [FAVOUR] = {"favour", PARAMETER_NUMBER, "16", 1e-6, 1e6,
                "the first group's weight as the start of a process", NULL, false},
    [START] = {"start", PARAMETER_NUMBER, "0.01", 1e-6, 1,
               "the chance that an idle slot starts a process", NULL, false},
    [END] = {"end", PARAMETER_NUMBER, "0.01", 1e-6, 1, "the chance that a request ends its process",
             NULL, false},
    [PROBABILITY] = {"probability", PARAMETER_NAME, "first", 0, 0,
                     "the access probabilities given to pix and pt", probability_at, false},
    [SAMPLE] = {"sample", PARAMETER_COUNT, "0", 0, MOST_ITEMS,
                "cached items compared for each victim; 0 is all", NULL, false},
    [SLOTS] = {"slots", PARAMETER_COUNT, "3000000", 1, 1e9, "the length of the run", NULL, false},
};

static const struct measure MEASURES[] = {
    [MEAN_RESPONSE] = {"mean_response", "mean response (slots)", 2, false},
    [HIT_RATIO] = {"hit_ratio", NULL, 3, false},
    [REQUESTS] = {"requests", NULL, 0, false},
};

static int check(const struct value *values, struct error *error)
{
    if (2 * values[GROUPS].number > values[ITEMS].number)
        return error_set(error, -EINVAL, "--groups %s: a group needs two items (raise --items)",
                         values[GROUPS].text);
    if (values[THINK].number < values[THINK_RANGE].number + values[THINK_SPREAD].number)
        return error_set(error, -EINVAL,
                         "--think %s: a think time could be negative (lower --think-range or "
                         "--think-spread)",
                         values[THINK].text);
    return 0;
}

static struct push_config config_of(const struct trial *trial)
{
    const struct value *values = trial->values;
    const char *policy = broadcast_policy_name((size_t)values[POLICY].number);

    return (struct push_config){
        .items = (uint32_t)values[ITEMS].number,
        .groups = (uint32_t)values[GROUPS].number,
        .inner_links = values[INNER_LINKS].number,
        .outer_links = values[OUTER_LINKS].number,
        .stay = values[STAY].number,
        .favour = values[FAVOUR].number,
        .start = values[START].number,
        .end = values[END].number,
        .think = values[THINK].number,
        .think_range = values[THINK_RANGE].number,
        .think_spread = values[THINK_SPREAD].number,
        /* The flag is the paper's choice for its baselines. rib-pt2 is defined on the shares. */
        .long_run = values[PROBABILITY].number == LONG_RUN || strcmp(policy, "rib-pt2") == 0,
        .seed = trial->seed,
    };
}

static void listen_to(struct push_world *world, struct broadcast *cache, struct trial *trial)
{
    uint64_t slots = (uint64_t)trial->values[SLOTS].number;
    struct push_request request = push_world_request(world, 0);
    double waited = 0, hits = 0, requests = 0;

    for (uint64_t slot = 0; slot < slots; slot++) {
        broadcast_offer(cache, push_world_on_air(world, slot), (double)slot);
        while (request.time < (double)(slot + 1)) {
            bool hit = broadcast_holds(cache, request.item);
            double served = hit ? request.time : broadcast_due(cache, request.item, (double)slot);

            broadcast_request(cache, request.item, served);
            waited += served - request.time;
            hits += hit;
            requests++;
            request = push_world_request(world, served);
        }
        if (slot % PROGRESS_SLOTS == 0)
            trial_progress(trial, (double)slot / (double)slots);
    }
    trial->results[MEAN_RESPONSE] = requests > 0 ? waited / requests : NAN;
    trial->results[HIT_RATIO] = requests > 0 ? hits / requests : NAN;
    trial->results[REQUESTS] = requests;
}

static int run(struct trial *trial, struct error *error)
{
    struct push_config config = config_of(trial);
    struct broadcast_config cache_config = {
        .policy = (size_t)trial->values[POLICY].number,
        .capacity = (uint64_t)trial->values[CACHE].number,
        .sample = (uint32_t)trial->values[SAMPLE].number,
        .seed = ~trial->seed,
    };
    struct push_world *world = push_world_create(&config);
    struct broadcast *cache = broadcast_create(&cache_config, push_world_model(world), 0);

    (void)error;
    listen_to(world, cache, trial);
    broadcast_destroy(cache);
    push_world_destroy(world);
    return 0;
}

const struct experiment push_experiment = {
    .name = "push",
    .summary = "A reader with habits caching from a broadcast: PIX, PT, CB-PT, RIB-PT and rib-pt2",
    .parameters = PARAMETERS,
    .parameter_count = COUNT_OF(PARAMETERS),
    .measures = MEASURES,
    .measure_count = COUNT_OF(MEASURES),
    .check = check,
    .run = run,
};
