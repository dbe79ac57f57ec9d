/* A manifest as it lies on a web server. docs/manifest.md has the format. No I/O.
 *
 * The signed tree has each file's digest, which is enough to check a file of one block. Larger
 * files have their blocks' hashes in a second file, in pages that can be fetched and checked one by
 * one. */
#pragma once

#include "base/buffer.h"
#include "base/numbers.h"
#include "mobile/common/block_hashes.h"

#include <sodium.h>

/* The start of every name that `larderfs manifest` writes. */
#define SIGNED_TREE_PREFIX "larderfs-manifest"
#define SIGNED_TREE_NAME SIGNED_TREE_PREFIX ".bin"

/* As sent, and once unpacked. */
#define SIGNED_TREE_MAX_BYTES (256 * MIB)
#define SIGNED_TREE_MAX_UNPACKED GIB
#define SIGNED_TREE_MAX_FILE (256 * TIB)

enum { PAGE_BLOCKS = 4096 };

struct signed_tree {
    uint64_t serial;
    struct manifest manifest;
    struct buffer
        page_digests; /* of the files with several pages; that of one page is the file's */

    /* From signed_tree_lay_out(). */
    struct signed_place {
        uint64_t first_hash; /* in the file of hashes */
        uint64_t first_page; /* in `page_digests` */
    } * places;              /* by entry */
    uint64_t hash_count, page_count;
};

/* One page of a file's hashes. */
struct signed_page {
    uint64_t offset; /* in the file of hashes */
    size_t length;
    const uint8_t *digest;
};

void signed_tree_clear(struct signed_tree *tree);

/* Once the manifest is complete. */
void signed_tree_lay_out(struct signed_tree *tree);

/* 0 for a file of at most one block. */
uint64_t signed_tree_pages_of(uint64_t size);
struct signed_page signed_tree_page(const struct signed_tree *tree, uint32_t entry, uint64_t page);

/* The caller frees it. */
char *signed_tree_hashes_name(uint64_t serial);

/* Returns 0, or -EFBIG. */
int signed_tree_encode(const struct signed_tree *tree,
                       const uint8_t secret[crypto_sign_SECRETKEYBYTES], struct buffer *bytes,
                       struct error *error);

/* Returns 0, with the tree laid out; -EKEYREJECTED; -EFBIG; or -EBADMSG. Nothing is unpacked before
 * the signature has been checked. */
int signed_tree_decode(const struct buffer *bytes, const uint8_t key[crypto_sign_PUBLICKEYBYTES],
                       struct signed_tree *tree, struct error *error);

/* The two halves of that, for what lies inside the signature and the compression. */
void signed_tree_put_body(const struct signed_tree *tree, struct buffer *body);
int signed_tree_take_body(const void *body, size_t length, struct signed_tree *tree,
                          struct error *error);
