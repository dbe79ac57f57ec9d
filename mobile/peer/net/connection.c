#include "mobile/peer/net/connection.h"

#include "base/clock.h"
#include "base/memory.h"

#include <math.h>
#include <netinet/tcp.h>
#include <string.h>

enum queue { CONTROL, BLOCKS };

enum {
    MOST_RECORD_BYTES = CIPHER_HEAD_BYTES + FRAME_MAX_BYTES + CIPHER_TAG_BYTES,
    MOST_STRANGER_BYTES = 128,
    /* What the kernel and one write may hold in front of an urgent frame. */
    UNSENT_BYTES = 128 * 1024,
    OUTPUT_BYTES = 2 * MOST_RECORD_BYTES,
    INPUT_BYTES = 3 * MOST_RECORD_BYTES,
    /* Reading stops for the rest of a tick after this many. */
    MOST_FRAMES = 2000,
};

static const size_t MOST_QUEUED[] = {[CONTROL] = 4 * MIB, [BLOCKS] = 16 * MIB};

/* An end that is spoken to answers within a ping's time. Any word may be so much later than due. */
static const double PING_SECONDS = 1, LATE_SECONDS = 3;

struct queued_frame {
    struct list link;
    size_t length;
    uint8_t bytes[];
};

static void on_closed(uv_handle_t *handle)
{
    struct connection *connection = handle->data;

    connection->owner->closed(connection);
    for (size_t i = 0; i < COUNT_OF(connection->queues); i++)
        list_for_each(link, &connection->queues[i])
            free(container_of(link, struct queued_frame, link));
    sodium_memzero(&connection->session, sizeof(connection->session));
    free(connection->input);
    free(connection->output);
    free(connection);
}

void connection_close(struct connection *connection)
{
    if (!connection->closing)
        uv_close((uv_handle_t *)&connection->socket, on_closed);
    connection->closing = true;
}

static void refuse(struct connection *connection)
{
    connection->refused = true;
    connection_close(connection);
}

static void flush(struct connection *connection);

static void on_written(uv_write_t *write, int status)
{
    struct connection *connection = container_of(write, struct connection, write);

    connection->writing = false;
    if (status < 0)
        connection_close(connection);
    flush(connection);
    if (connection->host && connection_has_room(connection))
        connection->owner->drained(connection);
}

static void write_out(struct connection *connection, const uint8_t *bytes, size_t length)
{
    uv_buf_t piece = uv_buf_init((char *)bytes, (unsigned)length);

    connection->sent_at = clock_seconds();
    connection->owes_answer = false;
    connection->writing = uv_write(&connection->write, (uv_stream_t *)&connection->socket, &piece,
                                   1, on_written) == 0;
    if (!connection->writing)
        connection_close(connection);
}

/* Records are numbered, so a frame is sealed only when its turn has come. */
static void flush(struct connection *connection)
{
    size_t length = 0;

    if (connection->writing || connection->closing || !connection->agreed)
        return;
    for (size_t i = 0; i < COUNT_OF(connection->queues); i++) {
        for (struct list *link; length + MOST_RECORD_BYTES <= OUTPUT_BYTES &&
                                (link = list_pop(&connection->queues[i]));) {
            struct queued_frame *frame = container_of(link, struct queued_frame, link);

            cipher_seal(&connection->session, frame->bytes, frame->length,
                        connection->output + length);
            length += CIPHER_HEAD_BYTES + frame->length + CIPHER_TAG_BYTES;
            connection->queued[i] -= frame->length;
            free(frame);
        }
    }
    if (length)
        write_out(connection, connection->output, length);
}

