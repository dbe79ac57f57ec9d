/* Runs a sweep's trials on several threads, and sums them up. */
#include "base/clock.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/progress.h"
#include "base/thread.h"
#include "sim/sweep.h"

#include <math.h>
#include <string.h>

struct runner {
    const struct sweep *sweep;
    void *shared;
    size_t total;
    atomic_size_t next, finished;
    double *results; /* by combination, repeat and measure */
    atomic_int failure;
    struct error error; /* written by whoever set `failure` */
};

struct lane {
    struct runner *runner;
    pthread_t thread;
    struct trial trial;
};

/* Student's t at 97.5%. */
static double critical_t(size_t freedom)
{
    static const double table[] = {12.706, 4.303, 3.182, 2.776, 2.571,
                                   2.447,  2.365, 2.306, 2.262, 2.228};
    double n = (double)freedom;

    /* Beyond the table, the first terms of the Cornish-Fisher expansion are good to 0.001. */
    return freedom <= COUNT_OF(table) ? table[freedom - 1]
                                      : 1.95996 + (2.37227 + (2.8225 + 2.556 / n) / n) / n;
}

struct estimate estimate_of(const double *samples, size_t count, size_t stride)
{
    double mean = 0, squares = 0;
    size_t known = 0;

    for (size_t i = 0; i < count; i++) {
        double sample = samples[i * stride], step = sample - mean;

        if (!isfinite(sample))
            continue;
        mean += step / (double)++known;
        squares += step * (sample - mean);
    }
    if (known < 2)
        return (struct estimate){known ? mean : NAN, NAN};
    return (struct estimate){mean, critical_t(known - 1) *
                                       sqrt(squares / (double)(known - 1) / (double)known)};
}

static void *run_lane(void *argument)
{
    struct lane *lane = argument;
    struct runner *runner = lane->runner;
    const struct sweep *sweep = runner->sweep;
    size_t measures = sweep->experiment->measure_count;
    struct value values[EXPERIMENT_MAX_PARAMETERS];
    struct error error;

    for (size_t number; !runner->failure && (number = runner->next++) < runner->total;) {
        sweep_values(sweep, number / sweep->repeats, values);
        lane->trial.values = values;
        lane->trial.seed = sweep->seed + number % sweep->repeats;
        lane->trial.shared = runner->shared;
        lane->trial.timeline = sweep->timelines && number % sweep->repeats == 0
                                   ? &sweep->timelines[number / sweep->repeats]
                                   : NULL;
        for (size_t i = 0; i < measures; i++)
            lane->trial.results[i] = NAN;

        int result = sweep->experiment->run(&lane->trial, &error), none = 0;
        if (result < 0 && atomic_compare_exchange_strong(&runner->failure, &none, result))
            runner->error = error;
        memcpy(runner->results + number * measures, lane->trial.results, measures * sizeof(double));
        lane->trial.progress = 0;
        runner->finished++;
    }
    lane->trial.values = NULL;
    return NULL;
}

static void join_showing_progress(struct runner *runner, struct lane *lanes, size_t count)
{
    struct progress progress;

    progress_start(&progress);
    for (size_t joined = 0; joined < count;) {
        int64_t due_ms = clock_wall_ms() + PROGRESS_PERIOD_MS;
        struct timespec due = {due_ms / 1000, due_ms % 1000 * 1000000};
        double done = (double)runner->finished;

        for (size_t i = 0; i < count; i++)
            done += lanes[i].trial.progress / 1000.0;
        progress_show(&progress, done / (double)runner->total, "%zu of %zu runs",
                      (size_t)runner->finished, runner->total);
        joined += pthread_timedjoin_np(lanes[joined].thread, NULL, &due) == 0;
    }
    progress_end(&progress);
}

static void run_trials(struct runner *runner)
{
    size_t wanted = (size_t)MIN(runner->sweep->jobs, runner->total), started = 0;
    struct lane *lanes = memory_zeroed(wanted, sizeof(*lanes));

    for (; started < wanted; started++) {
        lanes[started].runner = runner;
        if (thread_start(&lanes[started].thread, "larderfs-sim", run_lane, &lanes[started]) < 0)
            break;
    }
    if (started)
        join_showing_progress(runner, lanes, started);
    else
        run_lane(&(struct lane){.runner = runner});
    free(lanes);
}

int sweep_run(struct sweep *sweep, struct error *error)
{
    const struct experiment *experiment = sweep->experiment;
    size_t measures = experiment->measure_count, combinations = sweep_combinations(sweep);
    struct runner runner = {.sweep = sweep, .total = combinations * sweep->repeats};
    int result = experiment->prepare
                     ? experiment->prepare(sweep->operand, sweep->lists, &runner.shared, error)
                     : 0;

    if (result < 0)
        return result;
    runner.results = memory_zeroed(runner.total * measures, sizeof(double));
    run_trials(&runner);
    if (experiment->release)
        experiment->release(runner.shared);
    sweep->estimates = memory_zeroed(combinations * measures, sizeof(struct estimate));
    for (size_t combination = 0; combination < combinations; combination++)
        for (size_t i = 0; i < measures; i++)
            sweep->estimates[combination * measures + i] =
                estimate_of(runner.results + combination * sweep->repeats * measures + i,
                            sweep->repeats, measures);
    free(runner.results);
    if (runner.failure)
        *error = runner.error;
    return runner.failure;
}
