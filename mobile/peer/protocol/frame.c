#include "mobile/peer/protocol/frame.h"

#include "base/memory.h"
#include "base/text.h"
#include "base/wire.h"

#include <math.h>
#include <string.h>

/* No file has more blocks, and no age or count is larger. */
#define MOST_BLOCKS (UINT64_C(1) << 32)
static const double LARGEST_REAL = 1e15;

static void put_flags(struct buffer *out, bool first, bool second, bool third, bool fourth)
{
    wire_put(out, (uint64_t)(first | second << 1 | third << 2 | fourth << 3), 1);
}

/* Returns the fourth. */
static bool take_flags(struct wire *wire, bool *first, bool *second, bool *third)
{
    uint64_t flags = wire_take(wire, 1);

    *first = flags & 1;
    *second = flags & 2;
    *third = flags & 4;
    return flags & 8;
}

static double take_finite(struct wire *wire)
{
    double value = wire_take_real(wire);

    wire->broken |= value > LARGEST_REAL;
    return value;
}

static void put_wish(struct buffer *out, const struct frame *frame)
{
    put_flags(out, frame->wish.listing, frame->wish.opening, frame->wish.contends,
              frame->wish.share);
    wire_put(out, frame->wish.first, 8);
    wire_put(out, frame->wish.count, 1);
    wire_put_text(out, frame->path ? frame->path : "");
}

static void take_wish(struct wire *wire, struct frame *frame)
{
    frame->wish.share =
        take_flags(wire, &frame->wish.listing, &frame->wish.opening, &frame->wish.contends);
    frame->wish.first = wire_take(wire, 8);
    frame->wish.count = wire_take(wire, 1);
    wire_take_text(wire, frame->decoded_path, sizeof(frame->decoded_path));
    wire->broken |= frame->wish.first > MOST_BLOCKS || frame->wish.count > FRAME_SPAN;
}

static void put_offer(struct buffer *out, const struct offer *offer)
{
    const struct span_mask *masks[] = {&offer->have, &offer->coming, &offer->asking};

    put_flags(out, offer->published, offer->gone, offer->stored, offer->busy);
    wire_put(out, (uint64_t)offer->version.size, 8);
    wire_put(out, (uint64_t)offer->version.modified, 8);
    wire_put_text(out, offer->version.etag);
    wire_put_real(out, offer->age);
    for (size_t i = 0; i < COUNT_OF(masks); i++)
        for (size_t word = 0; word < COUNT_OF(masks[i]->words); word++)
            wire_put(out, masks[i]->words[word], 8);
}

static void take_offer(struct wire *wire, struct offer *offer)
{
    struct span_mask *masks[] = {&offer->have, &offer->coming, &offer->asking};

    offer->busy = take_flags(wire, &offer->published, &offer->gone, &offer->stored);
    offer->version.size = (int64_t)wire_take(wire, 8);
    offer->version.modified = (int64_t)wire_take(wire, 8);
    wire_take_text(wire, offer->version.etag, sizeof(offer->version.etag));
    offer->version =
        version_decode(offer->version.size, offer->version.modified, true, offer->version.etag);
    offer->age = take_finite(wire);
    for (size_t i = 0; i < COUNT_OF(masks); i++)
        for (size_t word = 0; word < COUNT_OF(masks[i]->words); word++)
            masks[i]->words[word] = wire_take(wire, 8);
    /* The tag will go into a request's header. */
    wire->broken |= offer->version.size < 0 || strpbrk(offer->version.etag, "\r\n") != NULL;
}

static void put_stamp(struct buffer *out, const struct peer_stamp *stamp)
{
    wire_put(out, stamp->item, 8);
    wire_put(out, stamp->version.counter, 8);
    wire_put(out, stamp->version.author, 8);
    wire_put_real(out, stamp->age);
}

static void take_stamp(struct wire *wire, struct peer_stamp *stamp)
{
    stamp->item = wire_take(wire, 8);
    stamp->version.counter = wire_take(wire, 8);
    stamp->version.author = wire_take(wire, 8);
    stamp->age = take_finite(wire);
}

static void put_search(struct buffer *out, const struct frame *frame)
{
    const struct peer_search *search = &frame->message.search;
    enum peer_message_kind kind = frame->message.kind;

    wire_put(out, search->asker, 8);
    wire_put(out, search->id, 8);
    wire_put(out, search->item, 8);
    wire_put(out, search->version.counter, 8);
    wire_put(out, search->version.author, 8);
    if (kind == PEER_REPLY) {
        wire_put(out, search->holder, 8);
        wire_put(out, search->original, 1);
        put_offer(out, &frame->offer);
    } else if (kind == PEER_FINDING) {
        wire_put_real(out, search->ended.least);
        wire_put_real(out, search->ended.most);
    } else {
        wire_put(out, search->ttl, 1);
    }
    if (kind == PEER_QUERY)
        put_wish(out, frame);
}

