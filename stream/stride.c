#include "stream/stride.h"

#include "base/block.h"
#include "base/numbers.h"

#include <stdlib.h>

enum { FEWEST_STEPS = 3, MOST_STRAYS = 4, MOST_TOUCHES_AHEAD = 64, FEWEST_SPANS = 4 };

/* The kernel reads whole pages, so equal steps reach us only nearly equal. */
#define STEP_SLACK (8 * KIB)

/* Steps back of up to this length need not be equal. */
#define SHORT_STEP (256 * KIB)

static int64_t mean_step(const struct stride *stride)
{
    return stride->steps ? stride->travelled / (int64_t)stride->steps : 0;
}

static bool is_short_step_back(int64_t step)
{
    return step < 0 && step >= -(int64_t)SHORT_STEP;
}

static bool keeps_to(const struct stride *stride, int64_t step)
{
    int64_t usual = mean_step(stride);

    return usual && ((is_short_step_back(step) && is_short_step_back(usual)) ||
                     ((step < 0) == (usual < 0) && llabs(step - usual) <= (int64_t)STEP_SLACK));
}

void stride_note_read(struct stride *stride, uint64_t offset, uint64_t length)
{
    int64_t step = (int64_t)offset - (int64_t)stride->start;

    if (offset >= stride->start && offset <= stride->end) {
        stride->end = MAX(stride->end, offset + length);
        /* The touch has become a run. */
        if (stride->end - stride->start > 2 * stride->length + SHORT_STEP)
            *stride = (struct stride){stride->start, .end = stride->end};
        return;
    }
    if (!keeps_to(stride, step)) {
        if (stride->steps >= FEWEST_STEPS && stride->strays++ < MOST_STRAYS)
            return;
        stride->steps = 0;
        stride->travelled = 0;
    }
    *stride = (struct stride){offset, offset + length, stride->end - stride->start,
                              stride->travelled + step, .steps = stride->steps + 1};
}

bool stride_is_sparse(const struct stride *stride)
{
    return (uint64_t)llabs(mean_step(stride)) > MAX(stride->length, BLOCK_BYTES) + BLOCK_BYTES / 2;
}

/* A reader that leaves nothing out gets twice as much as it has come, in spans that start at round
 * numbers so that they are asked for whole. */
static bool foresee_dense(const struct stride *stride, uint64_t size, uint64_t pipeline,
                          unsigned index, struct stride_span *span)
{
    uint64_t window = MIN(2 * (uint64_t)llabs(stride->travelled), pipeline), length = BLOCK_BYTES;

    while (2 * length * FEWEST_SPANS <= window)
        length *= 2;
    uint64_t here = stride->start / length;

    if (index * length > window || (stride->travelled < 0 && index > here))
        return false;
    uint64_t start = (stride->travelled < 0 ? here - index : here + index) * length;

    *span = stride->travelled < 0
                ? (struct stride_span){start, MIN(start + length, stride->end)}
                : (struct stride_span){MAX(start, stride->start), MIN(start + length, size)};
    return span->start < span->end;
}

/* A touch of one page earns nearly one more ahead. Larger ones earn far less, since a wrong guess
 * then costs more and the round trip matters less. */
static bool foresee_sparse(const struct stride *stride, uint64_t size, uint64_t pipeline,
                           unsigned index, struct stride_span *span)
{
    uint64_t cost = stride->length + BLOCK_BYTES;
    double cheapness = (double)BLOCK_BYTES / (double)cost;
    uint64_t earned = (uint64_t)(1 + stride->steps * cheapness * cheapness);
    int64_t start = (int64_t)stride->start + mean_step(stride) * (index + 1);

    if (index >= MIN(MIN(earned, pipeline / cost), MOST_TOUCHES_AHEAD) || start < 0 ||
        (uint64_t)start >= size)
        return false;
    *span = (struct stride_span){(uint64_t)start, MIN((uint64_t)start + stride->length, size)};
    return true;
}

bool stride_foresee(const struct stride *stride, uint64_t size, uint64_t pipeline, unsigned index,
                    struct stride_span *span)
{
    return stride->steps >= FEWEST_STEPS &&
           (stride_is_sparse(stride) ? foresee_sparse : foresee_dense)(stride, size, pipeline,
                                                                       index, span);
}
