#include "stream/reader.h"

#include "base/numbers.h"

#include <math.h>

/* A file up to SMALL_FILE is fetched whole; of a larger one, only what a scanner looks at. */
#define SMALL_FILE (256 * KIB)
#define OPENING_BURST (128 * KIB)
/* After a seek, enough for a decoder to show a picture within one round trip. */
#define SEEK_BURST (256 * KIB)
#define SMALL_READ (16 * KIB)
#define LARGE_READ (128 * KIB)
/* The page cache reads this much at a time, and up to two such ahead of the program. It may hold
 * back the end of the program's read for all of the first. */
#define KERNEL_WINDOW (128 * KIB)

/* A run this long is no probe. */
#define STEADY_RUN MIB
/* Demuxers hop between tracks, and the kernel's read-ahead arrives out of order. */
#define NEAR_HOP (256 * KIB)
#define FAR_HOP (2 * MIB)

static const double SAMPLE_SECONDS = 0.5;
static const double SETTLING_SECONDS = 0.25;
static const double SHORTEST_PAUSE = 3, LONGEST_USUAL_GAP = 20;
static const double PLAYER_OWN_SHARE = 0.15; /* of the time, spent between reads */
static const double FASTEST_PLAYER = 100e6;  /* bytes a second of that time */
static const double DECLARED_START_SECONDS = 2, ENDING_SECONDS = 30;

/* A window is at most this many times what has been played. */
enum { MOST_AHEAD_OF_PLAYED = 4 };

uint64_t reader_opening_bytes(uint64_t size)
{
    return size <= SMALL_FILE ? size : OPENING_BURST;
}

void reader_init(struct reader *reader, uint64_t size, double now)
{
    *reader = (struct reader){.size = size, .end = size, .idle_since = now, .scale = 1};
    reader->run = (struct reader_run){.burst_end = reader_opening_bytes(size), .started_at = now};
}

static bool continues(const struct reader_run *run, uint64_t offset)
{
    uint64_t hop = MIN(MAX(run->bytes / 2, NEAR_HOP), FAR_HOP);

    if (offset > run->position)
        return offset - run->position <= (run->bytes ? hop : 0) || offset < run->burst_end;
    return offset >= run->start && run->position - offset <= hop;
}

bool reader_is_steady(const struct reader *reader)
{
    return reader->total.bytes >= STEADY_RUN;
}

static void seek(struct reader *reader, uint64_t offset, uint64_t length, double now)
{
    const struct reader_run *last = &reader->run;
    /* What followed the last seek is the best guess at what follows this one, unless the end of
     * the file cut that short, as it does a player's look at the index. */
    bool cut_short = last->position >= reader->size && reader_is_steady(reader);
    /* For a touch of a mapping the kernel reads one window round it, which is no run. */
    uint64_t least_run = reader->paged ? KERNEL_WINDOW + 1 : SEEK_BURST / 2;
    bool reads_on =
        last->after_seek && !cut_short ? last->bytes >= least_run : length >= SMALL_READ;
    uint64_t burst = (uint64_t)(SEEK_BURST * (reader_is_steady(reader) ? reader->scale : 1));

    reader->former = reader->run;
    reader->run = (struct reader_run){
        .start = offset,
        .position = offset,
        .burst_end = offset + MAX(length, reads_on ? burst : 0) +
                     (reads_on && reader->paged && length >= KERNEL_WINDOW ? KERNEL_WINDOW : 0),
        .started_at = now,
        .after_seek = true,
    };
    reader->seeks++;
}

static double pause_threshold(const struct reader *reader)
{
    return fmax(SHORTEST_PAUSE, 2 * reader->usual_gap);
}

/* A pause is cut out of the record, so that it does not pass for a slower rate. */
static void note_gap(struct reader *reader, double now)
{
    double gap = now - reader->idle_since;

    if (gap > pause_threshold(reader)) {
        for (unsigned i = 0; i < MIN(reader->sample_count, READER_SAMPLES); i++)
            reader->samples[i].time += gap;
    } else if (reader->sample_count) {
        reader->total.own_time += gap;
    }
    /* A player that fills its buffer in bursts is taken for paused only the first time. */
    double faded = reader->usual_gap * exp(-gap / LONGEST_USUAL_GAP);
    reader->usual_gap = gap > LONGEST_USUAL_GAP ? faded : fmax(gap, faded);
}

static void take_sample(struct reader *reader, double now)
{
    unsigned count = reader->sample_count;

    reader->total.time = now;
    if (!count || now - reader->samples[(count - 1) % READER_SAMPLES].time >= SAMPLE_SECONDS)
        reader->samples[reader->sample_count++ % READER_SAMPLES] = reader->total;
}

