#include "manifest/writer.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/wire.h"
#include "mobile/common/keys.h"
#include "mobile/common/scan.h"
#include "store/datafile.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

#define DRAFT_NAME SIGNED_TREE_PREFIX ".draft"

/* A file that changes while it is read is looked at again, this many times in all. */
enum { MOST_ROUNDS = 3, IDENTITY_BYTES = 8 };

struct writer {
    char *root;
    int folder;
    uint8_t public_key[crypto_sign_PUBLICKEYBYTES], secret[crypto_sign_SECRETKEYBYTES];
    struct hashed_tree former; /* zeroed unless the folder has a sound manifest with this key */
    uint64_t former_serial;
    time_t former_mtime;
};

/* Reads all of a file of at most `most` bytes. */
static bool read_whole(int folder, const char *name, uint64_t most, struct buffer *bytes,
                       time_t *mtime)
{
    int file = openat(folder, name, O_RDONLY | O_CLOEXEC | O_NONBLOCK);
    struct stat status;
    bool whole = file >= 0 && fstat(file, &status) == 0 && (uint64_t)status.st_size <= most;

    if (whole) {
        *bytes = (struct buffer){memory_zeroed((size_t)status.st_size + 1, 1),
                                 (size_t)status.st_size, (size_t)status.st_size + 1};
        whole = datafile_read(file, bytes->bytes, bytes->length, 0) == 0;
        *mtime = status.st_mtime;
    }
    if (file >= 0)
        close(file);
    return whole;
}

/* The file of hashes ends with each entry's identity. A file whose hashes are not the signed ones
 * gets none, and so is read again. */
static void load_hashes(struct writer *writer)
{
    struct signed_tree *tree = &writer->former.tree;
    uint64_t hash_bytes = tree->hash_count * HASH_BYTES,
             length = hash_bytes + tree->manifest.count * IDENTITY_BYTES;
    char *name = signed_tree_hashes_name(tree->serial);
    struct buffer bytes = {0};

    if (read_whole(writer->folder, name, length, &bytes, &(time_t){0}) && bytes.length == length) {
        struct wire identities = wire_open(bytes.bytes + hash_bytes, (size_t)(length - hash_bytes));

        for (size_t i = 0; i < tree->manifest.count; i++) {
            struct manifest_entry *entry = &tree->manifest.entries[i];

            entry->identity = wire_take(&identities, IDENTITY_BYTES);
            if (signed_tree_pages_of(entry->size) &&
                !hash_matches(bytes.bytes + tree->places[i].first_hash * HASH_BYTES,
                              block_hashes_length(entry->size), entry->digest))
                entry->identity = 0;
        }
    }
    writer->former.hashes = (uint8_t *)bytes.bytes;
    free(name);
}

static void load_former(struct writer *writer)
{
    struct buffer bytes = {0};
    struct error unused;

    if (read_whole(writer->folder, SIGNED_TREE_NAME, SIGNED_TREE_MAX_BYTES, &bytes,
                   &writer->former_mtime) &&
        signed_tree_decode(&bytes, writer->public_key, &writer->former.tree, &unused) == 0) {
        writer->former_serial = writer->former.tree.serial;
        load_hashes(writer);
    }
    buffer_clear(&bytes);
}

static int scan(const struct writer *writer, bool quiet, struct manifest *manifest,
                struct error *error)
{
    int result = scan_folder(writer->root,
                             &(struct scan_hooks){.quiet = quiet, .own_prefix = SIGNED_TREE_PREFIX},
                             manifest, error);

    for (uint32_t i = 0; result == 0 && i < manifest->count; i++)
        if (manifest->entries[i].size > SIGNED_TREE_MAX_FILE)
            result = error_set(error, -EFBIG, "%s: over 256 TiB", manifest->entries[i].name);
    return result;
}

static int describe(const struct writer *writer, struct hashed_tree *hashed,
                    hashing_progress_fn *progress, void *context, struct writer_report *report,
                    struct error *error)
{
    struct hashing_report pass = {0};
    int result = 0;

    for (int round = 0; round < MOST_ROUNDS && result == 0 && pass.unsteady != MANIFEST_NONE;
         round++) {
        struct hashed_tree earlier = *hashed;

        *hashed = (struct hashed_tree){0};
        result = scan(writer, round > 0, &hashed->tree.manifest, error);
        if (result == 0) {
            pass = hashing_run(writer->root, hashed, round ? &earlier : &writer->former, progress,
                               context);
            report->hashed_files += pass.files;
            report->hashed_bytes += pass.bytes;
        }
        hashed_tree_clear(&earlier);
    }
    if (result == 0 && pass.unsteady != MANIFEST_NONE) {
        char *path = manifest_path(&hashed->tree.manifest, pass.unsteady);

        result = error_set(error, -EAGAIN, "%s/%s: keeps changing, or cannot be read", writer->root,
                           path);
        free(path);
    }
    return result;
}

static bool is_same_tree(const struct signed_tree *one, const struct signed_tree *other)
{
    struct buffer first = {0}, second = {0};

    signed_tree_put_body(one, &first);
    signed_tree_put_body(other, &second);
    bool same =
        first.length == second.length && memcmp(first.bytes, second.bytes, first.length) == 0;

    buffer_clear(&first);
    buffer_clear(&second);
    return same;
}

