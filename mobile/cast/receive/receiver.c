/* The receiver's socket, and its face to the engine. */
#include "mobile/cast/receive/receiver.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "mobile/cast/receive/state.h"
#include "mobile/cast/wire/fec.h"

#include <errno.h>
#include <fcntl.h>
#include <math.h>
#include <unistd.h>

enum {
    BATCH = 32,
    MOST_BATCHES = 8, /* before the rest of the loop gets its turn */
    SOCKET_BUFFER_BYTES = 8 * 1024 * 1024,
    TICK_MS = 100,
};

static void on_heard(void *context, uint64_t serial, uint64_t position)
{
    struct receiver *receiver = context;
    struct catalogue_state *state = receiver->state;
    bool returned = state && !timetable_is_live(receiver);

    receiver->heard_at = clock_seconds();
    receiver->position = (double)position / 1e6;
    if (state && state->catalogue.serial == serial) {
        state->position = receiver->position;
        state->position_at = receiver->heard_at;
    }
    if (returned) {
        freshness_doubt_all(receiver->engine->core);
        upstream_reconsider(receiver->engine->upstream);
    }
}

static bool on_wants(void *context, const struct stripe *stripe)
{
    return (stripe->part == PART_DATA ? ingest_wants : catalogue_state_wants)(context, stripe);
}

static bool on_assembled(void *context, const struct stripe *stripe)
{
    if (stripe->part == PART_DATA)
        return ingest_take(context, stripe);
    catalogue_state_gather(context, stripe);
    return true;
}

static void on_readable(uv_poll_t *poll, int status, int events)
{
    struct receiver *receiver = poll->data;
    struct mmsghdr messages[BATCH];
    struct iovec pieces[BATCH];
    int count = BATCH;

    (void)events;
    /* libuv stops a handle on an error, which the next read clears. */
    if (status < 0)
        uv_poll_start(poll, UV_READABLE, on_readable);
    for (size_t i = 0; i < BATCH; i++) {
        /* A byte more than any good packet, so that a longer one shows. */
        pieces[i] =
            (struct iovec){receiver->datagrams + i * (PACKET_MAX_BYTES + 1), PACKET_MAX_BYTES + 1};
        messages[i] = (struct mmsghdr){.msg_hdr = {.msg_iov = &pieces[i], .msg_iovlen = 1}};
    }
    for (int batch = 0; batch < MOST_BATCHES && count == BATCH; batch++) {
        count = recvmmsg(receiver->socket, messages, BATCH, 0, NULL);
        for (int i = 0; i < count; i++)
            assembler_take(receiver->assembler, pieces[i].iov_base, messages[i].msg_len);
    }
}

/* Says, once each, why nothing is being received although packets are. */
static void explain_silence(struct receiver *receiver)
{
    const struct assembler_counts *counts = assembler_counts(receiver->assembler);

    for (size_t i = 0; i < RECEPTION_CAUSES; i++) {
        const struct reception_cause *cause = reception_ignores(&receiver->reception, counts, i);

        if (cause && !(receiver->warned >> i & 1))
            log_warning("%s: ignoring a broadcast that %s", network_format(&receiver->group).text,
                        cause->text);
        receiver->warned |= (unsigned)(cause != NULL) << i;
    }
}

static int open_socket(const struct receiver *receiver, const struct interface *interface,
                       struct error *error)
{
    int bytes = SOCKET_BUFFER_BYTES;
    int socket =
        network_open_listener(&receiver->group, interface->index ? interface : NULL, error);

    if (socket >= 0 && setsockopt(socket, SOL_SOCKET, SO_RCVBUFFORCE, &bytes, sizeof(bytes)) != 0)
        setsockopt(socket, SOL_SOCKET, SO_RCVBUF, &bytes, sizeof(bytes));
    return socket;
}

/* The new socket takes the old one's number, so that the poll handle can stay. */
static void follow_interface(struct receiver *receiver)
{
    struct interface now;
    struct error error;
    int socket =
        network_is_replaced(&receiver->interface, &now) ? open_socket(receiver, &now, &error) : -1;

    if (socket < 0)
        return;
    uv_poll_stop(&receiver->poll);
    if (dup3(socket, receiver->socket, O_CLOEXEC) >= 0)
        receiver->interface = now;
    close(socket);
    uv_poll_start(&receiver->poll, UV_READABLE, on_readable);
}

static void on_tick(uv_timer_t *timer)
{
    struct receiver *receiver = timer->data;

    if (receiver->backed_up) {
        receiver->backed_up = false;
        assembler_offer_again(receiver->assembler);
    }
    if (receiver->state && !timetable_is_live(receiver))
        ingest_pause(receiver->state);
    if (!timetable_is_live(receiver)) {
        explain_silence(receiver);
        follow_interface(receiver);
    }
    timetable_review(receiver);
    salvage_go_on(receiver);
    reception_note(&receiver->reception, assembler_counts(receiver->assembler), clock_seconds());
}