static void take_search(struct wire *wire, struct frame *frame)
{
    struct peer_search *search = &frame->message.search;
    enum peer_message_kind kind = frame->message.kind;

    search->asker = wire_take(wire, 8);
    search->id = wire_take(wire, 8);
    search->item = wire_take(wire, 8);
    search->version.counter = wire_take(wire, 8);
    search->version.author = wire_take(wire, 8);
    if (kind == PEER_REPLY) {
        search->holder = wire_take(wire, 8);
        search->original = wire_take(wire, 1);
        take_offer(wire, &frame->offer);
    } else if (kind == PEER_FINDING) {
        search->ended.least = take_finite(wire);
        search->ended.most = wire_take_real(wire);
    } else {
        search->ttl = (unsigned)wire_take(wire, 1);
    }
    if (kind == PEER_QUERY)
        take_wish(wire, frame);
}

static void put_message(struct buffer *out, const struct frame *frame)
{
    const struct peer_message *message = &frame->message;

    wire_put(out, message->kind, 1);
    wire_put(out, message->hops, 1);
    if (message->kind == PEER_REPORT) {
        put_stamp(out, &message->report);
    } else if (message->kind == PEER_TABLE) {
        wire_put(out, message->table.first, 8);
        wire_put(out, message->table.last, 8);
        for (size_t i = 0; i < message->table.count; i++)
            put_stamp(out, &message->table.stamps[i]);
    } else {
        put_search(out, frame);
    }
}

static void take_message(struct wire *wire, struct frame *frame)
{
    struct peer_message *message = &frame->message;
    uint64_t kind = wire_take(wire, 1);

    wire->broken |= kind > PEER_TABLE;
    message->kind = (enum peer_message_kind)MIN(kind, PEER_TABLE);
    message->hops = (unsigned)wire_take(wire, 1);
    if (message->kind == PEER_REPORT) {
        take_stamp(wire, &message->report);
    } else if (message->kind == PEER_TABLE) {
        message->table.first = wire_take(wire, 8);
        message->table.last = wire_take(wire, 8);
        message->table.stamps = frame->stamps;
        while (wire_left(wire) && !wire->broken && message->table.count < PEER_STAMPS_PER_MESSAGE)
            take_stamp(wire, &frame->stamps[message->table.count++]);
    } else {
        take_search(wire, frame);
    }
}

static void put_routed(struct buffer *out, const struct frame *frame)
{
    wire_put(out, frame->hops_left, 1);
    wire_put(out, frame->host, 8);
    wire_put(out, frame->to, 8);
    wire_put(out, frame->ticket, 8);
    if (frame->kind == FRAME_GET) {
        wire_put(out, frame->digest, 8);
        wire_put(out, frame->query, 8);
        put_wish(out, frame);
    } else if (frame->kind == FRAME_BLOCK) {
        wire_put(out, frame->block, 8);
        buffer_append(out, frame->bytes, frame->length);
    } else if (frame->kind == FRAME_END) {
        wire_put(out, frame->ending, 1);
    }
}

static void take_rest(struct wire *wire, struct frame *frame)
{
    frame->length = wire_left(wire);
    frame->bytes = wire_take_bytes(wire, frame->length);
}

static void take_routed(struct wire *wire, struct frame *frame)
{
    frame->hops_left = (unsigned)wire_take(wire, 1);
    frame->host = wire_take(wire, 8);
    frame->to = wire_take(wire, 8);
    frame->ticket = wire_take(wire, 8);
    if (frame->kind == FRAME_GET) {
        frame->digest = wire_take(wire, 8);
        frame->query = wire_take(wire, 8);
        take_wish(wire, frame);
    } else if (frame->kind == FRAME_BLOCK) {
        frame->block = wire_take(wire, 8);
        take_rest(wire, frame);
        wire->broken |= !frame->length || frame->length > BLOCK_BYTES;
    } else if (frame->kind == FRAME_END) {
        uint64_t ending = wire_take(wire, 1);

        frame->ending = ending <= ENDING_BUSY ? (enum ending)ending : ENDING_MISSING;
    }
}

void frame_encode(const struct frame *frame, struct buffer *out)
{
    wire_put(out, frame->kind, 1);
    if (frame->kind == FRAME_INTRODUCTION) {
        wire_put(out, frame->host, 8);
    } else if (frame->kind == FRAME_ADVERT) {
        wire_put(out, frame->advert.host, 8);
        wire_put(out, frame->advert.serial, 8);
        wire_put(out, frame->advert.publishes, 1);
        for (size_t i = 0; i < frame->advert.count; i++)
            wire_put(out, frame->advert.neighbours[i], 8);
    } else if (frame->kind == FRAME_DEMANDS) {
        wire_put(out, frame->host, 8);
        wire_put(out, frame->serial, 8);
        wire_put(out, frame->room, 8);
        if (frame->length)
            buffer_append(out, frame->bytes, frame->length);
    } else if (frame->kind == FRAME_MESSAGE) {
        put_message(out, frame);
    } else if (frame->kind == FRAME_FOUND) {
        wire_put(out, frame->host, 8);
        wire_put(out, frame->query, 8);
    } else if (frame->kind == FRAME_REST) {
        wire_put(out, frame->rest, 1);
    } else if (frame_is_routed(frame->kind)) {
        put_routed(out, frame);
    }
}

