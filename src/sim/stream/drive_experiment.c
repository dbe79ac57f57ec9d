/* larderfs sim stream --drive FILE: a player's buffer on a recorded link. */
#include "base/memory.h"
#include "base/numbers.h"
#include "sim/experiment.h"
#include "sim/stream/drive.h"

#include <errno.h>

enum { BUFFER, DRIVE, FILM_SHARE, ROUND_TRIP };
enum { STALLED, STALLS, START_UP, MOST_BUFFERED, UNPLAYED };

static const char *buffer_at(size_t index)
{
    static const char *const names[] = {
        [DRIVE_ADAPTIVE] = "adaptive", [DRIVE_FIXED] = "fixed", [DRIVE_ENDLESS] = "endless", NULL};

    return names[index];
}

static const struct parameter PARAMETERS[] = {
    [BUFFER] = {"buffer", PARAMETER_NAME, "adaptive,fixed,endless", 0, 0, "how far to read ahead",
                buffer_at, true},
    [DRIVE] = {"drive", PARAMETER_TEXT, "", 0, 0, "the link, as a file in Mahimahi's format", NULL,
               false},
    [FILM_SHARE] = {"film-share", PARAMETER_NUMBER, "0.8", 1e-3, 10,
                    "the film's rate, as a share of the link's mean", NULL, false},
    [ROUND_TRIP] = {"round-trip", PARAMETER_NUMBER, "0.04", 0, 60, "the link's, in seconds", NULL,
                    false},
};

static const struct measure MEASURES[] = {
    [STALLED] = {"stalled_s", NULL, 1, false},
    [STALLS] = {"stalls", NULL, 0, false},
    [START_UP] = {"start_up_s", NULL, 2, false},
    [MOST_BUFFERED] = {"most_buffered_s", NULL, 1, false},
    [UNPLAYED] = {"unplayed_bytes", NULL, 0, false},
};

static const char *const TIMELINE[] = {"fetched (Mbit/s)", "buffer (s)", "stalled so far (s)",
                                       NULL};

static int check(const struct value *values, struct error *error)
{
    return *values[DRIVE].text ? 0 : error_set(error, -EINVAL, "--drive: needs a file");
}

static void release(void *shared)
{
    recording_clear(shared);
    free(shared);
}

static int prepare(const char *operand, const struct value_list *lists, void **shared,
                   struct error *error)
{
    struct recording *recording = memory_new(struct recording);
    int result = recording_load(recording, lists[DRIVE].values[0].text, error);

    (void)operand;
    if (result < 0)
        free(recording);
    else
        *shared = recording;
    return result;
}

static int run(struct trial *trial, struct error *error)
{
    const struct value *values = trial->values;
    struct drive_config config = {trial->shared, (enum drive_buffer)values[BUFFER].number,
                                  values[FILM_SHARE].number * recording_mean_rate(trial->shared),
                                  values[ROUND_TRIP].number};
    struct drive_result result = drive_run(&config, trial->timeline);

    (void)error;
    trial->results[STALLED] = result.stalled;
    trial->results[STALLS] = result.stalls;
    trial->results[START_UP] = result.start_up;
    trial->results[MOST_BUFFERED] = result.most_buffered;
    trial->results[UNPLAYED] = (double)result.ahead_at_end;
    return 0;
}

const struct experiment drive_experiment = {
    .name = "stream",
    .summary = "With --drive, one player on a recorded link, and these flags instead",
    .selector = "--drive",
    .parameters = PARAMETERS,
    .parameter_count = COUNT_OF(PARAMETERS),
    .measures = MEASURES,
    .measure_count = COUNT_OF(MEASURES),
    .timeline = TIMELINE,
    .check = check,
    .prepare = prepare,
    .release = release,
    .run = run,
};
