#include "engine/tree/saved.h"

#include <string.h>

enum { SETTLED_FLAG = 1 << 4, KIND_BITS = 2, KIND_MASK = 3 };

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

static void put_facts(struct buffer *out, const struct facts *facts, const struct facts *last)
{
    put_number(out,
               facts->kind | facts->listed_kind << KIND_BITS | (facts->settled ? SETTLED_FLAG : 0),
               0);
    put_number(out, facts->size, 0);
    put_number(out, facts->listed_size, facts->size);
    put_number(out, facts->mtime, last->mtime);
    put_number(out, facts->listed_mtime, facts->mtime);
    put_number(out, facts->modified, last->modified);
    put_number(out, facts->noticed_at, last->noticed_at);
    put_number(out, facts->probed_at, last->probed_at);
}

/* `facts` holds the previous entry's on the way in. */
static void take_facts(struct cursor *cursor, struct facts *facts)
{
    int64_t flags = take_number(cursor, 0);

    facts->kind = (uint8_t)(flags & KIND_MASK);
    facts->listed_kind = (uint8_t)(flags >> KIND_BITS & KIND_MASK);
    facts->settled = flags & SETTLED_FLAG;
    facts->size = take_number(cursor, 0);
    facts->listed_size = take_number(cursor, facts->size);
    facts->mtime = take_number(cursor, facts->mtime);
    facts->listed_mtime = take_number(cursor, facts->mtime);
    facts->modified = take_number(cursor, facts->modified);
    facts->noticed_at = take_number(cursor, facts->noticed_at);
    facts->probed_at = take_number(cursor, facts->probed_at);
    cursor->broken |= facts->kind > ENTRY_FOLDER || facts->size < LISTING_UNKNOWN_SIZE;
}

void saved_encode(const struct saved_header *header, const struct roster *roster,
                  struct buffer *out)
{
    const struct facts none = {0};

    put_number(out, header->fetched_at, 0);
    put_number(out, header->mtime, 0);
    put_number(out, (int64_t)roster->count, 0);
    for (size_t i = 0; i < roster->count; i++) {
        const struct node *node = roster->nodes[i];

        buffer_append(out, node->name, strlen(node->name) + 1);
        put_facts(out, &node->facts, i ? &roster->nodes[i - 1]->facts : &none);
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

struct roster *saved_decode(const struct buffer *bytes, struct node *folder,
                            struct saved_header *header)
{
    if (!bytes->length)
        return NULL;
    const unsigned char *start = (const unsigned char *)bytes->bytes;
    struct cursor cursor = {start, start + bytes->length, false};
    struct facts facts = {0};
    const char *name = "";

    header->fetched_at = take_number(&cursor, 0);
    header->mtime = take_number(&cursor, 0);
    uint64_t count = (uint64_t)take_number(&cursor, 0);
    if (count > bytes->length)
        return NULL;

    struct roster *roster = roster_create((size_t)count);
    while (roster->count < count && !cursor.broken) {
        name = take_name(&cursor, name);
        take_facts(&cursor, &facts);
        roster->nodes[roster->count++] = node_create(folder, name, &facts);
    }
    if (!cursor.broken)
        return roster;
    roster_release(roster);
    return NULL;
}
