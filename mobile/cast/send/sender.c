#include "mobile/cast/send/sender.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "mobile/cast/send/interleaver.h"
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

/* Unless told otherwise, a stripe is spread over this long, but among no more stripes than fit
 * twice into the default receive_memory. */
static const double SPREAD_SECONDS = 1;
enum { MOST_USUAL_DEPTH = 32 };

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
    struct interleaver interleaver;
    struct coded_stripe announcement;
    struct on_air {
        struct coded_stripe coded;
        int64_t place; /* the interleaver's */
    } on_air[INTERLEAVER_MOST_DEPTH + 1];
    struct catalogue catalogue;
    struct buffer index;
    double announce_every[PART_DATA], announce_at[PART_DATA];
    uint64_t cycles, all_cycles; /* of this catalogue, and of any */
    double position;             /* in cycles */
    double scanned_at;
    bool troubled; /* the last scan failed */
};

static struct coding coding_of(const struct sender *sender, enum part part)
{
    double overhead = sender->config->overhead;

    if (part == PART_DATA)
        return (struct coding){overhead, true, sender->interleaver.slices > 1};
    return (struct coding){.overhead =
                               fec_is_available() ? fmax(overhead, LEAST_CATALOGUE_OVERHEAD) : 0};
}

static size_t capacity_of(const struct sender *sender, enum part part)
{
    return transmitter_capacity(&sender->transmitter, coding_of(sender, part).overhead);
}

static const struct buffer *bytes_of(const struct sender *sender, enum part part)
{
    return part == PART_INDEX ? &sender->index : &sender->catalogue.hashes;
}

static void encode(struct sender *sender, struct coded_stripe *coded, struct packet pattern,
                   size_t length, uint64_t turn)
{
    struct coding coding = coding_of(sender, pattern.part);

    /* A change may void what receivers had of the stripe, and another may come with each cycle. The
     * files that only share it must not wait for ever, so it gets all the repair that there is. */
    if (pattern.part == PART_DATA && coding.overhead > 0 && sender->cycles == 0 &&
        carousel_is_mixed(&sender->catalogue, pattern.stripe))
        coding.overhead = 1;
    coded->pattern = pattern;
    coded->pattern.channel = sender->channel.id;
    coded->pattern.serial = sender->catalogue.serial;
    transmitter_encode(&sender->transmitter, coded, length, &coding, turn);
}

static void send_slice(struct sender *sender, struct coded_stripe *coded, unsigned slice)
{
    coded->pattern.position =
        (uint64_t)(sender->position * (double)sender->catalogue.cycle_microseconds);
    transmitter_send(&sender->transmitter, coded, slice);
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
    struct coded_stripe *coded = &sender->announcement;
    size_t capacity = capacity_of(sender, PART_INDEX);

    follow_interface(sender);
    for (enum part part = 0; part < PART_DATA; part++) {
        const struct buffer *bytes = bytes_of(sender, part);
        uint32_t count = (uint32_t)divide_up(bytes->length, capacity);

        if (!count || clock_seconds() < sender->announce_at[part])
            continue;
        sender->announce_at[part] = clock_seconds() + sender->announce_every[part];
        for (uint32_t number = 0; number < count && !*sender->config->stop; number++) {
            size_t length = MIN(capacity, bytes->length - number * capacity);

            memcpy(coded_stripe_bytes(coded), bytes->bytes + number * capacity, length);
            encode(sender, coded, (struct packet){.part = part, .stripe = number, .stripes = count},
                   length, 0);
            send_slice(sender, coded, 0);
        }
    }
    return !*sender->config->stop;
}

static double seconds_for(const struct sender *sender, enum part part, size_t length)
{
    struct coding coding = coding_of(sender, part);

    return (double)transmitter_cost(&sender->transmitter, length, &coding,
                                    sender->paced_socket.framing) /
           (double)sender->config->rate;
}

static void plan_interleaving(struct sender *sender)
{
    const struct catalogue *catalogue = &sender->catalogue;
    double depth = (double)sender->config->interleave;

    interleaver_clear(&sender->interleaver);
    if (depth == 0)
        depth =
            fmin(SPREAD_SECONDS / seconds_for(sender, PART_DATA,
                                              catalogue->stripe_bytes / BLOCK_BYTES * BLOCK_BYTES),
                 MOST_USUAL_DEPTH);
    interleaver_init(&sender->interleaver, catalogue, (unsigned)depth, sender->config->overhead);
}

