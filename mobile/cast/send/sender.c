#include "mobile/cast/send/sender.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "mobile/cast/send/paced_socket.h"
#include "mobile/cast/send/serial.h"
#include "mobile/cast/send/transmitter.h"

#include <errno.h>
#include <math.h>
#include <string.h>
#include <unistd.h>

/* Without the catalogue the rest is useless, so it gets more repair. */
static const double LEAST_CATALOGUE_OVERHEAD = 0.3;

/* On a slow channel stripes are short, so that announcements get their turn. */
static const double LONGEST_STRIPE_SECONDS = 0.25;

static const double SHORTEST_RESCAN_SECONDS = 1;

struct sender {
    const struct sender_config *config;
    struct carousel_config programme;
    struct channel channel;
    char *root;
    struct snapshots snapshots;
    struct interface interface;
    double looked_at;    /* the interface */
    size_t packet_bytes; /* what fits it now; the transmitter follows with the next programme */
    struct paced_socket paced_socket;
    struct transmitter transmitter;
    struct catalogue catalogue;
    struct buffer index;
    double announce_every[PART_DATA], announce_at[PART_DATA];
    uint64_t cycles; /* of this catalogue */
    double position; /* in cycles */
    double scanned_at;
    bool troubled; /* the last scan failed */
};

static double catalogue_overhead(const struct sender *sender)
{
    return fmax(sender->config->overhead, LEAST_CATALOGUE_OVERHEAD);
}

static const struct buffer *bytes_of(const struct sender *sender, enum part part)
{
    return part == PART_INDEX ? &sender->index : &sender->catalogue.hashes;
}

static void send_stripe(struct sender *sender, enum part part, uint32_t number, uint32_t count,
                        size_t length)
{
    struct packet pattern = {
        .part = part,
        .channel = sender->channel.id,
        .serial = sender->catalogue.serial,
        .stripe = number,
        .stripes = count,
        .position = (uint64_t)(sender->position * (double)sender->catalogue.cycle_microseconds)};

    transmitter_send(&sender->transmitter, &pattern, length,
                     part == PART_DATA ? sender->config->overhead : catalogue_overhead(sender));
    paced_socket_flush(&sender->paced_socket);
}

/* Replaces the socket, if there is one, only on success. */
static int open_paced_socket(struct sender *sender, const struct interface *interface,
                             struct error *error)
{
    const struct sender_config *config = sender->config;
    struct paced_socket paced_socket;
    int result = paced_socket_open(&paced_socket, &config->group, interface, (int)config->hops,
                                   (double)config->rate, error);

    if (result < 0)
        return result;
    if (sender->interface.index)
        paced_socket_close(&sender->paced_socket);
    sender->paced_socket = paced_socket;
    sender->paced_socket.stop = config->stop;
    sender->interface = *interface;
    sender->packet_bytes = paced_socket_packet_bytes(
        &paced_socket, (unsigned)CLAMP(MIN(config->mtu ? config->mtu : UINT64_MAX, interface->mtu),
                                       SENDER_LEAST_MTU, PACKET_MAX_BYTES));
    return 0;
}

/* It may be unplugged and come back as another, or get another MTU. */
static void follow_interface(struct sender *sender)
{
    struct interface now;
    struct error error;

    if (clock_seconds() < sender->looked_at + SHORTEST_RESCAN_SECONDS)
        return;
    sender->looked_at = clock_seconds();
    if (network_find_interface(sender->interface.name, &now, &error) == 0 &&
        (now.index != sender->interface.index || now.mtu != sender->interface.mtu))
        open_paced_socket(sender, &now, &error);
}

