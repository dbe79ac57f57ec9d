/* Random draws for workloads. */
#pragma once

#include "base/random.h"

#include <stddef.h>

/* A choice among `count` items by weight, drawn in constant time. */
struct choice;

/* The weights are not negative, and not all 0. */
struct choice *choice_create(const double *weights, size_t count);

/* Item i has weight 1 / (i + 1)^exponent. */
struct choice *choice_zipf(size_t count, double exponent);

void choice_destroy(struct choice *choice);
size_t choice_draw(const struct choice *choice, struct random *random);
double choice_probability(const struct choice *choice, size_t item);

double draw_exponential(struct random *random, double mean);
double draw_normal(struct random *random, double mean, double deviation);
