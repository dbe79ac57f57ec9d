/* A local folder as the original of the URL. Only files that a scan has found are served. */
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

/* For this host's own reads, between two turns of the loop. */
enum { BLOCKS_PER_TURN = 16 };

struct publisher {
    struct peers *peers; /* NULL once closed */
    char *root;          /* where `folder` led at the last scan */
    struct manifest manifest;
    uint64_t round;
    double scanned_at, scan_due;
    bool troubled;

    /* The last file read. */
    int file;
    uint64_t file_digest;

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
    double now = peers_now(), unseen = now - (known ? known->confirmed_at : publisher->scanned_at);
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
        source_doubt_tree(peers->engine);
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
         *url = source_url(peers->engine, path, false);
    uint64_t key = source_key(peers->engine, url);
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
    const struct scan_hooks hooks = {go_on, publisher, publisher->working};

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
        peers_now() + fmax(SCAN_SECONDS, SCAN_PAUSE_FACTOR * (peers_now() - publisher->began_at));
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

static void close_file(struct publisher *publisher)
{
    if (publisher->file >= 0)
        close(publisher->file);
    publisher->file = -1;
}

void publisher_tick(struct peers *peers)
{
    struct publisher *publisher = peers->publisher;

    close_file(publisher);
    if (publisher->working || peers_now() < publisher->scan_due)
        return;
    publisher->working = true;
    publisher->began_at = peers_now();
    uv_queue_work(source_loop(peers->engine), &publisher->work, scan, on_scanned);
}

int publisher_open(struct peers *peers, struct error *error)
{
    const struct mobile_config *config = peers->config;
    struct publisher *publisher = peers->publisher = memory_new(struct publisher);

    *publisher = (struct publisher){
        peers,
        .file = -1,
        .scanned_at = -INFINITY,
        .folder = text_copy(config->publish),
        .secret = text_copy(config->peer_key),
        .own = {text_copy(store_path(source_store(peers->engine))), text_copy(config->mountpoint)},
        .began_at = peers_now()};
    scan(&publisher->work);
    finish_scan(publisher);
    source_set_strict(peers->engine, true);
    return publisher->result < 0 ? error_set(error, publisher->result, "%s", publisher->error.text)
                                 : 0;
}

void publisher_close(struct peers *peers)
{
    struct publisher *publisher = peers->publisher;

    if (!publisher)
        return;
    close_file(publisher);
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

int publisher_read(struct peers *peers, uint64_t key, uint64_t digest, uint64_t block, char *out,
                   size_t *length)
{
    struct publisher *publisher = peers->publisher;
    const struct known_version *known = versions_find(peers, key);
    struct manifest_entry entry = {0};
    struct stat status;

    if (!known || !known->path || known->stamp.author != digest ||
        block >= block_count((uint64_t)known->size))
        return -ENOENT;
    if (publisher->file < 0 || publisher->file_digest != digest) {
        close_file(publisher);
        publisher->file = scan_open(publisher->root, known->path, &entry);
        publisher->file_digest = digest;
    }
    int64_t read_at = clock_wall_ms();

    *length = block_length((uint64_t)known->size, block);
    if (publisher->file < 0 ||
        datafile_read(publisher->file, out, *length, block * BLOCK_BYTES) < 0 ||
        fstat(publisher->file, &status) != 0)
        return -ENOENT;
    scan_describe(&status, &entry);
    struct version version = version_of(&entry);

    if (version_digest(&version) != digest)
        return -ENOENT;
    return read_at >= entry.changed_at &&
                   (double)(read_at - entry.changed_at) < 1000 * SETTLE_SECONDS
               ? -EINPROGRESS
               : 0;
}

static void fetch(struct peers *peers, struct upstream_request *request)
{
    char bytes[BLOCK_BYTES];
    size_t length = 0;
    int result = 0;

    for (int i = 0; i < BLOCKS_PER_TURN && result == 0 && !request->ended && !request->due; i++)
        if ((result = publisher_read(peers, request->key, version_digest(&request->version),
                                     request->offset / BLOCK_BYTES, bytes, &length)) == 0)
            upstream_answer_block(request, bytes);
    if (result == -ENOENT)
        upstream_fail(request, -ESTALE, "the published file has changed, or cannot be read");
    else
        upstream_restart(request);
}

void publisher_take(struct peers *peers, struct upstream_request *request)
{
    char *path = source_path(peers->engine, request->url);
    struct listing listing;

    publisher_refresh(peers, request->key);
    const struct known_version *known = versions_find(peers, request->key);

    if (request->kind == UPSTREAM_LIST && publisher_list(peers, path, &listing)) {
        upstream_answer_listing(request, &listing, 0);
        listing_clear(&listing);
    } else if (request->kind == UPSTREAM_LIST || !known || !known->path) {
        upstream_fail(request, -ENOENT, "not in the published folder");
    } else {
        struct version version = known_version_get(known);

        upstream_answer_version(request, &version, 0);
        fetch(peers, request);
    }
    free(path);
}
