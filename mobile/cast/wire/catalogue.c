#include "mobile/cast/wire/catalogue.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/wire.h"
#include "origin/address.h"

#include <errno.h>
#include <math.h>
#include <string.h>

enum { MAGIC = 'L' << 24 | 'F' << 16 | 'I' << 8 | PACKET_VERSION };

/* Where a file has its disk. */
enum { FOLDER = 0xff };

#define MOST_BLOCKS (CATALOGUE_MAX_BYTES / HASH_BYTES)

/* Each part is repeated this often, unless that would take more than its share of the rate. */
static const double SHORTEST_INTERVAL = 0.25, SHARES[] = {0.05, 0.02};

void catalogue_clear(struct catalogue *catalogue)
{
    manifest_clear(&catalogue->manifest);
    buffer_clear(&catalogue->hashes);
    free(catalogue->stripes);
    free(catalogue->files);
    free(catalogue->url);
    *catalogue = (struct catalogue){0};
}

static uint64_t size_of(const struct catalogue *catalogue, uint32_t entry)
{
    return catalogue->manifest.entries[entry].size;
}

static void pack_file(struct catalogue *catalogue, uint32_t entry, size_t *capacity)
{
    struct catalogue_disk *disk = &catalogue->disks[catalogue->files[entry].disk];

    catalogue->files[entry].offset = disk->bytes;
    for (uint32_t block = 0; block < block_count(size_of(catalogue, entry)); block++) {
        uint32_t length = (uint32_t)block_length(size_of(catalogue, entry), block);

        if (!disk->stripe_count || catalogue->stripes[catalogue->stripe_count - 1].length + length >
                                       catalogue->stripe_bytes) {
            catalogue->stripes =
                memory_grow(catalogue->stripes, capacity, catalogue->stripe_count + 1,
                            sizeof(*catalogue->stripes));
            catalogue->stripes[catalogue->stripe_count++] =
                (struct catalogue_stripe){entry, block, 0, disk->bytes};
            disk->stripe_count++;
        }
        catalogue->stripes[catalogue->stripe_count - 1].length += length;
        disk->bytes += length;
    }
}

int catalogue_lay_out(struct catalogue *catalogue)
{
    size_t capacity = 0;

    for (uint32_t entry = 0; entry < catalogue->manifest.count; entry++) {
        catalogue->files[entry].first_hash = (uint32_t)catalogue->block_count;
        catalogue->files[entry].next = MANIFEST_NONE;
        catalogue->block_count += block_count(size_of(catalogue, entry));
        if (catalogue->block_count > MOST_BLOCKS)
            return -EFBIG;
    }
    for (unsigned disk = 0; disk < CATALOGUE_DISKS; disk++) {
        struct catalogue_file *last = NULL;

        catalogue->disks[disk].first_stripe = catalogue->stripe_count;
        for (uint32_t entry = 0; entry < catalogue->manifest.count; entry++) {
            if (catalogue->files[entry].disk != disk || !size_of(catalogue, entry))
                continue;
            if (last)
                last->next = entry;
            last = &catalogue->files[entry];
            pack_file(catalogue, entry, &capacity);
        }
    }
    return 0;
}

void catalogue_encode(const struct catalogue *catalogue,
                      const uint8_t secret[crypto_sign_SECRETKEYBYTES], struct buffer *index)
{
    uint8_t signature[crypto_sign_BYTES];

    wire_put(index, MAGIC, 4);
    wire_put(index, catalogue->serial, 8);
    wire_put_text(index, catalogue->url);
    wire_put(index, catalogue->cycle_microseconds, 8);
    wire_put(index, catalogue->rate, 8);
    wire_put(index, catalogue->stripe_bytes, 4);
    for (size_t i = 1; i < catalogue->manifest.count; i++) {
        const struct manifest_entry *entry = &catalogue->manifest.entries[i];

        wire_put(index, entry->parent, 4);
        wire_put_text(index, entry->name);
        wire_put(index, (uint64_t)entry->mtime, 8);
        wire_put(index, entry->folder ? FOLDER : catalogue->files[i].disk, 1);
        if (!entry->folder) {
            wire_put(index, entry->size, 8);
            buffer_append(index, catalogue->manifest.entries[i].digest, HASH_BYTES);
        }
    }
    crypto_sign_detached(signature, NULL, (const uint8_t *)index->bytes, index->length, secret);
    buffer_append(index, signature, sizeof(signature));
}

static void take_entry(struct wire *wire, struct catalogue *catalogue, size_t *capacity)
{
    char name[LISTING_MAX_NAME + 1];
    struct manifest_entry entry = {name, .parent = (uint32_t)wire_take(wire, 4)};
    struct catalogue_file file = {0};

    wire_take_text(wire, name, sizeof(name));
    entry.mtime = (int64_t)wire_take(wire, 8);
    uint64_t disk = wire_take(wire, 1);

    entry.folder = disk == FOLDER;
    if (!entry.folder) {
        entry.size = wire_take(wire, 8);
        const uint8_t *digest = wire_take_bytes(wire, HASH_BYTES);

        if (digest)
            memcpy(entry.digest, digest, HASH_BYTES);
        file.disk = (uint8_t)disk;
    }
    wire->broken = wire->broken || file.disk >= CATALOGUE_DISKS ||
                   manifest_add(&catalogue->manifest, &entry) < 0;
    if (wire->broken)
        return;
    catalogue->files =
        memory_grow(catalogue->files, capacity, catalogue->manifest.count, sizeof(file));
    catalogue->files[catalogue->manifest.count - 1] = file;
}

