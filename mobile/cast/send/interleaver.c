#include "mobile/cast/send/interleaver.h"

#include "base/memory.h"
#include "mobile/cast/send/carousel.h"
#include "mobile/cast/send/transmitter.h"

struct carousel_turn {
    uint32_t stripe;
    uint8_t disk, turn;
    double position;
};

void interleaver_init(struct interleaver *interleaver, const struct catalogue *catalogue,
                      unsigned depth, double overhead)
{
    struct carousel_cursor cursor = {0};
    struct carousel_turn next = {0};
    size_t capacity = 0;

    *interleaver = (struct interleaver){0};
    while (carousel_next(catalogue, &cursor, &next.stripe, &next.position)) {
        next.disk = catalogue->files[catalogue->stripes[next.stripe].entry].disk;
        next.turn =
            (uint8_t)((cursor.sent[next.disk] - 1) / catalogue->disks[next.disk].stripe_count);
        interleaver->turns =
            memory_grow(interleaver->turns, &capacity, interleaver->count + 1, sizeof(next));
        interleaver->turns[interleaver->count++] = next;
    }
    /* A receiver tells one turn of a stripe from the next by the pause between them. */
    depth = (unsigned)MAX(MIN(depth, interleaver->count / 2), 1);
    /* With a common factor, two slices would fall on one step. */
    interleaver->depth = depth - (depth % TRANSMITTER_SLICES == 0);
    interleaver->slices = depth > 1 ? TRANSMITTER_SLICES : 1;
    interleaver->delay = (unsigned)((interleaver->depth - 1) / (1 + overhead));
}

void interleaver_clear(struct interleaver *interleaver)
{
    free(interleaver->turns);
    *interleaver = (struct interleaver){0};
}

static const struct carousel_turn *turn_at(const struct interleaver *interleaver, int64_t place)
{
    return &interleaver->turns[place < 0 ? place + (int64_t)interleaver->count : place];
}

/* Slice s of the stripe at place p is step p * slices + s * depth. */
bool interleaver_step(const struct interleaver *interleaver, uint64_t number,
                      struct interleaver_step *step)
{
    int64_t slices = interleaver->slices, start = (int64_t)number;
    int64_t ending = start / slices - interleaver->delay;

    if (number / interleaver->slices >= interleaver->count)
        return false;
    for (step->slice = 0; start % slices != 0; step->slice++)
        start -= interleaver->depth;
    step->place = start / slices;
    const struct carousel_turn *turn = turn_at(interleaver, step->place);

    step->stripe = turn->stripe;
    step->turn = turn->turn - (step->place < 0 ? 1 << turn->disk : 0);
    step->position = turn_at(interleaver, ending)->position - (ending < 0);
    return true;
}
