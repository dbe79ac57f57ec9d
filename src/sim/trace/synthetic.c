#include "sim/trace/synthetic.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "sim/distribution.h"

#include <math.h>

#define LARGEST_SIZE (4 * GIB)

struct generator {
    const struct synthetic_config *config;
    struct choice *popularity;
    uint64_t *sizes;
    /* Apart, so that a sweep of one parameter leaves the other draws as they were. */
    struct random size_random, rank_random, shift_random;
    uint64_t shifts_made;
    uint64_t favourite; /* the most popular object; the others follow it round */
};

static uint64_t draw_size(struct generator *generator)
{
    const struct synthetic_config *config = generator->config;
    /* The logarithm of a Pareto variate is exponential. Both of these have median 0, deviation 1.
     */
    double deviate = config->size_distribution == SIZES_PARETO
                         ? draw_exponential(&generator->size_random, 1) - M_LN2
                         : draw_normal(&generator->size_random, 0, 1);
    double size = round(config->median_size * exp(config->size_spread * deviate));

    return (uint64_t)CLAMP(size, 1, (double)LARGEST_SIZE);
}

static bool is_in_scan(const struct synthetic_config *config, uint64_t index)
{
    double place = (double)(index * config->scans % config->requests) / (double)config->requests;

    return 2 * place >= 1 - config->scan_share && 2 * place < 1 + config->scan_share;
}

static struct trace_request draw_request(struct generator *generator, uint64_t index)
{
    const struct synthetic_config *config = generator->config;

    if (index * (config->shifts + 1) >= (generator->shifts_made + 1) * config->requests) {
        generator->shifts_made++;
        generator->favourite = random_below(&generator->shift_random, config->objects);
    }
    if (config->scan_share > 0 && is_in_scan(config, index))
        return (struct trace_request){config->objects + index, draw_size(generator)};

    uint64_t rank = choice_draw(generator->popularity, &generator->rank_random);
    uint64_t object = (generator->favourite + rank) % config->objects;

    return (struct trace_request){object, generator->sizes[object]};
}

int synthetic_append(struct tape *tape, const struct synthetic_config *config, struct error *error)
{
    struct random seeds = {config->seed};
    struct generator generator = {
        .config = config,
        .popularity = choice_zipf(config->objects, config->zipf),
        .sizes = memory_zeroed(config->objects, sizeof(uint64_t)),
    };
    struct trace_request requests[TAPE_BATCH];
    int result = 0;

    generator.size_random.state = random_next(&seeds);
    generator.rank_random.state = random_next(&seeds);
    generator.shift_random.state = random_next(&seeds);
    for (uint64_t i = 0; i < config->objects; i++)
        generator.sizes[i] = draw_size(&generator);
    for (uint64_t first = 0; first < config->requests && result == 0; first += TAPE_BATCH) {
        size_t count = (size_t)MIN(config->requests - first, TAPE_BATCH);

        for (size_t i = 0; i < count; i++)
            requests[i] = draw_request(&generator, first + i);
        result = tape_append(tape, requests, count, error);
    }
    choice_destroy(generator.popularity);
    free(generator.sizes);
    return result;
}
