/* What a peer can be sent. The input is a series of frames, each after two bytes of length. Those
 * that decode must encode to the same again, and go on to the state machine and the topology. */
#include "base/wire.h"
#include "mobile/peer/protocol/cipher.h"
#include "mobile/peer/protocol/topology.h"
#include "tests/fuzz/target.h"

#include <assert.h>

enum { SELF = 1, NEIGHBOURS = 2 };

int LLVMFuzzerInitialize(int *count,
                         char ***arguments) /* NOLINT(readability-non-const-parameter) */
{
    (void)count;
    (void)arguments;
    return sodium_init() < 0;
}

static void check_encoding(const struct frame *frame)
{
    struct buffer once = {0}, twice = {0};
    struct frame again;

    frame_encode(frame, &once);
    bool sound = frame_decode((const uint8_t *)once.bytes, once.length, &again);

    assert(sound);
    frame_encode(&again, &twice);
    assert(once.length == twice.length && memcmp(once.bytes, twice.bytes, once.length) == 0);
    buffer_clear(&once);
    buffer_clear(&twice);
}

/* Whatever a member says, we must say nothing that the others would hang up on. */
static void on_send(void *context, uint64_t neighbour, const struct peer_message *message)
{
    (void)context;
    (void)neighbour;
    check_encoding(&(struct frame){FRAME_MESSAGE, .message = *message});
}

static bool on_holds(void *context, uint64_t item, struct peer_copy *copy)
{
    (void)context;
    if (item % 2)
        *copy = (struct peer_copy){{2, 3}, item % 4 == 1, (double)(item % 3), 1};
    return item % 2;
}

static void on_invalidated(void *context, const struct peer_stamp *newer)
{
    (void)context;
    assert(newer->item % 2);
}

static void on_answered(void *context, const struct peer_answer *answer)
{
    (void)context;
    assert(answer->count <= PEER_MAX_SOURCES);
}

static void on_settled(void *context, uint64_t item, uint64_t tag, enum peer_verdict verdict)
{
    (void)context;
    assert(item == 1 && tag == 0 && verdict <= PEER_UNKNOWN);
}

static void take(struct peer *peer, struct topology *topology, const uint8_t *bytes, size_t length,
                 double now)
{
    struct frame frame;
    struct listing listing;
    double age = 0;

    if (!frame_decode(bytes, length, &frame) || frame.kind == FRAME_KINDS)
        return;
    check_encoding(&frame);
    if (frame.kind == FRAME_MESSAGE)
        peer_receive(peer, SELF + 1 + length % NEIGHBOURS, &frame.message, now);
    if (frame.kind == FRAME_ADVERT)
        topology_learn(topology, &frame.advert, now);
    if (frame.kind == FRAME_BLOCK && frame_take_listing(frame.bytes, frame.length, &listing, &age))
        listing_clear(&listing);
    for (size_t i = 1; i < topology->count; i++)
        assert(topology_find(topology, topology->nearest[i]->via)->hops == 1);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const struct peer_callbacks callbacks = {
        on_send, on_send, on_holds, on_invalidated, on_answered, on_settled, NULL};
    struct peer_config config = peer_defaults(SELF);
    struct topology topology;
    struct beacon beacon;
    uint64_t query = 0;
    double now = 0;

    config.denies = config.authors_name_bytes = true;
    struct peer *peer = peer_create(&config, &callbacks, NULL);

    topology_init(&topology, SELF, false);
    for (uint64_t host = SELF + 1; host <= SELF + NEIGHBOURS; host++) {
        peer_join(peer, host, now);
        topology_set_link(&topology, host, true, now);
    }
    peer_canvass(peer, 1, now, &query);
    peer_log_tentative(peer, 1, (struct peer_version){5, 5}, 0, now);
    peer_hasten_audits(peer);
    for (struct wire wire = wire_open(data, size); wire_left(&wire) && !wire.broken;) {
        size_t length = (size_t)wire_take(&wire, 2);
        const uint8_t *bytes = wire_take_bytes(&wire, length);

        peer_tick(peer, now += 0.1);
        if (bytes)
            take(peer, &topology, bytes, length, now);
    }
    bool forged = cipher_open_beacon(&(struct group_keys){{1}, {2}, {3}}, data, size, &beacon);

    assert(!forged);
    topology_clear(&topology);
    peer_destroy(peer);
    return 0;
}
