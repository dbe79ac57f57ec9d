#include "tests/unit/policy_model.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <math.h>
#include <string.h>

#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))

enum rule { LRU, SLRU, AND, OR };
enum axis { TIME, SIZE, AXES };

struct ranked {
    size_t index;
    uint64_t order;
    uint64_t values[AXES];
    double terms[AXES]; /* the ranks, or for `and` N less the ranks */
};

struct round {
    enum rule rule;
    double p, weights[AXES];
    uint64_t now;
};

static int compare_values(const void *left, const void *right, void *context)
{
    const struct ranked *a = left, *b = right;
    const enum axis *axis = context;

    return COMPARE(a->values[*axis], b->values[*axis]);
}

static void rank(struct ranked *objects, size_t count, enum axis axis, enum rule rule)
{
    size_t shared = 1;

    qsort_r(objects, count, sizeof(*objects), compare_values, &axis);
    for (size_t i = 0; i < count; i++) {
        if (i > 0 && objects[i].values[axis] != objects[i - 1].values[axis])
            shared = i + 1;
        objects[i].terms[axis] = (double)(rule == AND ? count - shared : shared);
    }
}

static double power(double term, double largest, double p)
{
    if (p == 1 || p == 2 || p == 3)
        return term * (p > 1 ? term : 1) * (p > 2 ? term : 1);
    return pow(term / largest, p);
}

/* The sign of the difference of two weighted sums of powers. Terms that the two have in common
 * are cancelled first, so that no p can hide the others behind them. */
static int compare_norms(const struct round *round, const double *a, const double *b)
{
    const double *weights = round->weights;

    if (weights[TIME] == 0 || weights[SIZE] == 0)
        return weights[TIME] == 0 ? COMPARE(a[SIZE], b[SIZE]) : COMPARE(a[TIME], b[TIME]);
    if (isinf(round->p))
        return COMPARE(MAX(a[TIME], a[SIZE]), MAX(b[TIME], b[SIZE]));
    for (int i = 0; i < AXES; i++)
        for (int j = 0; j < AXES; j++)
            if (a[i] == b[j] && weights[i] == weights[j])
                return COMPARE(a[!i], b[!j]);

    double largest = MAX(MAX(a[TIME], a[SIZE]), MAX(b[TIME], b[SIZE])), difference = 0;

    for (int i = 0; i < AXES; i++)
        difference +=
            weights[i] * (power(a[i], largest, round->p) - power(b[i], largest, round->p));
    return COMPARE(difference, 0);
}

/* Compares a[0] a[1] with b[0] b[1] by long multiplication in base 2^16. */
static int compare_products(const uint64_t *a, const uint64_t *b)
{
    int64_t carry = 0;
    bool has_remainder = false;

    for (int digit = 0; digit < 7; digit++) {
        for (int i = MAX(digit - 3, 0); i <= MIN(digit, 3); i++) {
            int first = 16 * i, second = 16 * (digit - i);

            carry += (int64_t)((a[0] >> first & 0xffff) * (a[1] >> second & 0xffff));
            carry -= (int64_t)((b[0] >> first & 0xffff) * (b[1] >> second & 0xffff));
        }
        has_remainder |= (carry & 0xffff) != 0;
        carry = (carry - (carry & 0xffff)) / 0x10000;
    }
    return carry ? COMPARE(carry, 0) : has_remainder;
}

static int compare_leaving(const void *left, const void *right, void *context)
{
    const struct ranked *a = left, *b = right;
    const struct round *round = context;
    int sign = 0;

    if (round->rule == OR)
        sign = compare_norms(round, a->terms, b->terms);
    else if (round->rule == AND)
        sign = compare_norms(round, b->terms, a->terms);
    else if (round->rule == SLRU)
        sign = compare_products((uint64_t[]){round->now - b->values[TIME], b->values[SIZE]},
                                (uint64_t[]){round->now - a->values[TIME], a->values[SIZE]});
    return sign ? sign : COMPARE(a->order, b->order);
}

static enum rule find_rule(const struct policy_config *config)
{
    static const char *const names[] = {
        [LRU] = "lru", [SLRU] = "slru", [AND] = "pnorm-and", [OR] = "pnorm-or"};

    for (enum rule rule = LRU; rule <= OR; rule++)
        if (strcmp(config->name, names[rule]) == 0)
            return rule;
    return config->pnorm_form == PNORM_AND ? AND : OR;
}

static size_t put_back(const struct model_object *objects, size_t *victims, size_t count,
                       uint64_t spare)
{
    for (size_t i = count; i-- > 0;) {
        if (objects[victims[i]].size <= spare) {
            spare -= objects[victims[i]].size;
            memmove(&victims[i], &victims[i + 1], (--count - i) * sizeof(*victims));
        }
    }
    return count;
}

bool model_knows(const char *name)
{
    static const char *const names[] = {"lru", "slru", "pnorm", "pnorm-and", "pnorm-or"};

    for (size_t i = 0; i < COUNT_OF(names); i++)
        if (strcmp(names[i], name) == 0)
            return true;
    return false;
}

size_t model_evict(const struct policy_config *config, const struct model_object *objects,
                   size_t count, uint64_t bytes, uint64_t now, size_t *victims)
{
    double weight = config->pnorm_size_weight;
    struct round round = {find_rule(config), config->pnorm_p, {1 - weight, weight}, now};
    bool is_pnorm = round.rule == AND || round.rule == OR;
    struct ranked *ranked = memory_zeroed(count, sizeof(*ranked));
    size_t cached = 0, taken = 0;
    uint64_t freed = 0;

    for (size_t i = 0; i < count; i++)
        if (objects[i].handle != POLICY_NONE)
            ranked[cached++] = (struct ranked){.index = i,
                                               .order = objects[i].order,
                                               .values = {objects[i].time, objects[i].size}};
    for (enum axis axis = TIME; is_pnorm && axis < AXES; axis++)
        rank(ranked, cached, axis, round.rule);
    qsort_r(ranked, cached, sizeof(*ranked), compare_leaving, &round);
    for (size_t i = 0; i < cached && freed < bytes; i++) {
        if (!objects[ranked[i].index].is_protected) {
            victims[taken++] = ranked[i].index;
            freed += ranked[i].values[SIZE];
        }
    }
    free(ranked);
    return is_pnorm && config->pnorm_refill ? put_back(objects, victims, taken, freed - bytes)
                                            : taken;
}