int catalogue_decode(const struct buffer *index, const struct channel *channel,
                     struct catalogue *catalogue)
{
    char url[ADDRESS_MAX_LENGTH + 2];
    size_t capacity = 1;

    if (index->length < crypto_sign_BYTES ||
        !packet_is_signed((const uint8_t *)index->bytes, index->length, channel))
        return -EKEYREJECTED;
    struct wire wire = wire_open(index->bytes, index->length - crypto_sign_BYTES);

    *catalogue = (struct catalogue){.files = memory_new(struct catalogue_file)};
    manifest_init(&catalogue->manifest);
    wire.broken = wire_take(&wire, 4) != MAGIC;
    catalogue->serial = wire_take(&wire, 8);
    wire_take_text(&wire, url, sizeof(url));
    catalogue->url = text_copy(url);
    catalogue->cycle_microseconds = wire_take(&wire, 8);
    catalogue->rate = wire_take(&wire, 8);
    catalogue->stripe_bytes = (uint32_t)wire_take(&wire, 4);
    while (wire_left(&wire) && !wire.broken)
        take_entry(&wire, catalogue, &capacity);

    if (!wire.broken && catalogue->cycle_microseconds && catalogue->rate &&
        catalogue->stripe_bytes >= BLOCK_BYTES && catalogue->stripe_bytes <= STRIPE_MAX_BYTES &&
        catalogue_lay_out(catalogue) == 0)
        return 0;
    catalogue_clear(catalogue);
    return -EBADMSG;
}

bool catalogue_has_hashes(const struct catalogue *catalogue)
{
    return catalogue->hashes.length == catalogue->block_count * HASH_BYTES;
}

bool catalogue_take_hashes(struct catalogue *catalogue, struct buffer *hashes)
{
    if (!hashes->length || hashes->length != catalogue->block_count * HASH_BYTES)
        return false;
    for (uint32_t entry = 0; entry < catalogue->manifest.count; entry++) {
        const struct catalogue_file *file = &catalogue->files[entry];

        if (size_of(catalogue, entry) &&
            !hash_matches(hashes->bytes + (size_t)file->first_hash * HASH_BYTES,
                          block_hashes_length(size_of(catalogue, entry)),
                          catalogue->manifest.entries[entry].digest))
            return false;
    }
    buffer_clear(&catalogue->hashes);
    catalogue->hashes = *hashes;
    *hashes = (struct buffer){0};
    return true;
}

const uint8_t *catalogue_block_hash(const struct catalogue *catalogue, uint32_t entry,
                                    uint64_t block)
{
    return (const uint8_t *)catalogue->hashes.bytes +
           (catalogue->files[entry].first_hash + block) * HASH_BYTES;
}

bool catalogue_block_is_right(const struct catalogue *catalogue, uint32_t entry, uint64_t block,
                              const void *bytes)
{
    return hash_matches(bytes, block_length(size_of(catalogue, entry), block),
                        catalogue_block_hash(catalogue, entry, block));
}

struct version catalogue_version(const struct catalogue *catalogue, uint32_t entry)
{
    return block_hashes_version(&catalogue->manifest.entries[entry]);
}

bool catalogue_next_block(const struct catalogue *catalogue, uint32_t stripe,
                          struct catalogue_block *block)
{
    const struct catalogue_stripe *layout = &catalogue->stripes[stripe];

    block->offset += block->length;
    if (block->offset == layout->length)
        return false;
    if (block->offset == 0) {
        block->entry = layout->entry;
        block->block = layout->block;
    } else if (++block->block == block_count(size_of(catalogue, block->entry))) {
        block->entry = catalogue->files[block->entry].next;
        block->block = 0;
    }
    block->length = block_length(size_of(catalogue, block->entry), block->block);
    return true;
}

double catalogue_period(const struct catalogue *catalogue, uint32_t entry)
{
    return (double)catalogue->cycle_microseconds / 1e6 / (1 << catalogue->files[entry].disk);
}

double catalogue_phase(const struct catalogue *catalogue, uint32_t entry, uint64_t block)
{
    const struct catalogue_disk *disk = &catalogue->disks[catalogue->files[entry].disk];
    uint64_t offset = catalogue->files[entry].offset + block * BLOCK_BYTES;
    uint32_t low = disk->first_stripe, high = low + disk->stripe_count;

    while (high - low > 1) {
        uint32_t middle = low + (high - low) / 2;

        *(catalogue->stripes[middle].offset <= offset ? &low : &high) = middle;
    }
    return catalogue_period(catalogue, entry) * (double)catalogue->stripes[low].offset /
           (double)disk->bytes;
}

double catalogue_interval(enum part part, double sending)
{
    return fmax(SHORTEST_INTERVAL, sending / SHARES[part]);
}