/* Works out how often to announce, and from what that leaves, how long a cycle takes. */
static void plan_cycle(struct sender *sender)
{
    struct catalogue *catalogue = &sender->catalogue;
    double share = 1, seconds = 0;
    size_t capacity = capacity_of(sender, PART_INDEX);

    for (enum part part = 0; part < PART_DATA; part++) {
        size_t length = bytes_of(sender, part)->length, whole = length / capacity;
        double cost = (double)whole * seconds_for(sender, part, capacity) +
                      (length % capacity ? seconds_for(sender, part, length % capacity) : 0);

        sender->announce_every[part] = catalogue_interval(part, cost);
        sender->announce_at[part] = 0;
        share -= cost / sender->announce_every[part];
    }
    for (uint32_t i = 0; i < catalogue->stripe_count; i++)
        seconds += seconds_for(sender, PART_DATA, catalogue->stripes[i].length) *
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
    sender->transmitter.packet_bytes = sender->packet_bytes;
    next.serial = serial_next(config->key_path, catalogue->serial);
    next.url = text_copy(config->url);
    next.rate = config->rate;
    next.stripe_bytes = (uint32_t)CLAMP((uint64_t)((double)config->rate * LONGEST_STRIPE_SECONDS),
                                        BLOCK_BYTES, capacity_of(sender, PART_DATA));
    catalogue_clear(catalogue);
    *catalogue = next;
    catalogue_lay_out(catalogue);
    plan_interleaving(sender);
    /* The index holds the length of a cycle, which depends on that of the index. */
    encode_index(sender);
    plan_cycle(sender);
    encode_index(sender);
    sender->cycles = 0;
    sender->position = 0;
    config->began(catalogue);
    return 0;
}

/* Reads and encodes the step's stripe, unless an earlier slice has. */
static struct coded_stripe *stripe_for(struct sender *sender, const struct interleaver_step *step)
{
    struct catalogue *catalogue = &sender->catalogue;
    const struct catalogue_stripe *layout = &catalogue->stripes[step->stripe];
    int64_t seats = sender->interleaver.depth + 1;
    struct on_air *seat = &sender->on_air[(step->place + seats) % seats];

    if (seat->place != step->place) {
        uint64_t earlier_turns = (sender->all_cycles + 1) << catalogue->files[layout->entry].disk;

        seat->place = step->place;
        carousel_read(sender->root, &sender->snapshots, catalogue, step->stripe,
                      coded_stripe_bytes(&seat->coded));
        encode(sender, &seat->coded,
               (struct packet){
                   .part = PART_DATA, .stripe = step->stripe, .stripes = catalogue->stripe_count},
               layout->length, earlier_turns + (uint64_t)step->turn);
    }
    return &seat->coded;
}

static void send_cycle(struct sender *sender)
{
    const struct catalogue *catalogue = &sender->catalogue;
    struct interleaver_step step;
    double until = clock_seconds() + SHORTEST_RESCAN_SECONDS;

    for (size_t i = 0; i < COUNT_OF(sender->on_air); i++)
        sender->on_air[i].place = INT64_MIN;
    for (uint64_t number = 0; announce(sender) && (packets_fit(sender) || sender->troubled) &&
                              interleaver_step(&sender->interleaver, number, &step);
         number++) {
        sender->position = fmax((double)sender->cycles + step.position, 0);
        send_slice(sender, stripe_for(sender, &step), step.slice);
    }
    while (!catalogue->stripe_count && announce(sender) && clock_seconds() < until)
        usleep((useconds_t)(catalogue_interval(PART_INDEX, 0) * 1e6));
    sender->cycles++;
    sender->all_cycles++;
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
    interleaver_clear(&sender->interleaver);
    coded_stripe_clear(&sender->announcement);
    for (size_t i = 0; i < COUNT_OF(sender->on_air); i++)
        coded_stripe_clear(&sender->on_air[i].coded);
    catalogue_clear(&sender->catalogue);
    buffer_clear(&sender->index);
    snapshots_clear(&sender->snapshots);
    free(sender->root);
    free(sender);
    return result;
}
