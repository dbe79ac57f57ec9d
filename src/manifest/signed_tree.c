#include "manifest/signed_tree.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/wire.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>
#include <zstd.h>

enum { MAGIC = 'L' << 16 | 'F' << 8 | 'M', FORMAT = 1, HEADER_BYTES = 12, COMPRESSION_LEVEL = 9 };
enum { IS_FOLDER = 1, IS_EXECUTABLE = 2 };

/* Like values are kept together, which compresses better. */
enum column { PARENTS, FLAGS, SHARED, NAMES, SIZES, TIMES, DIGESTS, PAGES, COLUMNS };

void signed_tree_clear(struct signed_tree *tree)
{
    manifest_clear(&tree->manifest);
    buffer_clear(&tree->page_digests);
    free(tree->places);
    *tree = (struct signed_tree){0};
}

uint64_t signed_tree_pages_of(uint64_t size)
{
    return size > BLOCK_BYTES ? divide_up(block_count(size), PAGE_BLOCKS) : 0;
}

void signed_tree_lay_out(struct signed_tree *tree)
{
    tree->places = memory_zeroed(tree->manifest.count, sizeof(*tree->places));
    for (size_t i = 0; i < tree->manifest.count; i++) {
        uint64_t size = tree->manifest.entries[i].size, pages = signed_tree_pages_of(size);

        tree->places[i] = (struct signed_place){tree->hash_count, tree->page_count};
        tree->hash_count += pages ? block_count(size) : 0;
        tree->page_count += pages > 1 ? pages : 0;
    }
}

struct signed_page signed_tree_page(const struct signed_tree *tree, uint32_t entry, uint64_t page)
{
    const struct manifest_entry *file = &tree->manifest.entries[entry];
    const struct signed_place *place = &tree->places[entry];

    return (struct signed_page){
        (place->first_hash + page * PAGE_BLOCKS) * HASH_BYTES,
        (size_t)MIN(PAGE_BLOCKS, block_count(file->size) - page * PAGE_BLOCKS) * HASH_BYTES,
        signed_tree_pages_of(file->size) > 1
            ? (const uint8_t *)tree->page_digests.bytes + (place->first_page + page) * HASH_BYTES
            : file->digest};
}

char *signed_tree_hashes_name(uint64_t serial)
{
    return text_format(SIGNED_TREE_PREFIX "-%" PRIu64 ".bin", serial);
}

static void put_entry(struct buffer *columns, const struct manifest_entry *entry,
                      const struct manifest_entry *last)
{
    size_t shared = 0;

    while (entry->name[shared] && entry->name[shared] == last->name[shared])
        shared++;
    wire_put_near(&columns[PARENTS], entry->parent, last->parent);
    wire_put(&columns[FLAGS], entry->folder ? IS_FOLDER : entry->executable ? IS_EXECUTABLE : 0, 1);
    wire_put(&columns[SHARED], shared, 1);
    buffer_append(&columns[NAMES], entry->name + shared, strlen(entry->name) - shared + 1);
    wire_put_near(&columns[TIMES], entry->mtime, last->mtime);
    if (!entry->folder)
        wire_put_near(&columns[SIZES], (int64_t)entry->size, 0);
    if (entry->size)
        buffer_append(&columns[DIGESTS], entry->digest, HASH_BYTES);
}

void signed_tree_put_body(const struct signed_tree *tree, struct buffer *body)
{
    struct buffer columns[COLUMNS] = {{0}};
    const struct manifest_entry root = {.name = ""}, *entries = tree->manifest.entries;

    for (size_t i = 1; i < tree->manifest.count; i++)
        put_entry(columns, &entries[i], i > 1 ? &entries[i - 1] : &root);
    if (tree->page_digests.length)
        buffer_append(&columns[PAGES], tree->page_digests.bytes, tree->page_digests.length);
    wire_put(body, tree->manifest.count - 1, 4);
    for (enum column column = 0; column < COLUMNS; column++) {
        wire_put(body, columns[column].length, 4);
        if (columns[column].length)
            buffer_append(body, columns[column].bytes, columns[column].length);
        buffer_clear(&columns[column]);
    }
}

static int refuse_size(struct error *error)
{
    return error_set(error, -EFBIG, "the manifest is over 256 MiB, or over 1 GiB unpacked");
}

int signed_tree_encode(const struct signed_tree *tree,
                       const uint8_t secret[crypto_sign_SECRETKEYBYTES], struct buffer *bytes,
                       struct error *error)
{
    uint8_t signature[crypto_sign_BYTES];
    struct buffer body = {0};

    signed_tree_put_body(tree, &body);
    size_t room = ZSTD_compressBound(body.length);
    char *packed = memory_resize(NULL, room, 1);
    size_t length = ZSTD_compress(packed, room, body.bytes, body.length, COMPRESSION_LEVEL);
    bool fits = !ZSTD_isError(length) && body.length <= SIGNED_TREE_MAX_UNPACKED &&
                HEADER_BYTES + length + sizeof(signature) <= SIGNED_TREE_MAX_BYTES;