static void classify(struct reader *reader, double now)
{
    unsigned count = reader->sample_count;
    const struct reader_sample *oldest =
        &reader->samples[count < READER_SAMPLES ? 0 : count % READER_SAMPLES];
    double elapsed = now - oldest->time;
    double own_time = reader->total.own_time - oldest->own_time;
    double bytes = (double)(reader->total.bytes - oldest->bytes);
    bool paced = own_time > PLAYER_OWN_SHARE * elapsed && bytes < FASTEST_PLAYER * own_time;
    bool settled =
        now - reader->run.started_at >= SETTLING_SECONDS && reader->run.bytes >= OPENING_BURST;

    if (elapsed >= SETTLING_SECONDS)
        reader->rate = bytes / elapsed;
    if (paced && (settled || reader->mode == READER_PLAYING))
        reader->mode = READER_PLAYING;
    else
        reader->mode = reader->run.bytes >= STEADY_RUN ? READER_BULK : READER_PROBING;
    reader->has_played |= reader->mode == READER_PLAYING;
}

void reader_begin(struct reader *reader, uint64_t offset, uint64_t length, double now)
{
    if (reader->pending++ == 0)
        note_gap(reader, now);
    if (!continues(&reader->run, offset) && reader->former.bytes &&
        continues(&reader->former, offset)) {
        struct reader_run other = reader->former;

        reader->former = reader->run;
        reader->run = other;
    } else if (!continues(&reader->run, offset)) {
        seek(reader, offset, length, now);
    }
    stride_note_read(&reader->stride, offset, length);
    if (!reader->run.bytes)
        reader->run.started_at = now;
    take_sample(reader, now);
    reader->run.bytes += length;
    reader->run.position = MAX(reader->run.position, offset + length);
    reader->last_offset = offset;
    reader->last_length = length;
    if (!reader->declared)
        classify(reader, now);
    reader->total.bytes += length;
}

void reader_end(struct reader *reader, double now)
{
    if (--reader->pending == 0)
        reader->idle_since = now;
}

void reader_declare(struct reader *reader, uint64_t offset, uint64_t end, double rate, double now)
{
    seek(reader, offset, 0, now);
    reader->last_offset = offset;
    reader->last_length = 0;
    reader->end = MIN(end, reader->size);
    reader->rate = rate;
    reader->mode = READER_PLAYING;
    reader->declared = reader->has_played = true;
    if (!reader->pending)
        reader->idle_since = now;
}

void reader_fill(struct reader *reader, uint64_t position, double now)
{
    reader->run = (struct reader_run){.position = position, .bytes = reader->size + STEADY_RUN};
    reader->last_offset = reader->total.bytes = position;
    reader->mode = READER_BULK;
    reader->idle_since = now;
}

enum reader_mode reader_mode(const struct reader *reader, double now)
{
    bool idle = !reader->pending && now - reader->idle_since > pause_threshold(reader);

    return idle ? READER_PAUSED : reader->mode;
}

const char *reader_mode_name(enum reader_mode mode)
{
    static const char *const names[] = {"probing", "bulk", "playing", "paused"};

    return names[mode];
}

bool reader_is_starting(const struct reader *reader)
{
    return reader->run.position <=
           reader->run.burst_end +
               (reader->paged && reader->run.after_seek ? 2 * KERNEL_WINDOW : 0);
}

static uint64_t copying_window(const struct reader *reader, uint64_t pipeline)
{
    const struct reader_run *run = &reader->run;
    bool eager = run->bytes >= STEADY_RUN || reader->last_length >= LARGE_READ;
    double growth = (eager ? 2 : 0.5) * (run->bytes >= SEEK_BURST ? reader->scale : 1);

    return reader_is_starting(reader) ? 0 : MIN((uint64_t)(growth * (double)run->bytes), pipeline);
}

static uint64_t playing_window(const struct reader *reader, double buffer_seconds, double now)
{
    const struct reader_run *run = &reader->run;
    /* The last of the run may be the kernel's read-ahead, and not played yet. */
    uint64_t earned =
        MAX(2 * run->bytes, MOST_AHEAD_OF_PLAYED * excess(run->bytes, 2 * KERNEL_WINDOW));

    /* Read-ahead would share the link with the read that the viewer is waiting for. */
    if (reader_is_starting(reader) && now - run->started_at < SETTLING_SECONDS && run->bytes)
        return 0;
    if (reader->declared)
        earned = MAX(earned, (uint64_t)(reader->rate * DECLARED_START_SECONDS));
    return MIN(earned, MAX((uint64_t)(reader->rate * buffer_seconds), SEEK_BURST));
}

uint64_t reader_window(const struct reader *reader, uint64_t pipeline, double buffer_seconds,
                       double now)
{
    const struct reader_run *run = &reader->run;
    uint64_t window =
        MAX(excess(run->burst_end, run->position), reader->mode == READER_PLAYING
                                                       ? playing_window(reader, buffer_seconds, now)
                                                       : copying_window(reader, pipeline));
    uint64_t end = run->position > reader->end ? reader->size : reader->end;

    return MIN(window, excess(end, run->position));
}

bool reader_nears_end(const struct reader *reader)
{
    double soon = reader->mode == READER_PLAYING ? reader->rate * ENDING_SECONDS : 0;

    return reader->run.bytes >= MIN(reader->size / 2, STEADY_RUN) &&
           (double)excess(reader->size, reader->run.position) <= soon;
}