/* Sends the parts of the catalogue that are due. Returns whether to go on. */
static bool announce(void *context)
{
    struct sender *sender = context;
    size_t capacity = transmitter_capacity(&sender->transmitter, catalogue_overhead(sender));

    follow_interface(sender);
    for (enum part part = 0; part < PART_DATA; part++) {
        const struct buffer *bytes = bytes_of(sender, part);
        uint32_t count = (uint32_t)divide_up(bytes->length, capacity);

        if (!count || clock_seconds() < sender->announce_at[part])
            continue;
        sender->announce_at[part] = clock_seconds() + sender->announce_every[part];
        for (uint32_t number = 0; number < count && !*sender->config->stop; number++) {
            size_t length = MIN(capacity, bytes->length - number * capacity);

            memcpy(transmitter_buffer(&sender->transmitter), bytes->bytes + number * capacity,
                   length);
            send_stripe(sender, part, number, count, length);
        }
    }
    return !*sender->config->stop;
}

static double seconds_for(const struct sender *sender, size_t length, double overhead)
{
    return (double)transmitter_cost(&sender->transmitter, length, overhead,
                                    sender->paced_socket.framing) /
           (double)sender->config->rate;
}

/* Works out how often to announce, and from what that leaves, how long a cycle takes. */
static void plan_cycle(struct sender *sender)
{
    struct catalogue *catalogue = &sender->catalogue;
    double overhead = catalogue_overhead(sender), share = 1, seconds = 0;
    size_t capacity = transmitter_capacity(&sender->transmitter, overhead);

    for (enum part part = 0; part < PART_DATA; part++) {
        size_t length = bytes_of(sender, part)->length, whole = length / capacity;
        double cost = (double)whole * seconds_for(sender, capacity, overhead) +
                      (length % capacity ? seconds_for(sender, length % capacity, overhead) : 0);

        sender->announce_every[part] = catalogue_interval(part, cost);
        sender->announce_at[part] = 0;
        share -= cost / sender->announce_every[part];
    }
    for (uint32_t i = 0; i < catalogue->stripe_count; i++)
        seconds += seconds_for(sender, catalogue->stripes[i].length, sender->config->overhead) *
                   (1 << catalogue->files[catalogue->stripes[i].entry].disk);
    catalogue->cycle_microseconds =
        (uint64_t)ceil((seconds > 0 ? seconds / share : SHORTEST_RESCAN_SECONDS) * 1e6);
}

static void encode_index(struct sender *sender)
{
    buffer_clear(&sender->index);
    catalogue_encode(&sender->catalogue, sender->transmitter.secret, &sender->index);
}

static bool packets_fit(const struct sender *sender)
{
    return sender->packet_bytes == sender->transmitter.packet_bytes;
}

/* The folder's name may be a link that has been switched since. */
static int compile(struct sender *sender, struct catalogue *next, struct error *error)
{
    char *root = scan_resolve(sender->config->folder, sender->config->key_path, error);

    if (!root)
        return -EINVAL;
    struct carousel_config config = sender->programme;

    config.root = root;
    config.even_if_unchanged = !packets_fit(sender);
    int result = carousel_compile(&config, &sender->catalogue, next, &sender->snapshots, error);

    /* After a failure the last programme is repeated, from the folder that it was made of. */
    if (result == 0 || result == -EALREADY) {
        free(sender->root);
        sender->root = root;
    } else {
        free(root);
    }
    return result;
}

static int renew(struct sender *sender, struct error *error)
{
    const struct sender_config *config = sender->config;
    struct catalogue *catalogue = &sender->catalogue, next;
    int result = compile(sender, &next, error);

    sender->scanned_at = clock_seconds();
    sender->programme.hooks.quiet = true;
    if (result < 0)
        return result == -EALREADY || result == -ECANCELED ? 0 : result;
    transmitter_resize(&sender->transmitter, sender->packet_bytes);
    next.serial = serial_next(config->key_path, catalogue->serial);
    next.url = text_copy(config->url);
    next.rate = config->rate;
    next.stripe_bytes =
        (uint32_t)CLAMP((uint64_t)((double)config->rate * LONGEST_STRIPE_SECONDS), BLOCK_BYTES,
                        transmitter_capacity(&sender->transmitter, config->overhead));
    catalogue_clear(catalogue);
    *catalogue = next;
    catalogue_lay_out(catalogue);
    /* The index holds the length of a cycle, which depends on that of the index. */
    encode_index(sender);
    plan_cycle(sender);
    encode_index(sender);
    sender->cycles = 0;
    sender->position = 0;
    config->began(catalogue);
    return 0;
}

