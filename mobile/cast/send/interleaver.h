/* The order in which a cycle's stripes are sent, slice by slice.
 *
 * 1. A stripe's slices are `depth` steps apart, and so spread evenly over the time of that many
 *    stripes. A gap in reception takes a little from each of them.
 * 2. The cycle is a ring: the slices that would follow its end are sent at its start. So each cycle
 *    has every slice once, and no stripe is spread less than the others.
 *
 * No I/O. */
#pragma once

#include "mobile/cast/wire/catalogue.h"

enum { INTERLEAVER_MOST_DEPTH = 100 };

struct interleaver {
    struct carousel_turn *turns;
    size_t count;
    unsigned depth, slices;
    unsigned delay; /* how many stripes begin while one is sent as far as the end of its data */
};

struct interleaver_step {
    uint32_t stripe;
    unsigned slice;
    int64_t turn;    /* of its disk, from the start of the cycle; -1 for the last cycle's last */
    int64_t place;   /* in the cycle; the stripes on the air are at most `depth` apart in it */
    double position; /* in cycles, of the stripe whose data is ending; it may be below 0 */
};

/* The depth is lowered where it has to be. At 1, a stripe is one slice. */
void interleaver_init(struct interleaver *interleaver, const struct catalogue *catalogue,
                      unsigned depth, double overhead);
void interleaver_clear(struct interleaver *interleaver);

/* False once `number` is past the end of the cycle. */
bool interleaver_step(const struct interleaver *interleaver, uint64_t number,
                      struct interleaver_step *step);
