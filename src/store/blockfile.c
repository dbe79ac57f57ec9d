#include "store/blockfile.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/sparse.h"
#include "store/datafile.h"
#include "store/hash.h"
#include "store/seal.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

struct slot {
    const char *memory;
    uint64_t checksum;
    uint32_t stamp; /* of its time on disk: a read sees that it went, even if it has come back */
    uint32_t unserved, sponsor;
    uint16_t source;
    bool has_checksum, on_disk, verified;
    bool withheld; /* it came while the blockfile was withholding */
};

/* Only the loop adds slots and moves blocks, so it reads their place without the lock. */
struct blockfile {
    pthread_mutex_t lock;
    struct sparse slots;
    uint64_t id, size;
    uint64_t end; /* past the last block that it has ever had */
    bool withholding;
    bool changed; /* it has been given a block, so a hole or a write may still be queued */
    uint32_t last_stamp;
    atomic_int file;
};

struct blockfile *blockfile_create(uint64_t id, uint64_t size)
{
    struct blockfile *blocks = memory_new(struct blockfile);

    pthread_mutex_init(&blocks->lock, NULL);
    sparse_init(&blocks->slots, sizeof(struct slot), block_count(size));
    blocks->id = id;
    blocks->size = size;
    blocks->file = -1;
    return blocks;
}

void blockfile_destroy(struct blockfile *blocks)
{
    if (blocks->file >= 0)
        close(blocks->file);
    sparse_clear(&blocks->slots);
    pthread_mutex_destroy(&blocks->lock);
    free(blocks);
}

void blockfile_attach(struct blockfile *blocks, int file)
{
    blocks->file = file;
}

int blockfile_descriptor(const struct blockfile *blocks)
{
    return blocks->file;
}

bool blockfile_is_sealed(const struct blockfile *blocks)
{
    return !blocks->changed && seal_is_intact(blocks->file, blocks->id);
}

bool blockfile_is_open_elsewhere(const struct blockfile *blocks)
{
    return datafile_test_alone(blocks->file) < 0;
}

/* Seeded by position, so that a damaged index cannot vouch for a hole with the checksum of some
 * other block of zeros. */
static uint64_t checksum_of(const struct blockfile *blocks, uint64_t block, const char *bytes)
{
    return hash_bytes(bytes, block_length(blocks->size, block), random_mix(blocks->id) + block);
}

void blockfile_restore(struct blockfile *blocks, uint64_t block, uint64_t checksum)
{
    struct slot *slot = sparse_touch(&blocks->slots, block);

    *slot = (struct slot){.checksum = checksum, .has_checksum = true, .on_disk = true};
    blocks->end = MAX(blocks->end, block + 1);
}

enum block_place blockfile_place(const struct blockfile *blocks, uint64_t block)
{
    const struct slot *slot = sparse_find(&blocks->slots, block);

    if (slot && slot->on_disk)
        return BLOCK_ON_DISK;
    return slot && slot->memory ? BLOCK_IN_MEMORY : BLOCK_ABSENT;
}

int blockfile_check(const struct blockfile *blocks, uint64_t block, const char *bytes,
                    uint64_t *checksum)
{
    const struct slot *slot = sparse_find(&blocks->slots, block);

    *checksum = checksum_of(blocks, block, bytes);
    return slot && slot->has_checksum && slot->checksum != *checksum ? -ESTALE : 0;
}

void blockfile_put(struct blockfile *blocks, uint64_t block, uint64_t checksum, const char *bytes,
                   struct block_credit credit)
{
    pthread_mutex_lock(&blocks->lock);
    struct slot *slot = sparse_touch(&blocks->slots, block);

    blocks->end = MAX(blocks->end, block + 1);
    blocks->changed = true;
    slot->withheld = blocks->withholding;
    slot->checksum = checksum;
    slot->has_checksum = true;
    if (bytes) {
        slot->memory = bytes;
        slot->unserved = (uint32_t)block_length(blocks->size, block);
        slot->sponsor = credit.sponsor;
        slot->source = credit.source;
    }
    pthread_mutex_unlock(&blocks->lock);
}

uint64_t blockfile_end(const struct blockfile *blocks)
{
    return blocks->end;
}

void blockfile_withhold(struct blockfile *blocks, bool withhold)
{
    pthread_mutex_lock(&blocks->lock);
    blocks->withholding = withhold;
    pthread_mutex_unlock(&blocks->lock);
}

void blockfile_settle(struct blockfile *blocks, uint64_t block)
{
    pthread_mutex_lock(&blocks->lock);
    struct slot *slot = sparse_touch(&blocks->slots, block);

    slot->memory = NULL;
    slot->on_disk = true;
    slot->stamp = ++blocks->last_stamp;
    pthread_mutex_unlock(&blocks->lock);
}

void blockfile_drop(struct blockfile *blocks, uint64_t block, bool keep_checksum)
{
    pthread_mutex_lock(&blocks->lock);
    struct slot *slot = sparse_touch(&blocks->slots, block);

    if (keep_checksum)
        *slot = (struct slot){.checksum = slot->checksum, .has_checksum = slot->has_checksum};
    else
        sparse_erase(&blocks->slots, block);
    pthread_mutex_unlock(&blocks->lock);
}

static bool read_verifying(const struct blockfile *blocks, uint64_t block, uint64_t checksum,
                           size_t offset, size_t length, char *out)
{
    size_t whole = block_length(blocks->size, block);
    _Alignas(64) char spare[BLOCK_BYTES];
    char *bytes = length == whole ? out : spare;

    if (datafile_read(blocks->file, bytes, whole, block * BLOCK_BYTES) < 0 ||
        checksum_of(blocks, block, bytes) != checksum)
        return false;
    if (bytes != out)
        memcpy(out, bytes + offset, length);
    return true;
}

/* Called with the lock, which it lets go of for the time of the read; so it finds the slot
 * anew. */
static int read_from_disk(struct blockfile *blocks, struct slot **found, uint64_t block,
                          size_t offset, size_t length, char *out)
{
    struct slot before = **found;

    pthread_mutex_unlock(&blocks->lock);
    bool good = before.verified
                    ? datafile_read(blocks->file, out, length, block * BLOCK_BYTES + offset) == 0
                    : read_verifying(blocks, block, before.checksum, offset, length, out);
    pthread_mutex_lock(&blocks->lock);
    struct slot *slot = *found = sparse_find(&blocks->slots, block);
    if (!slot || !slot->on_disk || slot->stamp != before.stamp)
        return -ENOENT;
    slot->verified = good;
    return good ? 0 : -EBADMSG;
}

int blockfile_read(struct blockfile *blocks, uint64_t block, size_t offset, size_t length,
                   char *out, struct block_source *source)
{
    int result = 0;

    pthread_mutex_lock(&blocks->lock);
    struct slot *slot = sparse_find(&blocks->slots, block);

    bool served = slot && !(slot->withheld && blocks->withholding);

    if (served && slot->memory)
        memcpy(out, slot->memory + offset, length);
    else if (served && slot->on_disk)
        result = read_from_disk(blocks, &slot, block, offset, length, out);
    else
        result = -ENOENT;
    if (result == 0 && source) {
        *source = (struct block_source){MIN(length, slot->unserved), {slot->sponsor, slot->source}};
        slot->unserved -= (uint32_t)source->downloaded;
    }
    pthread_mutex_unlock(&blocks->lock);
    return result;
}
