#include "mobile/cast/send/carousel.h"

#include "base/block.h"
#include "base/log.h"
#include "base/memory.h"
#include "store/datafile.h"

#include <errno.h>
#include <math.h>
#include <string.h>
#include <unistd.h>

/* Of the index, names aside. */
enum { MOST_HEAD_BYTES = 16384, MOST_ENTRY_BYTES = 39 };

static bool is_unchanged(const struct manifest *a, const struct manifest *b)
{
    bool same = a->count == b->count;

    for (size_t i = 1; same && i < a->count; i++)
        same = a->entries[i].identity == b->entries[i].identity &&
               a->entries[i].parent == b->entries[i].parent &&
               strcmp(a->entries[i].name, b->entries[i].name) == 0;
    return same;
}

/* Returns -EAGAIN if the file is being changed, or has gone. `snapshots` may be NULL. */
static int hash_file(const struct carousel_config *config, const char *path,
                     const struct manifest_entry *entry, struct buffer *hashes,
                     struct snapshots *snapshots)
{
    struct manifest_entry seen = {0};
    struct stat status;
    char bytes[BLOCK_BYTES];
    uint8_t hash[HASH_BYTES];
    int file = scan_open(config->root, path, &seen),
        result = file < 0 || seen.identity != entry->identity ? -EAGAIN : 0;

    for (uint64_t block = 0; result == 0 && block < block_count(entry->size); block++) {
        size_t length = block_length(entry->size, block);

        result = datafile_read(file, bytes, length, block * BLOCK_BYTES) < 0 ? -EAGAIN : 0;
        hash_of(bytes, result == 0 ? length : 0, hash);
        buffer_append(hashes, hash, sizeof(hash));
        if (config->hooks.go_on && !config->hooks.go_on(config->hooks.context))
            result = -ECANCELED;
    }
    if (result == 0 && snapshots && entry->size)
        snapshots_keep(snapshots, entry->identity, file, entry->size);
    if (result == 0 && fstat(file, &status) == 0)
        scan_describe(&status, &seen);
    if (file >= 0)
        close(file);
    return result == 0 && seen.identity != entry->identity ? -EAGAIN : result;
}

/* Appends the entry's hashes. One that is being written keeps its former self, if it had one. */
static int take_file(const struct carousel_config *config, const struct catalogue *former,
                     const char *path, struct manifest_entry *entry, struct catalogue *catalogue,
                     struct snapshots *snapshots)
{
    struct buffer *hashes = &catalogue->hashes;
    uint32_t before =
        former->manifest.count ? manifest_find(&former->manifest, path) : MANIFEST_NONE;
    const struct manifest_entry *old =
        before == MANIFEST_NONE || former->manifest.entries[before].folder
            ? NULL
            : &former->manifest.entries[before];
    size_t start = hashes->length;
    bool changed = !old || old->identity != entry->identity;

    catalogue->files[catalogue->manifest.count].changed = changed;
    if (changed) {
        int result = hash_file(config, path, entry, hashes, old ? snapshots : NULL);

        if (result < 0)
            hashes->length = start;
        if (result != -EAGAIN || !old)
            return result;
        *entry = (struct manifest_entry){entry->name, entry->parent, .size = old->size,
                                         .mtime = old->mtime, .identity = old->identity};
    }
    if (old->size)
        buffer_append(hashes,
                      former->hashes.bytes + (size_t)former->files[before].first_hash * HASH_BYTES,
                      block_count(old->size) * HASH_BYTES);
    return 0;
}

/* Files that are left out change the entries' numbers. */
static int take_files(const struct carousel_config *config, const struct catalogue *former,
                      const struct manifest *found, struct catalogue *catalogue,
                      struct snapshots *snapshots)
{
    uint32_t *numbers = memory_zeroed(found->count, sizeof(*numbers));
    uint64_t index_bytes = MOST_HEAD_BYTES;
    int result = 0;

    for (uint32_t i = 1; i < found->count && (result == 0 || result == -EAGAIN); i++) {
        struct manifest_entry entry = found->entries[i];
        char *path = manifest_path(found, i);
        size_t start = catalogue->hashes.length;

        entry.parent = numbers[entry.parent];
        numbers[i] = (uint32_t)catalogue->manifest.count;
        index_bytes += MOST_ENTRY_BYTES + strlen(entry.name);
        if (block_count(entry.size) > (CATALOGUE_MAX_BYTES - start) / HASH_BYTES ||
            index_bytes > CATALOGUE_MAX_BYTES)
            result = -EFBIG;
        else
            result =
                entry.folder ? 0 : take_file(config, former, path, &entry, catalogue, snapshots);
        if (result == 0)
            result = manifest_add(&catalogue->manifest, &entry);
        if (result == 0 && entry.size)
            hash_of(catalogue->hashes.bytes + start, catalogue->hashes.length - start,
                    catalogue->manifest.entries[numbers[i]].digest);
        free(path);
    }
    free(numbers);
    return result == -EAGAIN ? 0 : result;
}

/* The mean wait is least when a file's frequency goes as the root of its weight over its size. No
 * file counts as smaller than the mean, so that only popularity earns a faster disk. */
