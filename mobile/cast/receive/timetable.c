/* When blocks are due, and from that, which orders wait for them. */
#include "base/block.h"
#include "base/clock.h"
#include "mobile/cast/receive/state.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>

/* The sender counts as gone after this much silence, or a few stripes' worth if that is more. */
static const double SILENCE_SECONDS = 3;

/* How long a metered mount that has just started listens before it turns to the origin. */
static const double FIRST_LISTEN_SECONDS = 2;

/* About what a byte takes on the air, with its headers and repair. */
static const double PACKING = 1.5;

static double stripe_seconds(const struct edition *edition)
{
    return PACKING * edition->catalogue.stripe_bytes / (double)edition->catalogue.rate;
}

bool timetable_is_live(const struct receiver *receiver)
{
    return receiver->edition &&
           clock_seconds() <
               receiver->heard_at + fmax(SILENCE_SECONDS, 4 * stripe_seconds(receiver->edition));
}

double timetable_now(const struct edition *edition)
{
    return edition->position +
           fmin(clock_seconds() - edition->position_at, stripe_seconds(edition));
}

double timetable_due(const struct edition *edition, uint32_t entry, uint64_t block)
{
    const struct catalogue *catalogue = &edition->catalogue;
    double period = catalogue_period(catalogue, entry);
    /* It has come only when its whole stripe has. */
    double ahead = catalogue_phase(catalogue, entry, block) + 2 * stripe_seconds(edition) -
                   timetable_now(edition);

    return ahead - floor(ahead / period) * period;
}

bool timetable_tell(void *source, uint64_t key, double *due, double *period)
{
    const struct receiver *receiver = source;
    uint32_t entry = edition_find(receiver->edition, key);

    if (entry == MANIFEST_NONE || !timetable_is_live(receiver))
        return false;
    *due = timetable_due(receiver->edition, entry, 0);
    *period = catalogue_period(&receiver->edition->catalogue, entry);
    return true;
}

/* At the latest. No block can be taken before them. */
static double hashes_due(const struct catalogue *catalogue)
{
    double bytes = PACKING * PACKET_HASH_BYTES * (double)catalogue->block_count;

    return catalogue_has_hashes(catalogue)
               ? 0
               : catalogue_interval(PART_HASHES, bytes / (double)catalogue->rate);
}

static bool comes_sooner(const struct receiver *receiver, const struct order *order, uint32_t entry)
{
    const struct edition *edition = receiver->edition;
    const struct catalogue *catalogue = &edition->catalogue;
    uint64_t bytes = order->end - order->offset;
    double sending = catalogue_period(catalogue, entry) * (double)bytes /
                     (double)catalogue->disks[catalogue->files[entry].disk].bytes;
    double due = timetable_due(edition, entry, order->offset / BLOCK_BYTES);
    double last = timetable_due(edition, entry, (order->end - 1) / BLOCK_BYTES);

    /* Once its first block has been due, what is left is on the air. */
    return hashes_due(catalogue) + (order->waiting && last < due ? last : due + sending) <
           source_origin_seconds(receiver->engine, bytes, true);
}

/* A file that has changed since the catalogue was made cannot be sent as listed. Until its entry
 * changes, it is the origin's. */
static bool is_overtaken(const struct receiver *receiver, const struct order *order, uint32_t entry)
{
    struct edition *edition = receiver->edition;

    edition->items[entry].overtaken |=
        order->mirror_differs && order->mirrored.size >= 0 &&
        order->mirrored.modified > edition->catalogue.manifest.entries[entry].mtime;
    return edition->items[entry].overtaken && source_origin_is_usable(receiver->engine);
}

/* Answers what the catalogue can. Returns false if the order goes on. */
static bool consult(const struct receiver *receiver, struct order *order)
{
    const struct catalogue *catalogue = &receiver->edition->catalogue;
    char *path = source_path(receiver->engine, order->url);
    uint32_t entry = manifest_find(&catalogue->manifest, path);
    bool foreign = order->kind == ORDER_FETCH && order->bound && !version_is_cast(&order->version);

    free(path);
    if (entry != MANIFEST_NONE && is_overtaken(receiver, order, entry)) {
        if (order->mirror_differs)
            order_answer_version(order, &order->mirrored, 0);
        return order->ended;
    }
    /* A version from elsewhere is fetched from there for as long as that works. */
    if (foreign && (entry == MANIFEST_NONE || source_origin_is_usable(receiver->engine) ||
                    version_is_local(&order->version)))
        return false;
    /* Until the hashes have come, the origin's bytes can only be its own version. */
    if (order->kind == ORDER_FETCH && !order->bound && entry != MANIFEST_NONE &&
        catalogue->manifest.entries[entry].size && !catalogue_has_hashes(catalogue) &&
        !source_config(receiver->engine)->metered && source_origin_is_usable(receiver->engine) &&
        !comes_sooner(receiver, order, entry))
        return false;
    if (foreign) {
        order_fail(order, -ESTALE,
                   "the server is out of reach, and the broadcast has its own version");
    } else if (entry == MANIFEST_NONE ||
               catalogue->manifest.entries[entry].folder != (order->kind == ORDER_LIST)) {
        order_fail(order, -ENOENT, "not in the broadcast");
    } else if (order->kind == ORDER_LIST) {
        struct listing listing;

        manifest_list(&catalogue->manifest, entry, &listing);
        order_answer_listing(order, &listing, 0);
        listing_clear(&listing);
    } else {
        struct version version = catalogue_version(catalogue, entry);

        order_answer_version(order, &version, 0);
    }
    return order->ended;
}

enum course { GO_ON, WAIT, GIVE_UP };

static enum course choose(const struct receiver *receiver, const struct order *order)
{
    const struct engine_config *config = source_config(receiver->engine);
    uint32_t entry = order->kind == ORDER_FETCH && order->bound
                         ? edition_find(receiver->edition, order->key)
                         : MANIFEST_NONE;
    bool carried =
        entry != MANIFEST_NONE && edition_has_version(receiver->edition, entry, &order->version);
    bool live = timetable_is_live(receiver);
    double now = clock_seconds();

    if (live && !carried)
        return GO_ON;
    if (live && !catalogue_has_hashes(&receiver->edition->catalogue))
        return WAIT;
    if (config->metered && (live || now < receiver->started_at + FIRST_LISTEN_SECONDS) &&
        order->cached_age == INFINITY)
        return WAIT;
    if (source_origin_is_usable(receiver->engine) && !order->origin_failed)
        return live && comes_sooner(receiver, order, entry) ? WAIT : GO_ON;
    if (live)
        return WAIT;
    if (order->cached_age < INFINITY || source_origin_is_usable(receiver->engine))
        return GO_ON;
    return now < fmax(order->progress_at, receiver->heard_at) + config->timeout ? WAIT : GIVE_UP;
}

void timetable_take(void *source, struct order *order, enum order_round round)
{
    const struct receiver *receiver = source;
    enum course course = round == ORDER_FIRST ? GO_ON : choose(receiver, order);

    if (round == ORDER_FIRST && timetable_is_live(receiver) && consult(receiver, order))
        return;
    if (course == WAIT)
        order_wait(order);
    else if (course == GIVE_UP)
        order_fail(order, -EHOSTUNREACH,
                   "not cached, and neither the server nor the broadcast is there");
    else
        order_pass(order);
}

void timetable_review(struct receiver *receiver)
{
    list_for_each(link, source_orders(receiver->engine)) {
        struct order *order = container_of(link, struct order, link);

        if (timetable_holds(order) && !order->due && choose(receiver, order) != WAIT)
            order_restart(order);
    }
}
