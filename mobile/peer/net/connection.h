/* A secure TCP connection to another peer.
 *
 * 1. Until the other end has proven the key, it is sent nothing but a hello, and takes up little.
 * 2. Blocks queue behind every other frame, so that a query does not wait for a download.
 * 3. A connection that is silent, or whose queue passes its limit, is closed.
 * 4. An end may be silent for as long as it has said it will rest, unless it is spoken to.
 * 5. `closed` comes once, on a later turn of the loop, and is the last callback.
 *
 * Loop thread only. */
#pragma once

#include "base/list.h"
#include "mobile/common/network.h"
#include "mobile/peer/protocol/cipher.h"
#include "mobile/peer/protocol/frame.h"

#include <uv.h>

struct connection;

struct connection_owner {
    uv_loop_t *loop;
    struct group_keys keys;
    uint64_t self;
    unsigned rest; /* seconds between pings on an idle connection, 1 or more */
    void (*introduced)(struct connection *connection);
    void (*frame)(struct connection *connection, const struct frame *frame);
    void (*drained)(struct connection *connection); /* it has room for blocks again */
    void (*closed)(struct connection *connection);
};

struct connection {
    /* For the owner to read. */
    struct connection_owner *owner;
    union endpoint address;
    uint64_t host; /* 0 until it has been introduced */
    bool closing;
    bool refused; /* the other end did not have the key, or broke the protocol */
    bool foreign; /* the hellos failed, as they do between groups */
    struct session session;

    /* For the owner to use. */
    struct list link;
    uint64_t dial;

    uv_tcp_t socket;
    uv_connect_t connect;
    uv_write_t write;
    bool agreed, writing, throttled;
    double heard_at, sent_at;
    unsigned own_rest, other_rest; /* as last said; the other's is 0 if it knows only pings */
    double spoken_at;              /* when the first unanswered frame was sent, or 0 */
    bool owes_answer;
    unsigned frames; /* since the last tick */
    struct list queues[2];
    size_t queued[2];
    uint8_t *input, *output;
    size_t input_length, input_capacity;
};

struct connection *connection_dial(struct connection_owner *owner, const union endpoint *address);
struct connection *connection_accept(struct connection_owner *owner, uv_stream_t *listener);
void connection_close(struct connection *connection);

/* Takes a copy of an encoded frame. A block that finds its queue full is dropped. */
void connection_send(struct connection *connection, const struct buffer *frame);
bool connection_has_room(const struct connection *connection);

/* Ten times a second. */
void connection_tick(struct connection *connection, double now);
