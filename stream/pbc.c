#include "stream/pbc.h"

#include "base/block.h"

/* A title's opening, and a container's index at either end, grow with its length. */
enum { LANDMARK_DIVISOR = 128 };
#define SHORTEST_OPENING (512 * KIB)
#define SHORTEST_ENDING (256 * KIB)
#define LONGEST_LANDMARK (16 * MIB)

static double priority(const void *context, const struct stream *stream, uint64_t block)
{
    const struct pbc *pbc = context;
    uint64_t start = block * BLOCK_BYTES;
    double best = 0;

    for (size_t i = stream_viewers_up_to(stream, start + BLOCK_BYTES - 1); i-- > 0;) {
        const struct viewer *viewer = stream->viewers[i];
        double distance = (double)excess(start, viewer->position);

        /* Those further back cannot do better, even at the highest rate. */
        if (distance >= (1 - best) * pbc->period * stream->top_rate)
            break;
        if (start < viewer->end)
            best = MAX(best, viewer->weight * (1 - distance / (pbc->period * viewer->rate)));
    }
    return best;
}

static bool is_landmark(const void *context, const struct stream *stream, uint64_t block)
{
    uint64_t part = MIN(stream->size / LANDMARK_DIVISOR, LONGEST_LANDMARK);

    (void)context;
    return block * BLOCK_BYTES < MAX(part, SHORTEST_OPENING) ||
           (block + 1) * BLOCK_BYTES + MAX(part, SHORTEST_ENDING) > stream->size;
}

struct priority_function pbc_function(const struct pbc *pbc)
{
    return (struct priority_function){priority, is_landmark, pbc};
}