void connection_send(struct connection *connection, const struct buffer *frame)
{
    /* An END must not overtake the blocks before it. */
    enum queue queue =
        frame->bytes[0] == FRAME_BLOCK || frame->bytes[0] == FRAME_END ? BLOCKS : CONTROL;
    bool full = connection->queued[queue] + frame->length > MOST_QUEUED[queue];

    if (full && queue == CONTROL)
        connection_close(connection);
    if (full || connection->closing)
        return;
    struct queued_frame *queued = memory_resize(NULL, 1, sizeof(*queued) + frame->length);

    if (frame->bytes[0] != FRAME_REST && connection->spoken_at == 0)
        connection->spoken_at = clock_seconds();
    queued->length = frame->length;
    memcpy(queued->bytes, frame->bytes, frame->length);
    list_append(&connection->queues[queue], &queued->link);
    connection->queued[queue] += frame->length;
    flush(connection);
}

bool connection_has_room(const struct connection *connection)
{
    return !connection->closing && connection->queued[BLOCKS] < UNSENT_BYTES;
}

static void send_plain(struct connection *connection, enum frame_kind kind)
{
    struct buffer bytes = {0};

    frame_encode(
        &(struct frame){kind, .host = connection->owner->self, .rest = connection->own_rest},
        &bytes);
    connection_send(connection, &bytes);
    buffer_clear(&bytes);
}

static void take_hello(struct connection *connection, const uint8_t *hello)
{
    if (!connection->session.dialled)
        cipher_begin(&connection->session, &connection->owner->keys, false);
    if (!cipher_agree(&connection->session, &connection->owner->keys, hello)) {
        connection->foreign = cipher_is_familiar(hello, CIPHER_HELLO_BYTES);
        refuse(connection);
        return;
    }
    connection->agreed = true;
    connection->output = memory_resize(NULL, 1, OUTPUT_BYTES);
    if (!connection->session.dialled)
        write_out(connection, connection->session.hello, CIPHER_HELLO_BYTES);
    send_plain(connection, FRAME_INTRODUCTION);
    send_plain(connection, FRAME_REST);
}

static void take_record(struct connection *connection, uint8_t *record)
{
    const uint8_t *bytes = cipher_open(&connection->session, record);
    struct frame frame;

    if (!bytes || !frame_decode(bytes, cipher_length(record), &frame) ||
        (frame.kind == FRAME_INTRODUCTION) == (connection->host != 0) ||
        (frame.kind == FRAME_INTRODUCTION && !frame.host)) {
        refuse(connection);
        return;
    }
    connection->frames++;
    connection->owes_answer |= frame.kind != FRAME_REST;
    if (frame.kind == FRAME_INTRODUCTION) {
        connection->host = frame.host;
        connection->owner->introduced(connection);
    } else if (frame.kind == FRAME_REST) {
        connection->other_rest = frame.rest;
    } else if (frame.kind != FRAME_PING && frame.kind != FRAME_KINDS) {
        connection->owner->frame(connection, &frame);
    }
}

/* Returns how many bytes it has used, or 0 if it needs more. */
static size_t take(struct connection *connection, uint8_t *bytes, size_t available)
{
    if (available < (connection->agreed ? CIPHER_HEAD_BYTES : CIPHER_HELLO_BYTES))
        return 0;
    if (!connection->agreed) {
        take_hello(connection, bytes);
        return CIPHER_HELLO_BYTES;
    }
    size_t length = CIPHER_HEAD_BYTES + cipher_length(bytes) + CIPHER_TAG_BYTES;

    if (cipher_length(bytes) > FRAME_MAX_BYTES ||
        (!connection->host && length > MOST_STRANGER_BYTES))
        refuse(connection);
    if (connection->closing || available < length)
        return 0;
    take_record(connection, bytes);
    return length;
}

static void on_alloc(uv_handle_t *handle, size_t suggested, uv_buf_t *room)
{
    struct connection *connection = handle->data;
    size_t capacity = connection->host ? INPUT_BYTES : MOST_STRANGER_BYTES;

    (void)suggested;
    if (connection->input_capacity != capacity)
        connection->input =
            memory_resize(connection->input, 1, connection->input_capacity = capacity);
    *room = uv_buf_init((char *)connection->input + connection->input_length,
                        (unsigned)(capacity - connection->input_length));
}