/* Puts the two parts under `name` at one stroke. With an `mtime` of 0, the file has the present. */
static int replace(const struct writer *writer, const char *name, const struct buffer *parts,
                   time_t mtime, struct error *error)
{
    unlinkat(writer->folder, DRAFT_NAME, 0);
    int file = openat(writer->folder, DRAFT_NAME, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0644);
    int result = file < 0 ? -errno : datafile_write(file, parts[0].bytes, parts[0].length, 0);

    if (result == 0)
        result = datafile_write(file, parts[1].bytes, parts[1].length, parts[0].length);
    if (result == 0 &&
        ((mtime && futimens(file, (struct timespec[]){{mtime, 0}, {mtime, 0}}) != 0) ||
         fsync(file) != 0 || renameat(writer->folder, DRAFT_NAME, writer->folder, name) != 0 ||
         fsync(writer->folder) != 0))
        result = -errno;
    if (file >= 0)
        close(file);
    if (result == 0)
        return 0;
    unlinkat(writer->folder, DRAFT_NAME, 0);
    return error_set(error, result, "%s/%s: %s", writer->root, name, strerror(-result));
}

static int write_hashes(const struct writer *writer, const struct hashed_tree *hashed,
                        struct error *error)
{
    const struct signed_tree *tree = &hashed->tree;
    struct buffer parts[] = {{(char *)hashed->hashes, (size_t)tree->hash_count * HASH_BYTES, 0},
                             {0}};
    char *name = signed_tree_hashes_name(tree->serial);

    for (size_t i = 0; i < tree->manifest.count; i++)
        wire_put(&parts[1], tree->manifest.entries[i].identity, IDENTITY_BYTES);
    int result = replace(writer, name, parts, 0, error);

    buffer_clear(&parts[1]);
    free(name);
    return result;
}

static void remove_older_hashes(const struct writer *writer, uint64_t serial)
{
    DIR *listing = opendir(writer->root);

    for (const struct dirent *entry; listing && (entry = readdir(listing));) {
        uint64_t number = text_starts_with(entry->d_name, SIGNED_TREE_PREFIX "-")
                              ? strtoull(entry->d_name + sizeof(SIGNED_TREE_PREFIX), NULL, 10)
                              : serial;
        char *name = signed_tree_hashes_name(number);

        if (number != serial && number != writer->former_serial && strcmp(name, entry->d_name) == 0)
            unlinkat(writer->folder, name, 0);
        free(name);
    }
    if (listing)
        closedir(listing);
}

static int publish(const struct writer *writer, struct hashed_tree *hashed,
                   struct writer_report *report, struct error *error)
{
    struct buffer parts[2] = {{0}};
    uint64_t now_ms = (uint64_t)MAX(clock_wall_ms(), 0);

    report->written = !writer->former_serial || !is_same_tree(&hashed->tree, &writer->former.tree);
    report->serial = hashed->tree.serial =
        report->written ? MAX(now_ms, writer->former_serial + 1) : writer->former_serial;
    int result = signed_tree_encode(&hashed->tree, writer->secret, parts, error);

    report->manifest_bytes = parts[0].length;
    /* Also under an old serial: the hashes are the same, but the identities may not be. */
    if (result == 0 && (report->written || report->hashed_files || !writer->former.hashes))
        result = write_hashes(writer, hashed, error);
    /* Most servers tell versions apart by whole seconds, and would call the new one unchanged. */
    if (result == 0 && report->written)
        result = replace(writer, SIGNED_TREE_NAME, parts,
                         MAX((time_t)(now_ms / 1000), writer->former_mtime + 1), error);
    if (result == 0 && report->written)
        remove_older_hashes(writer, report->serial);
    buffer_clear(&parts[0]);
    return result;
}

static int open_writer(struct writer *writer, const char *folder, const char *key_path,
                       struct error *error)
{
    uint8_t seed[KEY_BYTES];
    int result = keys_load(KEY_CAST_SECRET, key_path, seed, error);

    if (result < 0)
        return result;
    crypto_sign_seed_keypair(writer->public_key, writer->secret, seed);
    sodium_memzero(seed, sizeof(seed));
    writer->root = scan_resolve(folder, key_path, error);
    if (!writer->root)
        return -EINVAL;
    writer->folder = open(writer->root, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (writer->folder < 0 || faccessat(writer->folder, ".", W_OK, AT_EACCESS) != 0)
        return error_set(error, -errno, "%s: cannot write there: %s", folder, strerror(errno));
    if (flock(writer->folder, LOCK_EX | LOCK_NB) != 0 && errno == EWOULDBLOCK)
        return error_set(error, -EBUSY, "%s: another larderfs manifest is at work there", folder);
    return 0;
}

int writer_run(const char *folder, const char *key_path, hashing_progress_fn *progress,
               void *context, struct writer_report *report, struct error *error)
{
    struct writer writer = {.folder = -1};
    struct hashed_tree hashed = {0};
    int result = open_writer(&writer, folder, key_path, error);

    *report = (struct writer_report){0};
    if (result == 0) {
        load_former(&writer);
        result = describe(&writer, &hashed, progress, context, report, error);
    }
    if (result == 0)
        result = publish(&writer, &hashed, report, error);
    for (size_t i = 0; i < hashed.tree.manifest.count; i++) {
        report->files += !hashed.tree.manifest.entries[i].folder;
        report->bytes += hashed.tree.manifest.entries[i].size;
    }
    hashed_tree_clear(&hashed);
    hashed_tree_clear(&writer.former);
    sodium_memzero(writer.secret, sizeof(writer.secret));
    if (writer.folder >= 0)
        close(writer.folder);
    free(writer.root);
    return result;
}
