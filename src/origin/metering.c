#include "origin/metering.h"

#include "base/numbers.h"
#include "base/units.h"
#include "origin/state.h"
#include "origin/tcp_counts.h"

#include <errno.h>
#include <string.h>

/* By this much a reply may pass the allowance. */
#define SLACK_BYTES (128 * KIB)

/* What is booked for a reply whose length cannot be foreseen, such as a listing. */
#define GUESSED_BYTES (256 * KIB)

/* A reply's headers and a TLS handshake; and the part that TLS and HTTP/2 add to a body. */
#define HEAD_BYTES (8 * KIB)
enum { FRAMING_DIVISOR = 128 };

/* A body's progress is reported in such steps. One of known length is booked whole, so it can wait.
 */
#define UNSIZED_STEP_BYTES (32 * KIB)
#define SIZED_STEP_BYTES (256 * KIB)

/* Once less than the first is left, the socket's buffer for a body of unknown length is a part of
 * the unbooked allowance, but no smaller than it starts. */
#define SCARCE_BYTES (64 * MIB)
enum { BUFFER_DIVISOR = 8 };
#define LEAST_BUFFER (128 * KIB)

/* No file is longer, and a server's false claims must not overflow the sum of bookings. */
#define LONGEST_BOOKING (256 * TIB)

static struct allowance allowance_of(const struct request *request)
{
    const struct origin_observer *observer = &request->origin->config.observer;

    return observer->allowance(observer->context);
}

static uint64_t cost_of(uint64_t body_bytes)
{
    return HEAD_BYTES + body_bytes + body_bytes / FRAMING_DIVISOR;
}

static struct demand demand_of(const struct request *request)
{
    struct demand demand =
        request->kind->demand ? request->kind->demand(request) : (struct demand){0, GUESSED_BYTES};

    return (struct demand){MAX(demand.least, request->announced),
                           MAX(demand.most, request->announced)};
}

/* For a body of `bytes`, beside the bookings of `others`. */
static enum admission admit(uint64_t bytes, uint64_t left, uint64_t others)
{
    if (bytes > left + SLACK_BYTES)
        return ADMISSION_NEVER;
    return left && (!others || others + cost_of(bytes) <= left) ? ADMISSION_NOW : ADMISSION_LATER;
}

enum admission metering_admit(const struct request *request)
{
    struct allowance allowance = allowance_of(request);
    struct demand demand = demand_of(request);
    /* A guess is reason to wait, but not to refuse. */
    uint64_t bytes = demand.least ? demand.least : MIN(demand.most, allowance.left);

    return admit(bytes, allowance.left, allowance.booked);
}

int metering_refuse(struct request *request)
{
    return error_set(&request->error, -EDQUOT,
                     "the server sends all %s at once, and %s is left of data_limit",
                     units_format_size(demand_of(request).least).text,
                     units_format_size(allowance_of(request).left).text);
}

static struct http_connection *connection_of(const struct attempt *attempt)
{
    return http_connection_by_id(&attempt->request->origin->connections, attempt->connection);
}

/* What has arrived is counted before its booking goes, so the two never add up to too little. */
static void rebook(struct attempt *attempt, uint64_t bytes)
{
    struct origin *origin = attempt->request->origin;
    struct http_connection *connection = connection_of(attempt);

    if (connection)
        http_connection_meter(&origin->connections, connection);
    origin->config.observer.spent(origin->config.observer.context, 0,
                                  (int64_t)bytes - (int64_t)attempt->meter.booked);
    attempt->meter.booked = bytes;
}

void metering_book(struct attempt *attempt)
{
    struct allowance allowance = allowance_of(attempt->request);
    struct demand demand = demand_of(attempt->request);
    uint64_t room = excess(allowance.left, allowance.booked);

    room = excess(room, cost_of(room) - room);
    attempt->call.most_bytes = demand.least ? CLAMP(room, demand.least, demand.most) : demand.most;
    attempt->meter.expected = attempt->call.most_bytes;
    rebook(attempt, cost_of(attempt->meter.expected));
}

static bool has_body(const struct attempt *attempt, const struct reply *reply)
{
    return reply->status != 304 &&
           !(attempt->call.method && strcmp(attempt->call.method, "HEAD") == 0);
}

