#include "manifest/hash_pages.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/text.h"
#include "store/hash.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

/* In memory. That is the hashes of 64 GiB. */
#define MOST_BYTES (16 * MIB)

struct page {
    struct hash_pages *pages;
    struct list link;
    uint8_t file[HASH_BYTES], digest[HASH_BYTES];
    uint64_t number, serial;
    int64_t since;
    struct load_range range;
    struct load load;
    int result; /* -EINPROGRESS until it has come */
    struct buffer hashes;
};

static uint64_t key_of(const uint8_t file[HASH_BYTES], uint64_t number)
{
    return hash_bytes(file, HASH_BYTES, number);
}

static struct page *find(const struct hash_pages *pages, const uint8_t file[HASH_BYTES],
                         uint64_t number)
{
    struct page *page = map_get(&pages->by_key, key_of(file, number));

    return page && page->number == number && memcmp(page->file, file, HASH_BYTES) == 0 ? page
                                                                                       : NULL;
}

char *hash_pages_saved_name(const uint8_t digest[HASH_BYTES], uint64_t number)
{
    char hex[2 * HASH_BYTES + 1];

    return text_format("hashes:%s/%" PRIu64, sodium_bin2hex(hex, sizeof(hex), digest, HASH_BYTES),
                       number);
}

static void free_page(struct page *page)
{
    load_clear(&page->load);
    buffer_clear(&page->hashes);
    free(page);
}

static void drop(struct page *page)
{
    map_remove(&page->pages->by_key, key_of(page->file, page->number));
    list_remove(&page->link);
    page->pages->bytes -= page->result == 0 ? sizeof(*page) + page->hashes.length : 0;
    free_page(page);
}

/* Returns whether the bytes are the page's. */
static bool take(struct page *page, const struct buffer *bytes)
{
    struct hash_pages *pages = page->pages;

    if (bytes->length != page->range.length ||
        !hash_matches(bytes->bytes, bytes->length, page->digest))
        return false;
    buffer_append(&page->hashes, bytes->bytes, bytes->length);
    page->result = 0;
    pages->bytes += sizeof(*page) + bytes->length;
    list_append(&pages->oldest_first, &page->link);
    return true;
}

static void on_loaded(struct load *load, int result, const struct upstream_answer *answer)
{
    struct page *page = container_of(load, struct page, load);
    struct hash_pages *pages = page->pages;

    if (result == 0 && !take(page, answer->bytes)) {
        load_reject(load, -EBADMSG, "they differ from the signed ones");
        return;
    }
    if (result == 0) {
        char *name = hash_pages_saved_name(page->file, page->number);

        store_save_listing(pages->engine->core->store, name, answer->bytes, LISTING_HOLDS_CACHED);
        load_clear(load);
        free(name);
    }
    page->result = result;
    pages->arrived(pages);
    if (result < 0)
        drop(page);
}

static void on_looked_up(void *owner, const struct buffer *saved, enum listing_rank rank)
{
    struct page *page = owner;
    struct hash_pages *pages = page->pages;
    char *name = signed_tree_hashes_name(page->serial);

    (void)rank;
    if (take(page, saved))
        pages->arrived(pages);
    else if (!pages->engine->core->closing)
        load_start(
            &page->load, pages->engine->upstream, name,
            &(struct upstream_request){.since = page->since, .hurried = true, .load = page->range},
            on_loaded);
    free(name);
}

static struct page *start_page(struct hash_pages *pages, const struct signed_tree *tree,
                               uint32_t entry, uint64_t number, int64_t since)
{
    struct signed_page place = signed_tree_page(tree, entry, number);
    struct page *page = memory_new(struct page);

    *page = (struct page){pages,
                          .number = number,
                          .serial = tree->serial,
                          .since = since,
                          .range = {place.offset, .length = place.length},
                          .result = -EINPROGRESS};
    memcpy(page->file, tree->manifest.entries[entry].digest, HASH_BYTES);
    memcpy(page->digest, place.digest, HASH_BYTES);
    map_put(&pages->by_key, key_of(page->file, number), page);
    char *name = hash_pages_saved_name(page->file, number);

    store_load_listing(pages->engine->core->store, name, on_looked_up, page);
    free(name);
    return page;
}

int hash_pages_provide(struct hash_pages *pages, const struct signed_tree *tree, uint32_t entry,
                       uint64_t first, uint64_t end, int64_t since, struct error *error)
{
    const struct manifest_entry *file = &tree->manifest.entries[entry];
    int result = 0;

    for (uint64_t number = first / PAGE_BLOCKS;
         signed_tree_pages_of(file->size) && number * PAGE_BLOCKS < end; number++) {
        struct page *page = find(pages, file->digest, number);

        if (!page)
            page = start_page(pages, tree, entry, number, since);
        if (page->result < 0 && page->result != -EINPROGRESS)
            return error_set(error, page->result, "cannot get the hashes of its blocks: %s",
                             page->load.error.text);
        result = MIN(result, page->result);
        if (page->result == 0) {
            list_remove(&page->link);
            list_append(&pages->oldest_first, &page->link);
        }
    }
    /* Those just asked for stay, however many they are. */
    while (pages->bytes > MOST_BYTES + 2 * (end - first + PAGE_BLOCKS) * HASH_BYTES)
        drop(container_of(list_pop(&pages->oldest_first), struct page, link));
    return result;
}

bool hash_pages_fingerprint(const struct hash_pages *pages, const struct version *version,
                            uint64_t block, uint8_t fingerprint[HASH_BYTES])
{
    uint8_t file[HASH_BYTES];

    if (!block_hashes_digest(version, file))
        return false;
    if (!signed_tree_pages_of((uint64_t)version->size)) {
        memcpy(fingerprint, file, HASH_BYTES);
        return true;
    }
    const struct page *page = find(pages, file, block / PAGE_BLOCKS);
    size_t offset = (size_t)(block % PAGE_BLOCKS) * HASH_BYTES;

    if (!page || offset >= page->hashes.length)
        return false;
    hash_of(page->hashes.bytes + offset, HASH_BYTES, fingerprint);
    return true;
}

void fingerprint_of(const void *bytes, size_t length, uint8_t fingerprint[HASH_BYTES])
{
    uint8_t hash[HASH_BYTES];

    hash_of(bytes, length, hash);
    hash_of(hash, HASH_BYTES, fingerprint);
}

void hash_pages_init(struct hash_pages *pages, const struct layers *engine,
                     void (*arrived)(struct hash_pages *pages))
{
    *pages = (struct hash_pages){engine, .arrived = arrived};
    list_init(&pages->oldest_first);
}

void hash_pages_close(struct hash_pages *pages)
{
    size_t cursor = 0;

    for (struct page *page; (page = map_next(&pages->by_key, &cursor));)
        free_page(page);
    map_clear(&pages->by_key);
}