static void assign_disks(const struct carousel_config *config, struct catalogue *catalogue)
{
    const struct manifest *manifest = &catalogue->manifest;
    double *merits = memory_zeroed(manifest->count, sizeof(*merits));
    double lightest = INFINITY, bytes = 0, files = 0, least = INFINITY, most = -INFINITY;

    for (uint32_t i = 0; i < manifest->count; i++) {
        char *path = manifest->entries[i].size ? manifest_path(manifest, i) : NULL;

        merits[i] = path ? config->weigh(config->weigh_context, path) : 0;
        lightest = merits[i] > 0 ? fmin(lightest, merits[i]) : lightest;
        bytes += (double)manifest->entries[i].size;
        files += path != NULL;
        free(path);
    }
    if (lightest == INFINITY && files > 0 && !config->hooks.quiet)
        log_warning("%s: no file has a weight, so all are sent equally often (check the names "
                    "against the folder, or a log's against --as)",
                    config->root);
    for (uint32_t i = 0; i < manifest->count && lightest < INFINITY; i++) {
        if (!manifest->entries[i].size)
            continue;
        merits[i] = (log2(merits[i] > 0 ? merits[i] : lightest / 4) -
                     log2(fmax((double)manifest->entries[i].size, bytes / files))) /
                    2;
        least = fmin(least, merits[i]);
        most = fmax(most, merits[i]);
    }
    for (uint32_t i = 0; i < manifest->count && most > least; i++)
        if (manifest->entries[i].size)
            catalogue->files[i].disk = (uint8_t)lround(
                (merits[i] - least) * fmin(1, (config->disks - 1) / (most - least)));
    free(merits);
}

/* A version stays stashed while it is listed: a file that was caught being written keeps its former
 * entry, which only a snapshot can send. */
static void renew_snapshots(const struct manifest *manifest, const struct snapshots *former,
                            struct snapshots *fresh)
{
    for (size_t i = 1; i < manifest->count; i++) {
        int file = snapshots_open(former, manifest->entries[i].identity);

        if (file >= 0) {
            snapshots_keep(fresh, manifest->entries[i].identity, file, manifest->entries[i].size);
            close(file);
        }
    }
}

int carousel_compile(const struct carousel_config *config, const struct catalogue *former,
                     struct catalogue *catalogue, struct snapshots *snapshots, struct error *error)
{
    struct manifest found;
    struct snapshots fresh = {0};
    int result = scan_folder(config->root, &config->hooks, &found, error);

    if (result < 0)
        return result;
    *catalogue = (struct catalogue){.files = memory_zeroed(found.count, sizeof(*catalogue->files))};
    manifest_init(&catalogue->manifest);
    result = !config->even_if_unchanged && is_unchanged(&found, &former->manifest)
                 ? -EALREADY
                 : take_files(config, former, &found, catalogue, &fresh);
    manifest_clear(&found);
    if (result == 0 && !config->even_if_unchanged &&
        is_unchanged(&catalogue->manifest, &former->manifest))
        result = -EALREADY;
    if (result == 0 && config->weigh)
        assign_disks(config, catalogue);
    if (result == 0)
        renew_snapshots(&catalogue->manifest, snapshots, &fresh);
    snapshots_clear(result == 0 ? snapshots : &fresh);
    if (result == 0) {
        *snapshots = fresh;
        return 0;
    }
    catalogue_clear(catalogue);
    return error_set(error, result, "%s: %s", config->root,
                     result == -EFBIG
                         ? "too large for a catalogue (over 1 TiB, or 256 MiB of names)"
                         : strerror(-result));
}

void carousel_read(const char *root, const struct snapshots *snapshots, struct catalogue *catalogue,
                   uint32_t stripe, uint8_t *out)
{
    struct manifest_entry seen;
    int file = -1;

    for (struct catalogue_block at = {0}; catalogue_next_block(catalogue, stripe, &at);) {
        if (at.offset == 0 || at.block == 0) {
            char *path = manifest_path(&catalogue->manifest, at.entry);

            if (file >= 0)
                close(file);
            file = snapshots_open(snapshots, catalogue->manifest.entries[at.entry].identity);
            if (file < 0)
                file = scan_open(root, path, &seen);
            free(path);
        }
        if (file < 0 ||
            datafile_read(file, out + at.offset, at.length, at.block * BLOCK_BYTES) < 0 ||
            !catalogue_block_is_right(catalogue, at.entry, at.block, out + at.offset)) {
            memset(out + at.offset, 0, at.length);
            catalogue->manifest.entries[at.entry].identity = 0;
        }
    }
    if (file >= 0)
        close(file);
}

bool carousel_is_mixed(const struct catalogue *catalogue, uint32_t stripe)
{
    bool has[2] = {false, false};

    for (struct catalogue_block at = {0}; catalogue_next_block(catalogue, stripe, &at);)
        has[catalogue->files[at.entry].changed] = true;
    return has[false] && has[true];
}

bool carousel_next(const struct catalogue *catalogue, struct carousel_cursor *cursor,
                   uint32_t *stripe, double *position)
{
    uint64_t *chosen = NULL;

    *position = 1;
    for (unsigned number = 0; number < CATALOGUE_DISKS; number++) {
        const struct catalogue_disk *disk = &catalogue->disks[number];

        if (!disk->stripe_count)
            continue;
        uint64_t turns = cursor->sent[number] / disk->stripe_count;
        uint32_t next = disk->first_stripe + (uint32_t)(cursor->sent[number] % disk->stripe_count);
        double due =
            ((double)turns + (double)catalogue->stripes[next].offset / (double)disk->bytes) /
            (1 << number);

        if (due < *position) {
            *position = due;
            *stripe = next;
            chosen = &cursor->sent[number];
        }
    }
    if (chosen)
        ++*chosen;
    return chosen != NULL;
}