static void take_advert(struct wire *wire, struct advert *advert)
{
    advert->host = wire_take(wire, 8);
    advert->serial = wire_take(wire, 8);
    advert->publishes = wire_take(wire, 1);
    while (wire_left(wire) && !wire->broken && advert->count < FRAME_MAX_NEIGHBOURS)
        advert->neighbours[advert->count++] = wire_take(wire, 8);
}

static void take_demands(struct wire *wire, struct frame *frame)
{
    struct demand demand;

    frame->host = wire_take(wire, 8);
    frame->serial = wire_take(wire, 8);
    frame->room = wire_take(wire, 8);
    frame->bytes = wire->at;
    frame->length = wire_left(wire);
    for (size_t count = 0; count < FRAME_MAX_DEMANDS && frame_take_demand(wire, &demand); count++)
        continue;
}

static void take_found(struct wire *wire, struct frame *frame)
{
    frame->host = wire_take(wire, 8);
    frame->query = wire_take(wire, 8);
}

bool frame_decode(const uint8_t *bytes, size_t length, struct frame *frame)
{
    struct wire wire = wire_open(bytes, length);
    uint64_t kind = wire_take(&wire, 1);

    *frame = (struct frame){.kind = (enum frame_kind)MIN(kind, FRAME_KINDS),
                            .path = frame->decoded_path};
    if (frame->kind == FRAME_INTRODUCTION)
        frame->host = wire_take(&wire, 8);
    else if (frame->kind == FRAME_ADVERT)
        take_advert(&wire, &frame->advert);
    else if (frame->kind == FRAME_DEMANDS)
        take_demands(&wire, frame);
    else if (frame->kind == FRAME_MESSAGE)
        take_message(&wire, frame);
    else if (frame->kind == FRAME_FOUND)
        take_found(&wire, frame);
    else if (frame->kind == FRAME_REST)
        frame->rest = (unsigned)wire_take(&wire, 1);
    else if (frame->kind == FRAME_KINDS)
        return true; /* a later release's, to be passed over */
    else if (frame_is_routed(frame->kind))
        take_routed(&wire, frame);
    return wire_is_spent(&wire) && length <= FRAME_MAX_BYTES;
}

void frame_put_demand(const struct demand *demand, struct buffer *out)
{
    wire_put(out, demand->key, 8);
    wire_put(out, demand->size, 8);
    wire_put_real(out, demand->frequency);
    wire_put_text(out, demand->name);
}

bool frame_take_demand(struct wire *wire, struct demand *demand)
{
    if (!wire_left(wire))
        return false;
    demand->key = wire_take(wire, 8);
    demand->size = wire_take(wire, 8);
    demand->frequency = take_finite(wire);
    wire_take_text(wire, demand->name, sizeof(demand->name));
    wire->broken |= !demand->size || block_count(demand->size) > MOST_BLOCKS || !*demand->name ||
                    strpbrk(demand->name, "\r\n");
    return !wire->broken;
}

void frame_put_listing(const struct listing *listing, double age, struct buffer *out)
{
    wire_put_real(out, age);
    for (const struct listing_entry *entry = listing->entries;
         entry < listing->entries + listing->count; entry++) {
        wire_put_text(out, entry->name);
        wire_put(out, entry->kind, 1);
        wire_put(out, (uint64_t)entry->size, 8);
        wire_put(out, (uint64_t)entry->mtime, 8);
    }
}

bool frame_take_listing(const void *bytes, size_t length, struct listing *listing, double *age)
{
    struct wire wire = wire_open(bytes, length);
    char name[LISTING_MAX_NAME + 1];
    size_t capacity = 0;

    *listing = (struct listing){.format = "peer"};
    *age = take_finite(&wire);
    while (wire_left(&wire) && !wire.broken) {
        wire_take_text(&wire, name, sizeof(name));
        uint64_t kind = wire_take(&wire, 1);
        int64_t size = (int64_t)wire_take(&wire, 8), mtime = (int64_t)wire_take(&wire, 8);

        wire.broken |=
            !manifest_is_name(name) || kind > ENTRY_FOLDER ||
            (size != LISTING_UNKNOWN_SIZE && (size < 0 || kind != ENTRY_FILE)) ||
            listing->count == LISTING_MAX_ENTRIES ||
            (listing->count && strcmp(listing->entries[listing->count - 1].name, name) >= 0);
        if (wire.broken)
            break;
        listing->entries =
            memory_grow(listing->entries, &capacity, listing->count + 1, sizeof(*listing->entries));
        listing->entries[listing->count++] = (struct listing_entry){
            text_copy(name), (enum entry_kind)kind, size, mtime, .mtime_step = 1};
    }
    if (wire.broken)
        listing_clear(listing);
    return !wire.broken;
}
