/* A local folder as the original of the URL. Only files that a scan has found are served. */
#include "base/block.h"
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "mobile/common/scan.h"
#include "mobile/peer/state/state.h"
#include "store/datafile.h"

#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

/* Scans come this often, unless they would take more than a twentieth of the time. */
static const double SCAN_SECONDS = 1, SCAN_PAUSE_FACTOR = 20;

/* A file's times come from a coarse clock, so a second change this soon might not show. */
static const double SETTLE_SECONDS = 0.02;

struct publisher {
    struct peers *peers; /* NULL once closed */
    char *root;          /* where `folder` led at the last scan */
    struct manifest manifest;
    uint64_t round;
    double scanned_at, scan_due;
    bool troubled;

    char *folder, *secret, *own[2]; /* copies, since a scan may outlast peer mode */
    uv_work_t work;
    bool working;
    atomic_bool stop;
    double began_at;
    int result;
    char *found_root;
    struct manifest found;
    struct error error;
};

static struct version version_of(const struct manifest_entry *entry)
{
    struct version version = {(int64_t)entry->size, entry->mtime, .trusted = true,
                              .kind = VERSION_OF_PUBLISHER};

    snprintf(version.etag, sizeof(version.etag), VERSION_PUBLISHER_PREFIX "%016" PRIx64,
             entry->identity);
    return version;
}

/* Takes in what has been found at a path; with NULL, nothing. The change may have come with a
 * folder's renaming, which leaves the file's own time alone, but it came after the last look. */
static void take(struct peers *peers, uint64_t key, const char *path,
                 const struct manifest_entry *entry)
{
    struct publisher *publisher = peers->publisher;
    struct known_version *known = versions_find(peers, key);
    struct version found = entry ? version_of(entry) : (struct version){0};
    const struct version *version = entry ? &found : NULL;
    double now = clock_boot_seconds(),
           unseen = now - (known ? known->confirmed_at : publisher->scanned_at);
    double since =
        entry && entry->changed_at <= clock_wall_ms() ? clock_seconds_since(entry->changed_at) : 0;
    struct peer_age changed = {since <= unseen ? fmax(since - SETTLE_SECONDS, 0) : 0, unseen};
    struct peer_version stamp = versions_first_stamp(version);

    if (!known || known->stamp.author != stamp.author) {
        stamp.counter = entry ? (uint64_t)CLAMP(entry->changed_at, 1, INT64_C(1) << 50) : 1;
        known = known ? versions_replace(peers, key, version, stamp.counter, changed)
                      : versions_set(peers, key, version, stamp);
        known->made_at = now - changed.least;
        if (entry)
            versions_publish(peers, known, path);
        /* Replicas may be older than this process. */
        if (!publisher->round)
            peer_recall(peers->peer, &(struct peer_stamp){key, known->stamp, changed.least}, now);
        freshness_doubt_all(peers->engine->core);
    }
    known->confirmed_at = now;
    known->round = publisher->round;
}

void publisher_refresh(struct peers *peers, uint64_t key)
{
    const struct known_version *known = versions_find(peers, key);
    struct manifest_entry entry = {0};

    if (!known || !known->path)
        return;
    char *path = text_copy(known->path);
    int file = scan_open(peers->publisher->root, path, &entry);

    if (file >= 0)
        close(file);
    if (file >= 0 || file == -ENOENT || file == -ENOTDIR)
        take(peers, key, path, file >= 0 ? &entry : NULL);
    free(path);
}

/* What the scan saw may be out of date by now, so whatever differs is looked at again. */
static void compare(struct peers *peers, uint32_t index)
{
    struct publisher *publisher = peers->publisher;
    const struct manifest_entry *entry = &publisher->manifest.entries[index];
    char *path = manifest_path(&publisher->manifest, index),
         *url = names_url(peers->engine->core, path, false);
    uint64_t key = names_key(peers->engine->core, url);
    struct known_version *known = versions_find(peers, key);
    struct version version = version_of(entry);

    if (!known || !known->path) {
        take(peers, key, path, entry);
    } else if (known->stamp.author != version_digest(&version)) {
        publisher_refresh(peers, key);
    } else {
        known->round = publisher->round;
        known->confirmed_at = fmax(known->confirmed_at, publisher->began_at);
    }
    free(url);
    free(path);
}

static void take_scan(struct peers *peers)
{
    struct publisher *publisher = peers->publisher;
    struct heap missing = {0};
    size_t cursor = 0;

    free(publisher->root);
    publisher->root = text_copy(publisher->found_root);
    manifest_clear(&publisher->manifest);
    publisher->manifest = publisher->found;
    publisher->found = (struct manifest){0};
    for (uint32_t i = 0; i < publisher->manifest.count; i++)
        if (!publisher->manifest.entries[i].folder)
            compare(peers, i);
    for (const struct known_version *known; (known = map_next(&peers->versions.all, &cursor));)
        if (known->path && known->round != publisher->round)
            heap_push(&missing, 0, known->key);
    while (missing.count)
        publisher_refresh(peers, heap_pop(&missing).item);
    heap_clear(&missing);
    publisher->round++;
    publisher->scanned_at = publisher->began_at;
}

static bool go_on(void *context)
{
    return !((struct publisher *)context)->stop;
}