static void send_cycle(struct sender *sender)
{
    struct catalogue *catalogue = &sender->catalogue;
    struct carousel_cursor cursor = {0};
    uint32_t stripe = 0;
    double position = 0, until = clock_seconds() + SHORTEST_RESCAN_SECONDS;

    while (announce(sender) && (packets_fit(sender) || sender->troubled) &&
           carousel_next(catalogue, &cursor, &stripe, &position)) {
        sender->position = (double)sender->cycles + position;
        carousel_read(sender->root, &sender->snapshots, catalogue, stripe,
                      transmitter_buffer(&sender->transmitter));
        send_stripe(sender, PART_DATA, stripe, catalogue->stripe_count,
                    catalogue->stripes[stripe].length);
    }
    while (!catalogue->stripe_count && announce(sender) && clock_seconds() < until)
        usleep((useconds_t)(catalogue_interval(PART_INDEX, 0) * 1e6));
    sender->position = (double)++sender->cycles;
}

static int broadcast(struct sender *sender, struct error *error)
{
    const struct sender_config *config = sender->config;
    int result = renew(sender, error);

    for (uint64_t cycle = 1; result == 0 && !*config->stop; cycle++) {
        send_cycle(sender);
        if (cycle == config->cycles)
            break;
        if ((packets_fit(sender) || sender->troubled) &&
            clock_seconds() < sender->scanned_at + SHORTEST_RESCAN_SECONDS)
            continue;
        bool troubled = renew(sender, error) < 0;

        if (troubled && !sender->troubled)
            log_warning("%s; repeating the last programme", error->text);
        sender->troubled = troubled;
    }
    return result;
}

static int find_interface(struct sender *sender, struct error *error)
{
    const struct sender_config *config = sender->config;
    struct interface interface;
    int result = network_find_interface(config->interface, &interface, error);

    if (result < 0)
        return result;
    if (interface.mtu < MAX(config->mtu, SENDER_LEAST_MTU))
        return error_set(error, -EINVAL, "%s: its MTU is %u, and %u is needed", interface.name,
                         interface.mtu, (unsigned)MAX(config->mtu, SENDER_LEAST_MTU));
    result = open_paced_socket(sender, &interface, error);
    sender->transmitter.packet_bytes = sender->packet_bytes;
    sender->transmitter.send = paced_socket_send;
    sender->transmitter.context = &sender->paced_socket;
    return result;
}

int sender_run(const struct sender_config *config, struct error *error)
{
    struct sender *sender = memory_new(struct sender);
    uint8_t seed[KEY_BYTES];
    int result = keys_load(KEY_CAST_SECRET, config->key_path, seed, error);

    sender->config = config;
    sender->programme = config->programme;
    sender->programme.hooks = (struct scan_hooks){announce, sender, .quiet = false};
    if (result == 0)
        result = find_interface(sender, error);
    if (result == 0) {
        crypto_sign_seed_keypair(sender->channel.public_key, sender->transmitter.secret, seed);
        packet_name_channel(&sender->channel, config->url);
        result = broadcast(sender, error);
        paced_socket_close(&sender->paced_socket);
    }
    sodium_memzero(seed, sizeof(seed));
    transmitter_clear(&sender->transmitter);
    catalogue_clear(&sender->catalogue);
    buffer_clear(&sender->index);
    snapshots_clear(&sender->snapshots);
    free(sender->root);
    free(sender);
    return result;
}
