/* The blocks of one open object, and the only code that hands their bytes to a reader.
 *
 * A block is absent, in memory (just fetched, or with no room on disk), or on disk.
 *
 * 1. A block on disk is checked against its checksum before this blockfile first serves it.
 * 2. A block is made absent here before its hole is punched, and a read that overlapped the
 *    change is a miss. So a hole never reads as zeros.
 * 3. While a block's checksum is known, other bytes for it are refused.
 *
 * blockfile_read() is for any thread, the rest for the loop. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct blockfile;

enum block_place { BLOCK_ABSENT, BLOCK_IN_MEMORY, BLOCK_ON_DISK };

/* For whom a block was fetched, and from where, in the caller's numbering. */
struct block_credit {
    uint32_t sponsor;
    uint16_t source;
};

/* Whose download a read was served from. */
struct block_source {
    size_t downloaded; /* bytes of the read that nobody had been given since they were fetched */
    struct block_credit credit; /* zeroed if the block was on disk already */
};

struct blockfile *blockfile_create(uint64_t id, uint64_t size);

/* Blocks in memory stay their owners'. */
void blockfile_destroy(struct blockfile *blocks);

/* Hands over the data file, before any block is on disk. Any thread. */
void blockfile_attach(struct blockfile *blocks, int file);

/* The data file, or -1. Any thread. */
int blockfile_descriptor(const struct blockfile *blocks);

/* See seal.h. False once a block has been put, even before the data file shows it. */
bool blockfile_is_sealed(const struct blockfile *blocks);

/* Whether the data file may be open or mapped other than through this blockfile. */
bool blockfile_is_open_elsewhere(const struct blockfile *blocks);

/* Notes a block that the index records. */
void blockfile_restore(struct blockfile *blocks, uint64_t block, uint64_t checksum);

enum block_place blockfile_place(const struct blockfile *blocks, uint64_t block);

/* Works out the checksum of a whole block's bytes. Returns -ESTALE if it has had another. */
int blockfile_check(const struct blockfile *blocks, uint64_t block, const char *bytes,
                    uint64_t *checksum);

/* Remembers a checksum, and with `bytes` serves an absent block from them. They must last until
 * the block is settled or dropped. */
void blockfile_put(struct blockfile *blocks, uint64_t block, uint64_t checksum, const char *bytes,
                   struct block_credit credit);

/* Past the last block that it has ever had. */
uint64_t blockfile_end(const struct blockfile *blocks);

/* Blocks that are put from now on read as absent, until this is turned off again. */
void blockfile_withhold(struct blockfile *blocks, bool withhold);

/* The block in memory is now on disk. */
void blockfile_settle(struct blockfile *blocks, uint64_t block);

void blockfile_drop(struct blockfile *blocks, uint64_t block, bool keep_checksum);

/* Copies part of one block. Returns 0, -ENOENT if it is absent, or -EBADMSG if it is damaged.
 * With no `source`, the read is not counted. */
int blockfile_read(struct blockfile *blocks, uint64_t block, size_t offset, size_t length,
                   char *out, struct block_source *source);
