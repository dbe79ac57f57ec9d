/* How long the rest of the programme will take to come, if the loss stays as it is. */
#include "mobile/cast/receive/state.h"
#include "mobile/cast/wire/fec.h"

#include <math.h>

/* What headers, seals and the catalogue add to the symbols, at a usual MTU. */
static const double PACKING = 1.11;

/* Shares of a stripe: the spread of the loss between stripes, which the unluckiest must make up
 * for; and so little that no symbol is likely to be missing. */
static const double BAD_LUCK = 0.15, NOTHING = 1e-4;

enum { MOST_TURNS = 1000 };

/* The catalogue does not give the sender's overhead, but its cycle is the longer for it. */
static double overhead_of(const struct catalogue *catalogue)
{
    double bytes = 0;

    for (unsigned disk = 0; disk < CATALOGUE_DISKS; disk++)
        bytes += (double)catalogue->disks[disk].bytes * (1 << disk);
    double sent = (double)catalogue->rate * (double)catalogue->cycle_microseconds / 1e6;

    return fec_is_available() ? fmax(sent / fmax(bytes * PACKING, 1) - 1, 0) : 0;
}

/* Each turn brings the same data symbols again, and other repair symbols. */
static unsigned turns_needed(double missing, double loss, double overhead)
{
    unsigned turns = 1;

    for (missing *= loss; turns < MOST_TURNS && missing > NOTHING; turns++) {
        if (turns * overhead * (1 - loss) >= missing + BAD_LUCK * sqrt(missing))
            break;
        missing *= loss;
    }
    return turns;
}

static double missing_share(const struct receiver *receiver, uint32_t number)
{
    const struct held_stripe *held = assembler_find(receiver->assembler, number);
    double in_memory = held ? (double)held->count / held->shape.data_symbols : 0;
    double on_disk = (double)unfinished_length(receiver, number) /
                     receiver->state->catalogue.stripes[number].length;

    return fmax(1 - fmax(in_memory, on_disk), 0);
}

static bool fits(const struct receiver *receiver)
{
    const struct catalogue_state *state = receiver->state;
    uint64_t bytes = 0;

    for (uint32_t entry = 0; entry < state->model.count; entry++) {
        const struct object *object = catalogue_state_object(receiver, entry);

        bytes += object && object->summary.pinned ? 0 : state->model_items[entry].size;
    }
    return bytes <= eviction_capacity(receiver->engine->cache);
}

double forecast_seconds_left(const struct receiver *receiver, double loss)
{
    const struct catalogue_state *state = receiver->state;

    if (!state || !state->compared)
        return NAN;
    const struct catalogue *catalogue = &state->catalogue;
    bool comes = timetable_is_live(receiver) && loss < 1 && fits(receiver);
    double overhead = overhead_of(catalogue), left = 0;

    for (uint32_t number = 0; number < catalogue->stripe_count; number++) {
        const struct catalogue_stripe *layout = &catalogue->stripes[number];

        if (!ingest_lacks(receiver, number))
            continue;
        if (!comes)
            return NAN;
        unsigned turns = turns_needed(missing_share(receiver, number), loss, overhead);

        left = fmax(left, timetable_due(state, layout->entry, layout->block) +
                              (turns - 1) * catalogue_period(catalogue, layout->entry));
    }
    return left;
}
