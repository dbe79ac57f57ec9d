/* An experiment: named parameters in, named measures out.
 *
 * The harness does the rest. It turns each parameter into a flag that takes a list, runs every
 * combination as many times as asked on all cores, and prints and plots the means. */
#pragma once

#include "base/buffer.h"
#include "base/error.h"

#include <stdatomic.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { EXPERIMENT_MAX_PARAMETERS = 32, EXPERIMENT_MAX_MEASURES = 16 };

enum parameter_kind {
    PARAMETER_NAME,   /* one of `choice`; the value's number is its index */
    PARAMETER_COUNT,  /* a whole number */
    PARAMETER_NUMBER, /* "inf" too, if `high` is infinite */
    PARAMETER_SIZE,   /* bytes, with K, M, G or T */
    PARAMETER_ROOM,   /* a size, or a percentage of something that the experiment knows */
    PARAMETER_RATE,   /* bytes a second, written as a size or like 50mbit */
    PARAMETER_TEXT,   /* taken as it is, commas and all, so never swept */
};

struct parameter {
    const char *flag; /* without the dashes; its column has underscores for hyphens */
    enum parameter_kind kind;
    const char *standard; /* the default, as it would be typed; may be a list */
    double low, high;
    const char *help;
    const char *(*choice)(size_t index); /* the names, then NULL */
    bool prominent;                      /* in a table even when it is not swept */
};

struct value {
    double number;
    bool percent;
    char *text; /* as typed */
};

struct measure {
    const char *column;
    const char *label; /* of a plot's axis; NULL leaves the measure out of plots */
    int decimals;      /* in a table; with 0, CSV and JSON have whole numbers where they can */
    /* It is the resolved value of the PARAMETER_ROOM, and stands for it in plots. */
    bool resolves_room;
};

/* Every value that the sweep gives one parameter. */
struct value_list {
    struct value *values;
    size_t count;
};

/* One run of one combination. Trials run at the same time, on different threads. */
struct trial {
    const struct value *values;              /* in the order of the parameters */
    uint64_t seed;                           /* the same for every combination of one repeat */
    const void *shared;                      /* from `prepare` */
    double results[EXPERIMENT_MAX_MEASURES]; /* to fill in; NAN where there is none */
    struct buffer
        *timeline; /* to fill in, unless NULL: lines of a time and a number for each label */
    atomic_uint progress;
};

struct experiment {
    const char *name;
    const char *summary; /* one line */
    const char *operand; /* such as "FILE" if it takes one, which is optional; otherwise NULL */
    /* May be NULL. Another experiment of the same name, which runs if its `selector` flag is given.
     */
    const struct experiment *variant;
    const char *selector;

    const struct parameter *parameters;
    size_t parameter_count;
    const struct measure *measures;
    size_t measure_count;

    /* May be NULL. The labels of what is plotted against time, in place of the measures; then NULL.
     */
    const char *const *timeline;

    /* May be NULL. Refuses a combination that makes no sense, before any trial runs. */
    int (*check)(const struct value *values, struct error *error);

    /* May be NULL. Refuses flags that need an operand, or cannot go with one. */
    int (*check_operand)(const char *operand, const struct value_list *lists, struct error *error);

    /* May be NULL, with `release`. Once, before the trials; `operand` is NULL if none was given. */
    int (*prepare)(const char *operand, const struct value_list *lists, void **shared,
                   struct error *error);
    void (*release)(void *shared);

    /* Its results depend on nothing but the values, the seed and what is shared. */
    int (*run)(struct trial *trial, struct error *error);
};

/* Moves the progress bar. Cheap, but call it per thousands of steps. */
static inline void trial_progress(struct trial *trial, double fraction)
{
    atomic_store_explicit(&trial->progress, (unsigned)(fraction * 1000), memory_order_relaxed);
}

extern const struct experiment trace_experiment, stream_experiment, drive_experiment,
    push_experiment, coop_experiment, adhoc_experiment;
