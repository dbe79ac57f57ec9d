/* The manifest's reader. An input is tried as a whole file, and as what lies inside the signature
 * and the compression. What is accepted must be written and read back the same. */
#include "manifest/signed_tree.h"
#include "tests/fuzz/target.h"

#include <assert.h>
#include <stdlib.h>

static uint8_t public_key[crypto_sign_PUBLICKEYBYTES], secret[crypto_sign_SECRETKEYBYTES];

int LLVMFuzzerInitialize(int *count,
                         char ***arguments) /* NOLINT(readability-non-const-parameter) */
{
    (void)count;
    (void)arguments;
    return sodium_init() < 0 || crypto_sign_keypair(public_key, secret) < 0;
}

static void check_entry(const struct signed_tree *tree, uint32_t entry)
{
    char *path = manifest_path(&tree->manifest, entry);
    uint64_t pages = signed_tree_pages_of(tree->manifest.entries[entry].size);

    assert(manifest_find(&tree->manifest, path) == entry);
    free(path);
    if (!pages)
        return;
    struct signed_page last = signed_tree_page(tree, entry, pages - 1);
    uint8_t digest[HASH_BYTES];

    assert(last.length && last.offset + last.length <= tree->hash_count * HASH_BYTES);
    hash_of(last.digest, HASH_BYTES, digest);
}

static void check_round_trip(const struct signed_tree *tree)
{
    struct buffer file = {0}, before = {0}, after = {0};
    struct signed_tree copy = {0};
    struct error error;
    int result = signed_tree_encode(tree, secret, &file, &error) ||
                 signed_tree_decode(&file, public_key, &copy, &error);

    assert(result == 0);
    signed_tree_put_body(tree, &before);
    signed_tree_put_body(&copy, &after);
    assert(before.length == after.length && memcmp(before.bytes, after.bytes, after.length) == 0);
    signed_tree_clear(&copy);
    buffer_clear(&file);
    buffer_clear(&before);
    buffer_clear(&after);
}

static void read_file(const uint8_t *data, size_t size)
{
    uint8_t signature[crypto_sign_BYTES];
    struct signed_tree tree = {0};
    struct buffer file = {0};
    struct error error;

    crypto_sign_detached(signature, NULL, data, size, secret);
    buffer_append(&file, data, size);
    buffer_append(&file, signature, sizeof(signature));
    if (signed_tree_decode(&file, public_key, &tree, &error) == 0)
        signed_tree_clear(&tree);
    buffer_clear(&file);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct signed_tree tree = {0};
    struct error error;

    if (size && data[0] == 'L') {
        read_file(data, size);
    } else if (signed_tree_take_body(data, size, &tree, &error) == 0) {
        for (uint32_t entry = 0; entry < tree.manifest.count; entry++)
            check_entry(&tree, entry);
        check_round_trip(&tree);
        signed_tree_clear(&tree);
    }
    return 0;
}
