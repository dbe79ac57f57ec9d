#include "manifest/hashing.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/map.h"
#include "base/memory.h"
#include "base/thread.h"
#include "mobile/common/scan.h"
#include "store/datafile.h"

#include <sched.h>
#include <stdatomic.h>
#include <string.h>
#include <unistd.h>

/* A large file is shared among the threads in pieces of this many blocks. */
enum { PIECE_BLOCKS = 256 };

/* File times move in ticks of the kernel's clock. Once the tick of a file's last change is over,
 * any other change gives it another identity. */
enum { TICK_MS = 20 };

struct piece {
    uint32_t entry, first_block;
    bool failed;
};

struct hashing {
    const char *root;
    struct hashed_tree *hashed;
    struct piece *pieces;
    size_t count, capacity;
    atomic_size_t next;
    _Atomic uint64_t done_bytes;
    uint64_t bytes;
    hashing_progress_fn *progress;
    void *context;
};

void hashed_tree_clear(struct hashed_tree *hashed)
{
    signed_tree_clear(&hashed->tree);
    free(hashed->hashes);
    hashed->hashes = NULL;
}

static uint8_t *hashes_of(const struct hashed_tree *hashed, size_t entry)
{
    return hashed->hashes + hashed->tree.places[entry].first_hash * HASH_BYTES;
}

static bool hash_blocks(struct hashing *hashing, const struct piece *piece, int file)
{
    struct manifest_entry *entry = &hashing->hashed->tree.manifest.entries[piece->entry];
    uint64_t end = MIN((uint64_t)piece->first_block + PIECE_BLOCKS, block_count(entry->size));
    char bytes[BLOCK_BYTES];
    uint8_t hash[HASH_BYTES];

    for (uint64_t block = piece->first_block; block < end; block++) {
        size_t length = block_length(entry->size, block);

        if (datafile_read(file, bytes, length, block * BLOCK_BYTES) < 0)
            return false;
        hash_of(bytes, length, hash);
        if (signed_tree_pages_of(entry->size))
            memcpy(hashes_of(hashing->hashed, piece->entry) + block * HASH_BYTES, hash, HASH_BYTES);
        else
            hash_of(hash, HASH_BYTES, entry->digest);
        hashing->done_bytes += length;
    }
    return true;
}

static bool hash_next_piece(struct hashing *hashing)
{
    size_t number = hashing->next++;

    if (number >= hashing->count)
        return false;
    struct piece *piece = &hashing->pieces[number];
    const struct manifest *manifest = &hashing->hashed->tree.manifest;
    struct manifest_entry seen = {0};
    struct stat status;
    char *path = manifest_path(manifest, piece->entry);
    int file = scan_open(hashing->root, path, &seen);

    piece->failed = file < 0 || !hash_blocks(hashing, piece, file) || fstat(file, &status) != 0;
    if (!piece->failed)
        scan_describe(&status, &seen);
    piece->failed |= seen.identity != manifest->entries[piece->entry].identity;
    if (file >= 0)
        close(file);
    free(path);
    return true;
}

static void *work(void *hashing)
{
    while (hash_next_piece(hashing))
        continue;
    return NULL;
}

static void hash_pieces(struct hashing *hashing)
{
    cpu_set_t processors;
    size_t wanted = sched_getaffinity(0, sizeof(processors), &processors) == 0
                        ? (size_t)CPU_COUNT(&processors)
                        : 1;
    pthread_t *threads = memory_zeroed(wanted, sizeof(*threads));
    size_t count = 0;

    while (count + 1 < MIN(wanted, hashing->count) &&
           thread_start(&threads[count], "larderfs-hash", work, hashing) == 0)
        count++;
    while (hash_next_piece(hashing))
        hashing->progress(hashing->context, hashing->done_bytes, hashing->bytes);
    while (count > 0)
        pthread_join(threads[--count], NULL);
    free(threads);
}

static void add_pieces(struct hashing *hashing, uint32_t entry, uint64_t size)
{
    hashing->bytes += size;
    for (uint64_t block = 0; block < block_count(size); block += PIECE_BLOCKS) {
        hashing->pieces = memory_grow(hashing->pieces, &hashing->capacity, hashing->count + 1,
                                      sizeof(*hashing->pieces));
        hashing->pieces[hashing->count++] = (struct piece){entry, .first_block = (uint32_t)block};
    }
}

/* Copies what `former` has, and leaves pieces for the rest. Returns how many files those are of. */
static uint64_t plan(struct hashing *hashing, const struct hashed_tree *former)
{
    const struct manifest *manifest = &hashing->hashed->tree.manifest,
                          *old = &former->tree.manifest;
    struct map by_identity = {0};
    uint64_t files = 0;
    bool too_new = false;

    for (size_t i = 0; i < old->count; i++)
        if (old->entries[i].identity && old->entries[i].size)
            map_put(&by_identity, old->entries[i].identity, &old->entries[i]);
    for (uint32_t i = 0; i < manifest->count; i++) {
        struct manifest_entry *entry = &manifest->entries[i];
        const struct manifest_entry *same =
            entry->size ? map_get(&by_identity, entry->identity) : NULL;

        if (same && same->size == entry->size) {
            memcpy(entry->digest, same->digest, HASH_BYTES);
            if (signed_tree_pages_of(entry->size))
                memcpy(hashes_of(hashing->hashed, i),
                       hashes_of(former, (size_t)(same - old->entries)),
                       block_hashes_length(entry->size));
        } else if (entry->size) {
            add_pieces(hashing, i, entry->size);
            too_new = too_new || entry->changed_at > clock_wall_ms() - TICK_MS;
            files++;
        }
    }
    if (too_new)
        usleep(TICK_MS * 1000);
    map_clear(&by_identity);
    return files;
}

static void add_digests(struct hashed_tree *hashed, uint32_t index)
{
    struct signed_tree *tree = &hashed->tree;
    struct manifest_entry *entry = &tree->manifest.entries[index];
    size_t length = block_hashes_length(entry->size),
           page_length = (size_t)PAGE_BLOCKS * HASH_BYTES;
    uint8_t digest[HASH_BYTES];

    hash_of(hashes_of(hashed, index), length, entry->digest);
    for (size_t at = 0; length > page_length && at < length; at += page_length) {
        hash_of(hashes_of(hashed, index) + at, MIN(page_length, length - at), digest);
        buffer_append(&tree->page_digests, digest, HASH_BYTES);
    }
}

struct hashing_report hashing_run(const char *root, struct hashed_tree *hashed,
                                  const struct hashed_tree *former, hashing_progress_fn *progress,
                                  void *context)
{
    struct hashing hashing = {root, hashed, .progress = progress, .context = context};
    struct manifest *manifest = &hashed->tree.manifest;

    signed_tree_lay_out(&hashed->tree);
    hashed->hashes = memory_zeroed((size_t)hashed->tree.hash_count + 1, HASH_BYTES);
    struct hashing_report report = {plan(&hashing, former), .unsteady = MANIFEST_NONE};

    report.bytes = hashing.bytes;
    hash_pieces(&hashing);
    for (size_t i = 0; i < hashing.count; i++) {
        if (hashing.pieces[i].failed) {
            report.unsteady = hashing.pieces[i].entry;
            manifest->entries[report.unsteady].identity = 0;
        }
    }
    for (uint32_t i = 0; i < manifest->count; i++)
        if (signed_tree_pages_of(manifest->entries[i].size))
            add_digests(hashed, i);
    free(hashing.pieces);
    return report;
}
