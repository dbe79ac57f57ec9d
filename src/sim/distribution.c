#include "sim/distribution.h"

#include "base/memory.h"

#include <math.h>

/* Walker's alias method: each slot keeps its own item with some chance, or else gives another. */
struct slot {
    double probability, keep;
    size_t alias;
};

struct choice {
    size_t count;
    struct slot slots[];
};

static void pair_slots(struct choice *choice)
{
    /* Slots with less than their share fill the stack from the front, the others from the back. */
    size_t *stack = memory_zeroed(choice->count, sizeof(*stack));
    size_t small = 0, large = choice->count;

    for (size_t i = 0; i < choice->count; i++)
        stack[choice->slots[i].keep < 1 ? small++ : --large] = i;
    while (small > 0 && large < choice->count) {
        struct slot *taker = &choice->slots[stack[--small]], *giver = &choice->slots[stack[large]];

        taker->alias = stack[large];
        giver->keep -= 1 - taker->keep;
        if (giver->keep < 1)
            stack[small++] = stack[large++];
    }
    free(stack);
}

struct choice *choice_create(const double *weights, size_t count)
{
    struct choice *choice = memory_zeroed(1, sizeof(*choice) + count * sizeof(struct slot));
    double total = 0;

    choice->count = count;
    for (size_t i = 0; i < count; i++)
        total += weights[i];
    for (size_t i = 0; i < count; i++)
        choice->slots[i] = (struct slot){weights[i] / total, weights[i] / total * (double)count, i};
    pair_slots(choice);
    return choice;
}

struct choice *choice_zipf(size_t count, double exponent)
{
    double *weights = memory_zeroed(count, sizeof(*weights));

    for (size_t i = 0; i < count; i++)
        weights[i] = pow((double)i + 1, -exponent);
    struct choice *choice = choice_create(weights, count);

    free(weights);
    return choice;
}

void choice_destroy(struct choice *choice)
{
    free(choice);
}

size_t choice_draw(const struct choice *choice, struct random *random)
{
    double place = random_unit(random) * (double)choice->count;
    size_t item = (size_t)place;

    return place - (double)item < choice->slots[item].keep ? item : choice->slots[item].alias;
}

double choice_probability(const struct choice *choice, size_t item)
{
    return choice->slots[item].probability;
}

double draw_exponential(struct random *random, double mean)
{
    return -mean * log1p(-random_unit(random));
}

double draw_normal(struct random *random, double mean, double deviation)
{
    double radius = sqrt(draw_exponential(random, 2));

    return mean + deviation * radius * cos(2 * M_PI * random_unit(random));
}
