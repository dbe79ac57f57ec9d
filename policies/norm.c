#include "policies/norm.h"

#include "base/numbers.h"

#include <assert.h>
#include <math.h>

/* A slope's error grows with p, and beyond this the score is too sharp to need slopes. */
#define LARGEST_SMOOTH_P 64

struct norm norm_make(enum pnorm_form form, double p, double size_weight)
{
    assert(p >= 1 && size_weight >= 0 && size_weight <= 1);

    /* With one rank weighted, p has no effect. With p = 1, the form has none. */
    if (size_weight == 0 || size_weight == 1)
        p = 1;
    if (p == 1)
        form = PNORM_OR;

    bool is_exact = p == 1 && fmod(size_weight, 0x1p-16) == 0;

    return (struct norm){
        .form = form,
        .p = p,
        .time_weight = 1 - size_weight,
        .size_weight = size_weight,
        .has_slopes = form == PNORM_OR && p <= LARGEST_SMOOTH_P,
        .rounding = is_exact ? 0 : 1e-12,
    };
}

int32_t norm_first_rank(const struct norm *norm, uint32_t count)
{
    return norm->form == PNORM_AND ? 1 - (int32_t)count : 1;
}

/* Dividing by the larger term keeps any p from overflowing. The smaller term may then vanish,
 * and at last so do the weights, so `detail` orders by the larger's weight and then the smaller. */
static struct score scaled_length(const struct norm *norm, double x, double y)
{
    if (x == y)
        return (struct score){.value = x, .detail = 0x1p40 + x};

    double larger = MAX(x, y), smaller = MIN(x, y);
    double larger_weight = x > y ? norm->time_weight : norm->size_weight;
    double smaller_weight = x > y ? norm->size_weight : norm->time_weight;
    double sum = larger_weight + smaller_weight * pow(smaller / larger, norm->p);

    return (struct score){.value = larger * pow(sum, 1 / norm->p),
                          .detail = larger_weight * 0x1p40 + smaller};
}

/* Small whole powers are summed as they are: that is faster, and keeps true ties tied. */
static inline struct score length(const struct norm *norm, double x, double y)
{
    double a = norm->time_weight, b = norm->size_weight;

    if (norm->p == 2)
        return (struct score){.value = sqrt(a * (x * x) + b * (y * y))};
    if (norm->p == 1)
        return (struct score){.value = a * x + b * y};
    if (norm->p == 3)
        return (struct score){.value = cbrt(a * (x * x * x) + b * (y * y * y))};
    if (isinf(norm->p))
        return (struct score){.value = MAX(x, y)};
    return scaled_length(norm, x, y);
}

struct score norm_score(const struct norm *norm, int32_t time_rank, int32_t size_rank,
                        uint32_t slot)
{
    double sign = norm->form == PNORM_AND ? -1 : 1;
    struct score score = length(norm, sign * time_rank, sign * size_rank);

    return (struct score){sign * score.value, sign * score.detail, slot};
}

static double power(double base, double exponent)
{
    return exponent == 1 ? base : pow(base, exponent);
}

struct slopes norm_slopes(const struct norm *norm, int32_t time_rank, int32_t size_rank)
{
    if (norm->p == 1)
        return (struct slopes){norm->time_weight, norm->size_weight};

    double value = length(norm, time_rank, size_rank).value;

    return (struct slopes){norm->time_weight * power(time_rank / value, norm->p - 1),
                           norm->size_weight * power(size_rank / value, norm->p - 1)};
}