static void on_read(uv_stream_t *stream, ssize_t length, const uv_buf_t *room)
{
    struct connection *connection = stream->data;
    size_t start = 0;

    (void)room;
    /* A host of another group hangs up on a hello without a word. */
    connection->foreign |= length == UV_EOF && connection->session.dialled && !connection->agreed;
    if (length < 0)
        connection_close(connection);
    if (length <= 0)
        return;
    connection->spoken_at = 0;
    connection->input_length += (size_t)length;
    for (size_t used = 1; used && !connection->closing; start += used)
        used = take(connection, connection->input + start, connection->input_length - start);
    connection->input_length -= start;
    memmove(connection->input, connection->input + start, connection->input_length);
    /* On a slow link, one frame may take longer than its sender waits. */
    connection->owes_answer |= connection->input_length > 0;
    /* A stranger has only so long in all. */
    if (connection->host)
        connection->heard_at = clock_seconds();
    if (connection->frames >= MOST_FRAMES && !connection->closing) {
        connection->throttled = true;
        uv_read_stop(stream);
    }
}

static void begin(struct connection *connection)
{
    int unsent = UNSENT_BYTES;
    uv_os_fd_t socket = -1;

    uv_tcp_nodelay(&connection->socket, 1);
    if (uv_fileno((uv_handle_t *)&connection->socket, &socket) == 0)
        setsockopt(socket, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent, sizeof(unsent));
    uv_read_start((uv_stream_t *)&connection->socket, on_alloc, on_read);
}

static struct connection *create(struct connection_owner *owner)
{
    struct connection *connection = memory_new(struct connection);

    connection->owner = owner;
    connection->heard_at = clock_seconds();
    connection->own_rest = 1;
    list_init(&connection->queues[CONTROL]);
    list_init(&connection->queues[BLOCKS]);
    uv_tcp_init(owner->loop, &connection->socket);
    connection->socket.data = connection;
    return connection;
}

static void on_connected(uv_connect_t *connect, int status)
{
    struct connection *connection = container_of(connect, struct connection, connect);

    if (status < 0)
        connection_close(connection);
    if (connection->closing)
        return;
    begin(connection);
    cipher_begin(&connection->session, &connection->owner->keys, true);
    write_out(connection, connection->session.hello, CIPHER_HELLO_BYTES);
}

struct connection *connection_dial(struct connection_owner *owner, const union endpoint *address)
{
    struct connection *connection = create(owner);

    connection->address = *address;
    if (uv_tcp_connect(&connection->connect, &connection->socket, &address->any, on_connected) < 0)
        connection_close(connection);
    return connection;
}

struct connection *connection_accept(struct connection_owner *owner, uv_stream_t *listener)
{
    struct connection *connection = create(owner);
    int length = sizeof(connection->address);

    if (uv_accept(listener, (uv_stream_t *)&connection->socket) < 0 ||
        uv_tcp_getpeername(&connection->socket, &connection->address.any, &length) < 0)
        connection_close(connection);
    else
        begin(connection);
    return connection;
}

static double word_due_at(const struct connection *connection)
{
    double due = connection->heard_at + fmax(connection->other_rest, PING_SECONDS);

    return connection->spoken_at > 0 ? fmin(due, connection->spoken_at + PING_SECONDS) : due;
}

/* An end that knows nothing of rests takes one for a ping, and must get one every second. */
static void keep_alive(struct connection *connection, double now)
{
    double pause = connection->owes_answer ? PING_SECONDS : connection->own_rest;

    if (!connection->host || connection->writing || now <= connection->sent_at + pause)
        return;
    connection->own_rest = connection->other_rest ? connection->owner->rest : 1;
    send_plain(connection, FRAME_REST);
}

void connection_tick(struct connection *connection, double now)
{
    if (now > word_due_at(connection) + LATE_SECONDS)
        connection_close(connection);
    if (connection->closing)
        return;
    if (connection->throttled)
        uv_read_start((uv_stream_t *)&connection->socket, on_alloc, on_read);
    connection->throttled = false;
    connection->frames = 0;
    keep_alive(connection, now);
}