/* The folder's name may be a link that has been switched since. */
static int resolve(struct publisher *publisher)
{
    char *root = scan_resolve(publisher->folder, publisher->secret, &publisher->error);

    free(publisher->found_root);
    publisher->found_root = root;
    if (!root)
        return -EINVAL;
    if (publisher->root && strcmp(root, publisher->root) == 0)
        return 0;
    for (char *const *own = publisher->own; own < publisher->own + COUNT_OF(publisher->own); own++)
        if (*own && (scan_lies_within(root, *own) || scan_lies_within(*own, root)))
            return error_set(
                &publisher->error, -EINVAL,
                "publish=%s: overlaps %s (keep the cache and the mount point apart from it)", root,
                *own);
    return 0;
}

static void scan(uv_work_t *work)
{
    struct publisher *publisher = container_of(work, struct publisher, work);
    const struct scan_hooks hooks = {go_on, publisher, .quiet = publisher->working};

    publisher->result = resolve(publisher);
    if (publisher->result == 0)
        publisher->result =
            scan_folder(publisher->found_root, &hooks, &publisher->found, &publisher->error);
}

static void destroy(struct publisher *publisher)
{
    manifest_clear(&publisher->manifest);
    manifest_clear(&publisher->found);
    for (size_t i = 0; i < COUNT_OF(publisher->own); i++)
        free(publisher->own[i]);
    free(publisher->folder);
    free(publisher->secret);
    free(publisher->found_root);
    free(publisher->root);
    free(publisher);
}

static void finish_scan(struct publisher *publisher)
{
    if (publisher->result == 0)
        take_scan(publisher->peers);
    else if (!publisher->troubled && publisher->round)
        log_warning("%s; publishing what was there before", publisher->error.text);
    publisher->troubled = publisher->result < 0;
    publisher->scan_due =
        clock_boot_seconds() +
        fmax(SCAN_SECONDS, SCAN_PAUSE_FACTOR * (clock_boot_seconds() - publisher->began_at));
}

static void on_scanned(uv_work_t *work, int status)
{
    struct publisher *publisher = container_of(work, struct publisher, work);

    (void)status;
    publisher->working = false;
    if (publisher->peers)
        finish_scan(publisher);
    else
        destroy(publisher);
}

void publisher_tick(struct peers *peers)
{
    struct publisher *publisher = peers->publisher;

    if (publisher->working || clock_boot_seconds() < publisher->scan_due)
        return;
    publisher->working = true;
    publisher->began_at = clock_boot_seconds();
    uv_queue_work(&peers->engine->core->loop, &publisher->work, scan, on_scanned);
}

int publisher_open(struct peers *peers, struct error *error)
{
    const struct mobile_config *config = peers->config;
    struct publisher *publisher = peers->publisher = memory_new(struct publisher);

    *publisher = (struct publisher){
        peers,

        .scanned_at = -INFINITY,
        .folder = text_copy(config->publish),
        .secret = text_copy(config->peer_key),
        .own = {text_copy(store_path(peers->engine->core->store)), text_copy(config->mountpoint)},
        .began_at = clock_boot_seconds()};
    scan(&publisher->work);
    finish_scan(publisher);
    peers->engine->core->freshness.strict = true;
    return publisher->result < 0 ? error_set(error, publisher->result, "%s", publisher->error.text)
                                 : 0;
}

void publisher_close(struct peers *peers)
{
    struct publisher *publisher = peers->publisher;

    if (!publisher)
        return;
    publisher->peers = NULL;
    publisher->stop = true;
    if (!publisher->working)
        destroy(publisher);
}

bool publisher_list(const struct peers *peers, const char *path, struct listing *listing)
{
    const struct manifest *manifest = &peers->publisher->manifest;
    uint32_t index = manifest_find(manifest, path);
    bool found = index != MANIFEST_NONE && manifest->entries[index].folder;

    if (found && listing)
        manifest_list(manifest, index, listing);
    return found;
}

/* One version of a published file, as the pool's thread reads it. */
struct published_file {
    char *root, *path;
    uint64_t digest, size;
    int descriptor; /* negative until it is open */
};

/* The file is looked at after the read, so the bytes are the version's if it is still that. */
static int read_block(void *context, uint64_t block, char *out)
{
    struct published_file *file = context;
    struct manifest_entry entry = {0};
    struct stat status;

    if (file->descriptor < 0)
        file->descriptor = scan_open(file->root, file->path, &entry);
    int64_t read_at = clock_wall_ms();

    if (file->descriptor < 0 ||
        datafile_read(file->descriptor, out, block_length(file->size, block), block * BLOCK_BYTES) <
            0 ||
        fstat(file->descriptor, &status) != 0)
        return -ENOENT;
    scan_describe(&status, &entry);
    struct version version = version_of(&entry);

    if (version_digest(&version) != file->digest)
        return -ENOENT;
    return read_at >= entry.changed_at &&
                   (double)(read_at - entry.changed_at) < 1000 * SETTLE_SECONDS
               ? -EINPROGRESS
               : 0;
}

static void close_file(void *context)
{
    struct published_file *file = context;

    if (file->descriptor >= 0)
        close(file->descriptor);
    free(file->root);
    free(file->path);
    free(file);
}

int publisher_read(struct peers *peers, struct block_reader **reader, uint64_t key, uint64_t digest,
                   uint64_t block, const char **bytes)
{
    static const struct block_reader_operations operations = {read_block, close_file};
    const struct known_version *known = versions_find(peers, key);

    if (!known || !known->path || known->stamp.author != digest ||
        block >= block_count((uint64_t)known->size))
        return -ENOENT;
    if (!*reader) {
        struct published_file *file = memory_new(struct published_file);

        *file = (struct published_file){text_copy(peers->publisher->root), text_copy(known->path),
                                        digest, (uint64_t)known->size, -1};
        *reader = block_reader_open(peers->engine->core, &operations, file, &peers->work);
    }
    return block_reader_get(*reader, block, bytes);
}
