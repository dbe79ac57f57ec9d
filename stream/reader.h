/* What one open file's reads reveal: where the reader is, how fast it goes, what it is doing, and
 * so how far to read ahead.
 *
 * A run is a stretch of reads with no seek between them. Playback is told from a copy by the time
 * a reader takes for itself between reads: a copy always waits for us, a player for its clock.
 *
 * Times are seconds on any steady clock. No I/O. The caller locks. */
#pragma once

#include "stream/stride.h"

#include <stdbool.h>
#include <stdint.h>

enum reader_mode { READER_PROBING, READER_BULK, READER_PLAYING, READER_PAUSED };

enum { READER_SAMPLES = 16 };

struct reader_run {
    uint64_t start, position; /* position is the end of the furthest read */
    uint64_t bytes;
    uint64_t burst_end; /* what its first request covers */
    double started_at;
    bool after_seek;
};

struct reader_sample {
    double time, own_time;
    uint64_t bytes;
};

struct reader {
    uint64_t end; /* of the file, or of a declared range */
    uint64_t size;
    struct reader_run run;
    struct reader_run former; /* badly interleaved media is read at two places in turn */
    struct stride stride;
    uint64_t seeks;
    uint64_t last_offset, last_length;

    unsigned pending;  /* reads not yet answered */
    double idle_since; /* when the last was */
    double usual_gap;  /* the longest recent time between reads */
    struct reader_sample total, samples[READER_SAMPLES];
    unsigned sample_count;

    enum reader_mode mode; /* at the last read; see reader_mode() */
    double rate;           /* bytes a second; 0 until known */
    bool declared;
    bool has_played; /* a player that the link starves cannot be told from a copy */

    /* The caller's to set. */
    bool paged;   /* the reads come through the kernel's page cache */
    double scale; /* see bandwidth_scale() */
};

/* How much of a file of `size` to ask for when it is opened. */
uint64_t reader_opening_bytes(uint64_t size);

void reader_init(struct reader *reader, uint64_t size, double now);

/* Every begin is matched by an end when the read is answered. */
void reader_begin(struct reader *reader, uint64_t offset, uint64_t length, double now);
void reader_end(struct reader *reader, double now);

/* The reader says that it will play from `offset` to `end` at `rate` bytes a second. */
void reader_declare(struct reader *reader, uint64_t offset, uint64_t end, double rate, double now);

/* The file is being fetched for its own sake, and is whole up to `position`. */
void reader_fill(struct reader *reader, uint64_t position, double now);

enum reader_mode reader_mode(const struct reader *reader, double now);
const char *reader_mode_name(enum reader_mode mode);

/* Whether the reader has just arrived somewhere, and waits for its first small request. */
bool reader_is_starting(const struct reader *reader);

/* How many bytes past its position the reader should have. `pipeline` is what keeps the link
 * busy, which is all that a copy needs; a player gets up to `buffer_seconds`. */
uint64_t reader_window(const struct reader *reader, uint64_t pipeline, double buffer_seconds,
                       double now);

/* Whether it has read more than a scanner of headers and indexes would. */
bool reader_is_steady(const struct reader *reader);

/* Whether it has read on to the end of the file, or is playing and will be there soon. */
bool reader_nears_end(const struct reader *reader);