static void start(void *source)
{
    struct receiver *receiver = source;

    if (!fec_is_available())
        log_warning("built without ISA-L, so a broadcast's lost packets cannot be repaired: only "
                    "stripes whose data arrives whole are taken");
    receiver->started_at = clock_seconds();
    uv_poll_start(&receiver->poll, UV_READABLE, on_readable);
    uv_timer_start(&receiver->timer, on_tick, TICK_MS, TICK_MS);
}

static void notice(void *source, const struct event *event)
{
    struct receiver *receiver = source;
    uint32_t entry = catalogue_state_find(receiver->state, event->key);

    if (entry == MANIFEST_NONE)
        return;
    if (event->kind == EVENT_BOUND &&
        catalogue_state_has_version(receiver->state, entry, event->version))
        ingest_note_bound(receiver->state, entry, event->object->summary.id);
    admission_notice(receiver, entry, event);
}

static enum opinion vouch(void *source, uint64_t key, const struct version *version, uint64_t block,
                          const char *bytes)
{
    const struct catalogue_state *state = ((const struct receiver *)source)->state;
    uint32_t entry = catalogue_state_find(state, key);

    if (entry == MANIFEST_NONE || !catalogue_has_hashes(&state->catalogue) ||
        !catalogue_state_has_version(state, entry, version))
        return OPINION_NONE;
    return !bytes || catalogue_block_is_right(&state->catalogue, entry, block, bytes) ? OPINION_YES
                                                                                      : OPINION_NO;
}

static void on_closed(uv_handle_t *handle)
{
    struct receiver *receiver = handle->data;

    if (--receiver->open_handles == 0) {
        close(receiver->socket);
        free(receiver->datagrams);
        free(receiver);
    }
}

static void close_receiver(void *source)
{
    struct receiver *receiver = source;

    unfinished_close(receiver);
    salvage_close(receiver);
    catalogue_state_close(receiver);
    assembler_destroy(receiver->assembler);
    uv_close((uv_handle_t *)&receiver->poll, on_closed);
    uv_close((uv_handle_t *)&receiver->timer, on_closed);
}

static int tune(struct receiver *receiver, struct error *error)
{
    const struct mobile_config *config = receiver->config;
    int result =
        keys_load(KEY_CAST_PUBLIC, config->receive_key, receiver->channel.public_key, error);

    if (result == 0)
        result = network_parse_group(config->receive, &receiver->group, error);
    if (result == 0 && config->interfaces.count)
        result = network_find_interface(config->interfaces.items[0], &receiver->interface, error);
    if (result < 0)
        return result;
    receiver->socket = open_socket(receiver, &receiver->interface, error);
    return MIN(receiver->socket, 0);
}

int receiver_open(const struct layers *engine, const struct mobile_config *config,
                  struct error *error)
{
    static const struct assembler_callbacks callbacks = {on_heard, on_wants, on_assembled,
                                                         unfinished_set_aside, unfinished_recall};
    static const struct source_operations operations = {
        .name = "broadcast",
        .announces = true,
        .one_way = true,
        .start = start,
        .take = timetable_take,

        .notice = notice,
        .report = receiver_report,
        .close = close_receiver,
        .vouch = vouch,
        .victim = admission_victim,
        .timetable = timetable_tell,
    };
    struct receiver *receiver = memory_new(struct receiver);

    *receiver = (struct receiver){
        .engine = engine, .config = config, .open_handles = 2, .heard_at = -INFINITY};
    int result = tune(receiver, error);

    if (result < 0) {
        free(receiver);
        return result;
    }
    list_init(&receiver->recalls);
    list_init(&receiver->donors);
    char *root = names_root_folder(engine->core);

    packet_name_channel(&receiver->channel, root);
    free(root);
    serials_open(&receiver->serials, engine->core->store, SIDECAR_BROADCAST, receiver->channel.id);
    receiver->datagrams = memory_zeroed(BATCH, PACKET_MAX_BYTES + 1);
    receiver->assembler = assembler_create(&receiver->channel, receiver->serials.highest,
                                           config->receive_memory, &callbacks, receiver);
    uv_poll_init_socket(&engine->core->loop, &receiver->poll, receiver->socket);
    uv_timer_init(&engine->core->loop, &receiver->timer);
    receiver->poll.data = receiver->timer.data = receiver;
    receiver->source = upstream_add(engine->upstream, &operations, receiver);
    engine->upstream->defines_tree = true;
    return 0;
}