    buffer_clear(&body);
    if (fits) {
        wire_put(bytes, MAGIC, 3);
        wire_put(bytes, FORMAT, 1);
        wire_put(bytes, tree->serial, 8);
        buffer_append(bytes, packed, length);
        crypto_sign_detached(signature, NULL, (const uint8_t *)bytes->bytes, bytes->length, secret);
        buffer_append(bytes, signature, sizeof(signature));
    }
    free(packed);
    return fits ? 0 : refuse_size(error);
}

/* `name` holds the last entry's on the way in. */
static bool take_name(struct wire *columns, char name[LISTING_MAX_NAME + 1])
{
    size_t shared = (size_t)wire_take(&columns[SHARED], 1), left = wire_left(&columns[NAMES]);
    size_t length = left ? strnlen((const char *)columns[NAMES].at, left) : 0;

    if (shared > strlen(name) || length == left || shared + length > LISTING_MAX_NAME)
        return false;
    memcpy(name + shared, wire_take_bytes(&columns[NAMES], length + 1), length + 1);
    return true;
}

/* `entry` holds the last one on the way in. */
static bool take_entry(struct wire *columns, struct manifest_entry *entry)
{
    uint64_t parent = (uint64_t)wire_take_near(&columns[PARENTS], entry->parent),
             flags = wire_take(&columns[FLAGS], 1);

    *entry = (struct manifest_entry){entry->name, (uint32_t)parent, flags == IS_FOLDER,
                                     flags == IS_EXECUTABLE,
                                     .mtime = wire_take_near(&columns[TIMES], entry->mtime)};
    if (!entry->folder)
        entry->size = (uint64_t)wire_take_near(&columns[SIZES], 0);
    const uint8_t *digest = entry->size ? wire_take_bytes(&columns[DIGESTS], HASH_BYTES) : NULL;

    if (digest)
        memcpy(entry->digest, digest, HASH_BYTES);
    return take_name(columns, entry->name) && parent < MANIFEST_NONE && flags <= IS_EXECUTABLE &&
           entry->size <= SIGNED_TREE_MAX_FILE;
}

int signed_tree_take_body(const void *body, size_t length, struct signed_tree *tree,
                          struct error *error)
{
    struct wire wire = wire_open(body, length), columns[COLUMNS];
    char name[LISTING_MAX_NAME + 1] = "";
    struct manifest_entry entry = {.name = name};
    uint64_t count = wire_take(&wire, 4);

    if (count > MANIFEST_MAX_ENTRIES)
        return error_set(error, -EFBIG, "the manifest has over 2,000,000 files and folders");
    for (enum column column = 0; column < COLUMNS; column++) {
        size_t size = (size_t)wire_take(&wire, 4);
        const uint8_t *bytes = wire_take_bytes(&wire, size);

        columns[column] = wire_open(bytes ? bytes : body, bytes ? size : 0);
    }
    bool sound = wire_is_spent(&wire);

    manifest_init(&tree->manifest);
    while (sound && count-- > 0)
        sound = take_entry(columns, &entry) && manifest_add(&tree->manifest, &entry) == 0;
    signed_tree_lay_out(tree);
    for (enum column column = 0; column < PAGES; column++)
        sound &= wire_is_spent(&columns[column]);
    if (sound && wire_left(&columns[PAGES]) == tree->page_count * HASH_BYTES) {
        buffer_append(&tree->page_digests, columns[PAGES].at, wire_left(&columns[PAGES]));
        return 0;
    }
    signed_tree_clear(tree);
    return error_set(error, -EBADMSG, "the manifest is malformed");
}

int signed_tree_decode(const struct buffer *bytes, const uint8_t key[crypto_sign_PUBLICKEYBYTES],
                       struct signed_tree *tree, struct error *error)
{
    const uint8_t *start = (const uint8_t *)bytes->bytes;
    struct wire wire = wire_open(start, bytes->length);

    if (bytes->length < HEADER_BYTES + crypto_sign_BYTES || wire_take(&wire, 3) != MAGIC)
        return error_set(error, -EBADMSG, "not a manifest");
    uint64_t format = wire_take(&wire, 1);
    size_t signed_length = bytes->length - crypto_sign_BYTES;

    if (crypto_sign_verify_detached(start + signed_length, start, signed_length, key) != 0)
        return error_set(error, -EKEYREJECTED,
                         "bad signature: the manifest is damaged, or was made with another key");
    if (format != FORMAT)
        return error_set(error, -EBADMSG, "the manifest has format %" PRIu64 " (upgrade larderfs)",
                         format);
    *tree = (struct signed_tree){.serial = wire_take(&wire, 8)};
    unsigned long long length = ZSTD_getFrameContentSize(wire.at, signed_length - HEADER_BYTES);

    if (length >= ZSTD_CONTENTSIZE_ERROR)
        return error_set(error, -EBADMSG, "the manifest is malformed");
    if (length > SIGNED_TREE_MAX_UNPACKED)
        return refuse_size(error);
    char *body = memory_resize(NULL, (size_t)length + 1, 1);
    int result =
        ZSTD_decompress(body, (size_t)length, wire.at, signed_length - HEADER_BYTES) == length
            ? signed_tree_take_body(body, (size_t)length, tree, error)
            : error_set(error, -EBADMSG, "the manifest is malformed");

    free(body);
    return result;
}
