/* Notices a reader that goes backwards, or in steps of one length, and says what it will read next.
 *
 * A touch is a stretch of reads that follow each other. A reader has a stride once its touches have
 * started the same distance apart, or each a little before the last. A few touches elsewhere, as
 * for a database's inner pages, do not end it. No I/O. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Starts zeroed. */
struct stride {
    uint64_t start, end; /* of the last touch that kept to it */
    uint64_t length;     /* of the one before */
    int64_t travelled;   /* from the first; negative for backwards */
    unsigned steps, strays;
};

struct stride_span {
    uint64_t start, end;
};

void stride_note_read(struct stride *stride, uint64_t offset, uint64_t length);

/* Whether it skips most of what lies between its touches. */
bool stride_is_sparse(const struct stride *stride);

/* The part of a file of `size` to fetch `index` places ahead, for a link on which `pipeline` bytes
 * may be on their way. False beyond what the reader has earned. */
bool stride_foresee(const struct stride *stride, uint64_t size, uint64_t pipeline, unsigned index,
                    struct stride_span *span);
