#include "engine/tree/listing_codec.h"

#include "base/wire.h"

#include <string.h>

enum { SETTLED_FLAG = 1 << 4, EXECUTABLE_FLAG = 1 << 5, KIND_BITS = 2, KIND_MASK = 3 };

/* How the format writes `fallen_back`. */
enum { FALLEN_BACK_SIZE = -2 };

static void put_attributes(struct buffer *out, const struct attributes *attributes,
                           const struct attributes *last)
{
    wire_put_near(out,
                  attributes->kind | attributes->listed_kind << KIND_BITS |
                      (attributes->settled ? SETTLED_FLAG : 0) |
                      (attributes->executable ? EXECUTABLE_FLAG : 0),
                  0);
    wire_put_near(out, attributes->size, 0);
    wire_put_near(out, attributes->fallen_back ? FALLEN_BACK_SIZE : attributes->listed_size,
                  attributes->size);
    wire_put_near(out, attributes->mtime, last->mtime);
    wire_put_near(out, attributes->listed_mtime, attributes->mtime);
    wire_put_near(out, attributes->modified, last->modified);
    wire_put_near(out, attributes->noticed_at, last->noticed_at);
    wire_put_near(out, attributes->probed_at, last->probed_at);
}

/* `attributes` holds the previous entry's on the way in. */
static void take_attributes(struct wire *wire, struct attributes *attributes)
{
    int64_t flags = wire_take_near(wire, 0);

    attributes->kind = (uint8_t)(flags & KIND_MASK);
    attributes->listed_kind = (uint8_t)(flags >> KIND_BITS & KIND_MASK);
    attributes->settled = flags & SETTLED_FLAG;
    attributes->executable = flags & EXECUTABLE_FLAG;
    attributes->size = wire_take_near(wire, 0);
    attributes->listed_size = wire_take_near(wire, attributes->size);
    attributes->fallen_back = attributes->listed_size == FALLEN_BACK_SIZE;
    if (attributes->fallen_back)
        attributes->listed_size = LISTING_UNKNOWN_SIZE;
    attributes->mtime = wire_take_near(wire, attributes->mtime);
    attributes->listed_mtime = wire_take_near(wire, attributes->mtime);
    attributes->modified = wire_take_near(wire, attributes->modified);
    attributes->noticed_at = wire_take_near(wire, attributes->noticed_at);
    attributes->probed_at = wire_take_near(wire, attributes->probed_at);
    wire->broken |= attributes->kind > ENTRY_FOLDER || attributes->size < LISTING_UNKNOWN_SIZE;
}

/* The links follow the entries, where a reader that does not know of them never looks. A validator
 * follows the links in the same way. */
static void put_links(struct buffer *out, const struct listing_header *header,
                      const struct entries *entries)
{
    bool wanted = header->any_links || header->validator[0];

    for (size_t i = 0; i < entries->count; i++)
        wanted |= entries->nodes[i]->link != NULL;
    if (!wanted)
        return;
    wire_put_near(out, header->any_links, 0);
    for (size_t i = 0; i < entries->count; i++)
        wire_put_text(out, entries->nodes[i]->link ? entries->nodes[i]->link : "");
}

static void take_links(struct wire *wire, struct listing_header *header, struct entries *entries)
{
    char link[LISTING_MAX_LINK + 1];

    header->any_links = false;
    if (wire->broken || !wire_left(wire))
        return;
    header->any_links = wire_take_near(wire, 0) & 1;
    for (size_t i = 0; i < entries->count && !wire->broken; i++) {
        wire_take_text(wire, link, sizeof(link));
        if (!wire->broken && *link)
            node_set_link(entries->nodes[i], link);
    }
}

void listing_codec_encode(const struct listing_header *header, const struct entries *entries,
                          struct buffer *out)
{
    const struct attributes none = {0};

    wire_put_near(out, header->fetched_at, 0);
    wire_put_near(out, header->mtime, 0);
    wire_put_near(out, (int64_t)entries->count, 0);
    for (size_t i = 0; i < entries->count; i++) {
        const struct node *node = entries->nodes[i];

        buffer_append(out, node->name, strlen(node->name) + 1);
        put_attributes(out, &node->attributes, i ? &entries->nodes[i - 1]->attributes : &none);
    }
    put_links(out, header, entries);
    if (header->validator[0])
        wire_put_text(out, header->validator);
}

static const char *take_name(struct wire *wire, const char *previous)
{
    const char *name = (const char *)wire->at;
    size_t room = wire_left(wire), length = strnlen(name, room);

    if (length == room || length > LISTING_MAX_NAME || strcmp(name, previous) <= 0 ||
        strchr(name, '/') || strcmp(name, ".") == 0 || strcmp(name, "..") == 0) {
        wire->broken = true;
        return "";
    }
    wire->at += length + 1;
    return name;
}

struct entries *listing_codec_decode(const struct buffer *bytes, struct node *folder,
                                     struct listing_header *header)
{
    struct wire wire = wire_open(bytes->bytes, bytes->length);
    struct attributes attributes = {0};
    const char *name = "";

    header->fetched_at = wire_take_near(&wire, 0);
    header->mtime = wire_take_near(&wire, 0);
    uint64_t count = (uint64_t)wire_take_near(&wire, 0);
    if (wire.broken || count > bytes->length)
        return NULL;

    struct entries *entries = entries_create((size_t)count);
    while (entries->count < count && !wire.broken) {
        name = take_name(&wire, name);
        take_attributes(&wire, &attributes);
        entries->nodes[entries->count++] = node_create(folder, name, &attributes);
    }
    take_links(&wire, header, entries);
    header->validator[0] = '\0';
    if (!wire.broken && wire_left(&wire))
        wire_take_text(&wire, header->validator, sizeof(header->validator));
    if (!wire.broken)
        return entries;
    entries_release(entries);
    return NULL;
}
