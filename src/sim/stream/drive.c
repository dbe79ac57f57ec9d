#include "sim/stream/drive.h"

#include "base/block.h"
#include "base/numbers.h"
#include "stream/playback_buffer.h"
#include "stream/reader.h"

#include <math.h>
#include <stdio.h>
#include <string.h>

enum { MOST_REQUESTS = 16, READ_BYTES = 32 * 1024 };
#define FILM_BYTES (UINT64_C(1) << 60)
static const double TICK = 0.001;

struct range_request {
    uint64_t position, end;
    double asked_at, began_at;
};

struct drive {
    const struct drive_config *config;
    double now;
    struct bandwidth link;
    struct range_request requests[MOST_REQUESTS]; /* in the film's order */
    size_t request_count, turn;
    uint64_t asked, fetched;

    struct reader reader;
    double played; /* bytes of film that the player's clock has passed */
    bool started, stalling;
    struct drive_result result;
};

/* The bytes from the start that a read can have. A block counts once it is whole. */
static uint64_t in_hand(const struct drive *drive)
{
    if (drive->config->buffer == DRIVE_ENDLESS)
        return drive->fetched;
    return (drive->request_count ? drive->requests[0].position : drive->asked) / BLOCK_BYTES *
           BLOCK_BYTES;
}

static void ask(struct drive *drive)
{
    const struct bandwidth *link = &drive->link;
    const struct reader *reader = &drive->reader;
    double seconds = drive->config->buffer == DRIVE_FIXED
                         ? PLAYBACK_BUFFER_SHORT
                         : playback_buffer_seconds(link, reader->rate, drive->now);
    uint64_t most = bandwidth_request_bytes(link);
    uint64_t window =
        reader_window(reader, bandwidth_flight_limit(link) + most, seconds, drive->now);
    uint64_t first = drive->asked / BLOCK_BYTES, end = block_count(reader->run.position + window);
    bool blocked = drive->asked < reader->run.position;
    bool wanted = excess(end, first) >= playback_buffer_least_request(link, block_count(window)) &&
                  bandwidth_has_room(link, link->in_flight);

    if (drive->request_count == MOST_REQUESTS || !(blocked || wanted))
        return;
    uint64_t bytes = MIN(end - first, most / BLOCK_BYTES) * BLOCK_BYTES;

    drive->requests[drive->request_count++] =
        (struct range_request){drive->asked, drive->asked + bytes, .asked_at = drive->now};
    drive->asked += bytes;
    bandwidth_expect(&drive->link, bytes, drive->now);
}

static void carry_packet(struct drive *drive)
{
    size_t ready = 0;

    if (drive->config->buffer == DRIVE_ENDLESS)
        drive->fetched += RECORDING_PACKET_BYTES;
    while (ready < drive->request_count &&
           drive->now >= drive->requests[ready].asked_at + drive->config->round_trip)
        ready++;
    if (!ready)
        return;
    size_t index = drive->turn++ % ready;
    struct range_request *request = &drive->requests[index];
    uint64_t bytes = MIN(RECORDING_PACKET_BYTES, request->end - request->position);

    if (request->began_at == 0) {
        request->began_at = drive->now;
        bandwidth_note_reply(&drive->link, request->asked_at, 0, drive->now);
    }
    bandwidth_note_bytes(&drive->link, bytes, request->began_at, drive->now);
    bandwidth_settle(&drive->link, bytes);
    drive->fetched += bytes;
    request->position += bytes;
    if (request->position == request->end)
        memmove(request, request + 1, (--drive->request_count - index) * sizeof(*request));
}

/* Makes and ends reads until the player has `wanted` bytes or has to wait. Returns what it has. */
static uint64_t read_until(struct drive *drive, double wanted)
{
    struct reader *reader = &drive->reader;

    for (;;) {
        if (reader->pending && in_hand(drive) < reader->run.position)
            return reader->last_offset;
        if (reader->pending)
            reader_end(reader, drive->now);
        if ((double)reader->run.position >= wanted)
            return reader->run.position;
        reader_begin(reader, reader->run.position, READ_BYTES, drive->now);
    }
}

static void play(struct drive *drive)
{
    double rate = drive->config->film_rate;
    uint64_t held = drive->config->buffer == DRIVE_ENDLESS
                        ? in_hand(drive)
                        : read_until(drive, drive->played + rate);
    bool fed = (double)held >= (drive->started ? drive->played + rate * TICK : rate);

    if (drive->started) {
        drive->played += fed ? rate * TICK : 0;
        drive->result.stalled += fed ? 0 : TICK;
        drive->result.stalls += !fed && !drive->stalling;
        drive->stalling = !fed;
    }
    drive->started |= fed;
}

struct drive_result drive_run(const struct drive_config *config, struct buffer *timeline)
{
    const struct recording *recording = config->recording;
    struct drive drive = {config, .result.start_up = NAN};
    uint64_t fetched_before = 0;
    size_t packet = 0;

    reader_init(&drive.reader, FILM_BYTES, TICK);
    for (uint32_t moment = 0; packet < recording->count; moment++) {
        drive.now = (moment + 1) * TICK;
        for (; packet < recording->count && recording->moments[packet] == moment; packet++)
            carry_packet(&drive);
        play(&drive);
        if (config->buffer != DRIVE_ENDLESS)
            ask(&drive);
        double buffered = fmax((double)in_hand(&drive) - drive.played, 0) / config->film_rate;

        if (drive.started && isnan(drive.result.start_up))
            drive.result.start_up = drive.now;
        drive.result.most_buffered = fmax(drive.result.most_buffered, buffered);
        if (timeline && (moment + 1) % 1000 == 0) {
            char line[128];
            int length = snprintf(line, sizeof(line), "%.0f %.6g %.6g %.6g\n", drive.now,
                                  (double)(drive.fetched - fetched_before) * 8e-6, buffered,
                                  drive.result.stalled);

            buffer_append(timeline, line, (size_t)length);
            fetched_before = drive.fetched;
        }
    }
    drive.result.ahead_at_end = excess(drive.fetched, (uint64_t)drive.played);
    return drive.result;
}
