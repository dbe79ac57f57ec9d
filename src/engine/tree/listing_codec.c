#include "engine/tree/listing_codec.h"

#include <string.h>

enum { SETTLED_FLAG = 1 << 4, KIND_BITS = 2, KIND_MASK = 3 };

/* How the format writes `fallen_back`. */
enum { FALLEN_BACK_SIZE = -2 };

struct cursor {
    const unsigned char *at, *end;
    bool broken;
};

/* Numbers are saved as the difference from a likely value, so that most take one byte. */
static void put_number(struct buffer *out, int64_t value, int64_t likely)
{
    uint64_t difference = (uint64_t)value - (uint64_t)likely;
    uint64_t folded = difference << 1 ^ -(difference >> 63);
    unsigned char bytes[10];
    size_t length = 0;

    for (; folded >= 0x80; folded >>= 7)
        bytes[length++] = (unsigned char)(folded | 0x80);
    bytes[length++] = (unsigned char)folded;
    buffer_append(out, bytes, length);
}

static int64_t take_number(struct cursor *cursor, int64_t likely)
{
    uint64_t folded = 0;

    for (unsigned shift = 0; shift < 64 && cursor->at < cursor->end; shift += 7) {
        unsigned char byte = *cursor->at++;

        folded |= (uint64_t)(byte & 0x7f) << shift;
        if (byte < 0x80)
            return (int64_t)((uint64_t)likely + (folded >> 1 ^ -(folded & 1)));
    }
    cursor->broken = true;
    return 0;
}

static void put_attributes(struct buffer *out, const struct attributes *attributes,
                           const struct attributes *last)
{
    put_number(out,
               attributes->kind | attributes->listed_kind << KIND_BITS |
                   (attributes->settled ? SETTLED_FLAG : 0),
               0);
    put_number(out, attributes->size, 0);
    put_number(out, attributes->fallen_back ? FALLEN_BACK_SIZE : attributes->listed_size,
               attributes->size);
    put_number(out, attributes->mtime, last->mtime);
    put_number(out, attributes->listed_mtime, attributes->mtime);
    put_number(out, attributes->modified, last->modified);
    put_number(out, attributes->noticed_at, last->noticed_at);
    put_number(out, attributes->probed_at, last->probed_at);
}

/* `attributes` holds the previous entry's on the way in. */
static void take_attributes(struct cursor *cursor, struct attributes *attributes)
{
    int64_t flags = take_number(cursor, 0);

    attributes->kind = (uint8_t)(flags & KIND_MASK);
    attributes->listed_kind = (uint8_t)(flags >> KIND_BITS & KIND_MASK);
    attributes->settled = flags & SETTLED_FLAG;
    attributes->size = take_number(cursor, 0);
    attributes->listed_size = take_number(cursor, attributes->size);
    attributes->fallen_back = attributes->listed_size == FALLEN_BACK_SIZE;
    if (attributes->fallen_back)
        attributes->listed_size = LISTING_UNKNOWN_SIZE;
    attributes->mtime = take_number(cursor, attributes->mtime);
    attributes->listed_mtime = take_number(cursor, attributes->mtime);
    attributes->modified = take_number(cursor, attributes->modified);
    attributes->noticed_at = take_number(cursor, attributes->noticed_at);
    attributes->probed_at = take_number(cursor, attributes->probed_at);
    cursor->broken |= attributes->kind > ENTRY_FOLDER || attributes->size < LISTING_UNKNOWN_SIZE;
}

void listing_codec_encode(const struct listing_codec_header *header, const struct entries *entries,
                          struct buffer *out)
{
    const struct attributes none = {0};

    put_number(out, header->fetched_at, 0);
    put_number(out, header->mtime, 0);
    put_number(out, (int64_t)entries->count, 0);
    for (size_t i = 0; i < entries->count; i++) {
        const struct node *node = entries->nodes[i];

        buffer_append(out, node->name, strlen(node->name) + 1);
        put_attributes(out, &node->attributes, i ? &entries->nodes[i - 1]->attributes : &none);
    }
}

static const char *take_name(struct cursor *cursor, const char *previous)
{
    const char *name = (const char *)cursor->at;
    size_t room = (size_t)(cursor->end - cursor->at), length = strnlen(name, room);

    if (length == room || length > LISTING_MAX_NAME || strcmp(name, previous) <= 0 ||
        strchr(name, '/') || strcmp(name, ".") == 0 || strcmp(name, "..") == 0) {
        cursor->broken = true;
        return "";
    }
    cursor->at += length + 1;
    return name;
}

struct entries *listing_codec_decode(const struct buffer *bytes, struct node *folder,
                                     struct listing_codec_header *header)
{
    if (!bytes->length)
        return NULL;
    const unsigned char *start = (const unsigned char *)bytes->bytes;
    struct cursor cursor = {start, start + bytes->length, false};
    struct attributes attributes = {0};
    const char *name = "";

    header->fetched_at = take_number(&cursor, 0);
    header->mtime = take_number(&cursor, 0);
    uint64_t count = (uint64_t)take_number(&cursor, 0);
    if (count > bytes->length)
        return NULL;

    struct entries *entries = entries_create((size_t)count);
    while (entries->count < count && !cursor.broken) {
        name = take_name(&cursor, name);
        take_attributes(&cursor, &attributes);
        entries->nodes[entries->count++] = node_create(folder, name, &attributes);
    }
    if (!cursor.broken)
        return entries;
    entries_release(entries);
    return NULL;
}