/* Only TCP can hold back a body of unknown length. Returns whether there is any allowance left. */
static bool hold_back(const struct attempt *attempt)
{
    struct http_connection *connection = connection_of(attempt);
    struct allowance allowance = allowance_of(attempt->request);
    uint64_t most = MAX(excess(allowance.left, allowance.booked) / BUFFER_DIVISOR, LEAST_BUFFER);

    if (connection && allowance.left < SCARCE_BYTES) {
        tcp_set_receive_buffer(connection->socket, most);
        connection->held_back = true;
    }
    return allowance.left > 0;
}

void metering_note_connection(struct attempt *attempt, struct http_connection *connection)
{
    http_connection_meter(&attempt->request->origin->connections, connection);
    connection->reply_start = connection->counted;
    connection->reply_length = 0;
    if (attempt->request->kind->demand)
        connection->due = MAX(connection->due, connection->counted) + attempt->call.most_bytes;
    else
        hold_back(attempt);
    /* Its buffer will never grow again, so it makes way for one whose does. */
    if (connection->held_back && allowance_of(attempt->request).left >= SCARCE_BYTES)
        curl_easy_setopt(attempt->transfer, CURLOPT_FORBID_REUSE, 1L);
}

/* For a body that is longer than what was booked. */
static int judge_length(const struct attempt *attempt, uint64_t length)
{
    struct request *request = attempt->request;
    struct allowance allowance = allowance_of(request);
    enum admission admission =
        admit(length, allowance.left, allowance.booked - attempt->meter.booked);

    if (admission == ADMISSION_NOW)
        return VERDICT_GO_ON;
    request->announced = length;
    return admission == ADMISSION_NEVER ? metering_refuse(request) : VERDICT_AGAIN;
}

int metering_note_head(struct attempt *attempt, const struct reply *reply, int verdict)
{
    struct http_connection *connection = connection_of(attempt);
    struct attempt_meter *meter = &attempt->meter;
    int64_t length = has_body(attempt, reply) ? reply->length : 0;

    if (length < 0)
        return verdict;
    if (connection && !attempt_was_multiplexed(attempt)) {
        connection->reply_length = (uint64_t)length;
        connection->reply_is_range = reply->status == 206 && (uint64_t)length <= meter->expected;
    }
    if (verdict == VERDICT_GO_ON && (uint64_t)length > meter->expected)
        verdict = judge_length(attempt, (uint64_t)length);
    meter->sized = true;
    meter->expected =
        MIN((uint64_t)length, verdict == VERDICT_GO_ON ? LONGEST_BOOKING : meter->expected);
    rebook(attempt, cost_of(meter->expected));
    return verdict;
}

/* What has yet to be read of the body, as it is sent. */
static uint64_t unseen_bytes(const struct attempt *attempt)
{
    curl_off_t seen = 0;

    curl_easy_getinfo(attempt->transfer, CURLINFO_SIZE_DOWNLOAD_T, &seen);
    return excess(attempt->meter.expected, (uint64_t)seen);
}

bool metering_note_body(struct attempt *attempt, size_t length)
{
    struct attempt_meter *meter = &attempt->meter;

    meter->unreported += length;
    if (meter->unreported < (meter->sized ? SIZED_STEP_BYTES : UNSIZED_STEP_BYTES))
        return true;
    meter->unreported = 0;
    rebook(attempt, cost_of(meter->sized ? unseen_bytes(attempt) : meter->expected));
    return meter->sized || hold_back(attempt);
}

/* The rest of an abandoned HTTP/2 reply still comes after its booking has gone, unless it has come
 * already and lies unread. */
void metering_release(struct attempt *attempt)
{
    struct origin *origin = attempt->request->origin;
    struct http_connection *connection = connection_of(attempt);
    bool foreseen = attempt->meter.sized || (attempt->request->kind->demand && !attempt->in_body);

    if (connection)
        http_connection_meter(&origin->connections, connection);
    if (connection && attempt->asked && foreseen &&
        (origin->multiplexed || attempt_was_multiplexed(attempt)))
        http_connection_prepay(
            &origin->connections, connection,
            MIN(unseen_bytes(attempt), excess(connection->due, connection->counted)));
    rebook(attempt, 0);
}
