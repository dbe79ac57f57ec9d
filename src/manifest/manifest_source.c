#include "manifest/manifest_source.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/report.h"
#include "engine/cache/cache.h"
#include "engine/upstream/answer.h"
#include "manifest/follower.h"
#include "manifest/reuse.h"

#include <errno.h>
#include <math.h>
#include <string.h>

enum { REVIEW_MS = 100 };

struct manifest_source {
    const struct layers *engine;
    struct follower follower;
    struct hash_pages pages;
    struct block_index index;
    struct reuse reuse;
    struct list held;
    uv_timer_t timer; /* runs while requests are held */
    unsigned open_handles;
};

/* The `ticket` of a request that waits for a look, for hashes, or for the index. */
struct ticket {
    struct list link;
    struct upstream_request *request;
};

static void advance(struct manifest_source *source, struct upstream_request *request);

static void review(struct manifest_source *source)
{
    struct list due;

    list_take(&due, &source->held);
    for (struct list *link; (link = list_pop(&due));) {
        struct upstream_request *request = container_of(link, struct ticket, link)->request;

        free(request->ticket);
        request->ticket = NULL;
        advance(source, request);
    }
}

static void on_review_due(uv_timer_t *timer)
{
    review(timer->data);
}

static void hold(struct manifest_source *source, struct upstream_request *request)
{
    struct ticket *ticket = request->ticket = memory_new(struct ticket);

    ticket->request = request;
    list_append(&source->held, &ticket->link);
    if (!uv_is_active((uv_handle_t *)&source->timer))
        uv_timer_start(&source->timer, on_review_due, REVIEW_MS, 0);
}

static void steer(void *state, struct upstream_request *request)
{
    struct manifest_source *source = state;
    struct ticket *ticket = request->ticket;

    if (upstream_is_held(request))
        return;
    reuse_forget(&source->reuse, request);
    if (ticket)
        list_remove(&ticket->link);
    free(ticket);
    request->ticket = NULL;
}

static bool is_current(const struct manifest_source *source, const struct upstream_request *request)
{
    const struct follower *follower = &source->follower;

    if (!follower->tree.serial ||
        (request->since && (follower->looking || follower->began_at < request->since)))
        return false;
    /* A fetch takes the version that its name was shown with. */
    if (request->kind == UPSTREAM_FETCH)
        return true;
    if (request->since)
        return follower->result == 0;
    return freshness_left(source->engine->core, MIN(follower->confirmed_at, clock_wall_ms())) > 0;
}

static bool has_had_its_look(const struct follower *follower,
                             const struct upstream_request *request)
{
    return !follower->looking && follower->ended_at >= request->progress_at &&
           follower->began_at >= request->since;
}

/* Whether an old tree is better than what the request's owner has, and better than waiting. */
static bool makes_do(const struct manifest_source *source, const struct upstream_request *request)
{
    const struct upstream *upstream = source->engine->upstream;
    const struct follower *follower = &source->follower;

    return follower->tree.serial && !request->since && !request->bound &&
           request->cached_age > clock_seconds_since(follower->confirmed_at) + 1 &&
           (has_had_its_look(follower, request) || upstream_health(upstream) != HEALTH_UP ||
            clock_seconds() >
                fmax(request->progress_at, upstream_heard_at(upstream)) + WAITER_PATIENCE_SECONDS);
}

/* Returns whether the tree may be used for the request. If not, that has been held or failed. */
static bool await_tree(struct manifest_source *source, struct upstream_request *request)
{
    struct follower *follower = &source->follower;

    if (is_current(source, request))
        return true;
    bool looked = has_had_its_look(follower, request);
    /* A manifest that is not taken leaves the old one in force. Whoever insists is told. */
    bool stands = looked && follower->tree.serial &&
                  (follower->result == 0 ||
                   (!request->since && follower->confirmed_at >= follower->began_at));

    if (!looked)
        follower_look(follower, request->since, false);
    if (stands || (follower->result != -EACCES && makes_do(source, request)))
        return true;
    if (looked)
        answer_fail(request,
                    follower->result == -EHOSTUNREACH || follower->result == -EACCES
                        ? follower->result
                        : -EPROTO,
                    follower->error.text);
    else
        hold(source, request);
    return false;
}

static void describe(const struct manifest_source *source, struct upstream_request *request,
                     const struct manifest_entry *entry, double age)
{
    struct version version = block_hashes_version(entry);
    bool same =
        request->version.kind == VERSION_OF_HASHES && version_agrees(&request->version, &version);

    /* The copy that is there is all that can be read for now. */
    if (request->bound && !same && upstream_health(source->engine->upstream) != HEALTH_UP)
        answer_fail(request, -EHOSTUNREACH, "the server does not answer");
    else if (entry->folder)
        answer_end(request, 0, &(struct upstream_answer){.folder = true, .age = age}, NULL);
    else
        answer_version(request, &version, age);
}

/* The servers have other bytes or hashes than the tree. That is an error only if it is still so
 * after a look for a newer tree, and with proxies left out. */
static void note_disagreement(struct manifest_source *source, struct upstream_request *request,
                              const char *cause)
{
    struct error error;

    if (request->since) {
        error_format(&error, "it disagrees with the signed manifest: %s", cause);
        answer_fail(request, -EBADMSG, error.text);
        error_format(&source->engine->upstream->trouble, "%s: %s", request->url, error.text);
        source->engine->upstream->trouble_key = request->key;
        source->engine->upstream->trouble_at = clock_seconds();
        return;
    }
    request->since = clock_wall_ms();
    request->progress_at = clock_seconds();
    answer_forgive(request);
    follower_look(&source->follower, request->since, false);
    hold(source, request);
}

static void fetch(struct manifest_source *source, struct upstream_request *request, uint32_t entry,
                  double age)
{
    const struct signed_tree *tree = &source->follower.tree;
    struct version version = block_hashes_version(&tree->manifest.entries[entry]);
    struct error error;

    if (request->bound && request->version.kind != VERSION_OF_HASHES) {
        answer_end(request, -ESTALE, &(struct upstream_answer){.version = version},
                   "the cached part is from before the manifest");
        return;
    }
    answer_version(request, &version, age);
    if (!upstream_is_held(request))
        return;
    if (request->result == -EBADMSG && answer_is_stranded(request)) {
        note_disagreement(source, request, request->error.text);
        return;
    }
    int result = hash_pages_provide(&source->pages, tree, entry,
                                    request->linear ? 0 : request->offset / BLOCK_BYTES,
                                    block_count(request->end), request->since, &error);

    if (result == -EINPROGRESS || (result == 0 && source->index.building))
        hold(source, request);
    else if (result == -EHOSTUNREACH || result == -EKEYREJECTED || result == -EDQUOT ||
             result == -EACCES)
        answer_fail(request, result, error.text);
    else if (result < 0)
        note_disagreement(source, request, error.text);
    else
        reuse_serve(&source->reuse, request);
}

static void advance(struct manifest_source *source, struct upstream_request *request)
{
    const struct manifest *manifest = &source->follower.tree.manifest;

    if (source->engine->core->closing || !await_tree(source, request))
        return;
    char *path = names_path(source->engine->core, request->url);
    uint32_t entry = manifest_find(manifest, path);
    bool folder = entry != MANIFEST_NONE && manifest->entries[entry].folder;
    double age = (double)MAX(clock_wall_ms() - source->follower.confirmed_at, 0) / 1000;
    struct listing listing;

    free(path);
    if (entry == MANIFEST_NONE ||
        (request->kind != UPSTREAM_DESCRIBE && folder != (request->kind == UPSTREAM_LIST))) {
        answer_fail(request, -ENOENT, "not in the manifest");
    } else if (request->kind == UPSTREAM_LIST) {
        manifest_list(manifest, entry, &listing);
        answer_listing(request, &listing, age);
        listing_clear(&listing);
    } else if (request->kind == UPSTREAM_DESCRIBE) {
        describe(source, request, &manifest->entries[entry], age);
    } else {
        fetch(source, request, entry, age);
    }
}

static void take(void *state, struct upstream_request *request)
{
    request->ticket = NULL;
    if (request->round == ROUND_FIRST)
        advance(state, request);
    else
        answer_pass(request, 0);
}

static enum opinion vouch(void *state, uint64_t key, const struct version *version, uint64_t block,
                          const char *bytes)
{
    struct manifest_source *source = state;
    const struct object *object = cache_find(source->engine->cache, key);
    uint8_t wanted[HASH_BYTES], found[HASH_BYTES];

    if (!bytes)
        return version->kind == VERSION_OF_HASHES ? OPINION_YES : OPINION_NONE;
    if (!hash_pages_fingerprint(&source->pages, version, block, wanted))
        return OPINION_NONE;
    fingerprint_of(bytes, block_length((uint64_t)version->size, block), found);
    if (memcmp(found, wanted, HASH_BYTES) != 0)
        return OPINION_NO;
    if (object)
        block_index_add(&source->index, found,
                        (struct block_place_hint){object->summary.id, block});
    return OPINION_YES;
}

static bool endorses(void *state, const char *url, const struct version *version)
{
    const struct manifest_source *source = state;
    const struct manifest *manifest = &source->follower.tree.manifest;
    char *path = names_path(source->engine->core, url);
    uint32_t entry = source->follower.tree.serial ? manifest_find(manifest, path) : MANIFEST_NONE;

    free(path);
    if (entry == MANIFEST_NONE)
        return false;
    struct version ours = block_hashes_version(&manifest->entries[entry]);

    return version_digest(&ours) == version_digest(version);
}

static void notice(void *state, const struct event *event)
{
    if (event->kind == EVENT_DROPPED)
        reuse_note_dropped(&((struct manifest_source *)state)->reuse, event->object->summary.id);
}

static void report(void *state, json_t *status)
{
    const struct manifest_source *source = state;
    const struct follower *follower = &source->follower;
    json_t *fields = json_object();

    report_count(fields, "serial", follower->tree.serial);
    report_count(fields, "entries", excess(follower->tree.manifest.count, 1));
    report_count(fields, "reused_bytes", source->reuse.bytes);
    if (follower->result < 0 && !source->engine->core->config->offline)
        report_text(fields, "trouble", follower->error.text);
    json_object_set_new(status, "manifest", fields);
}

/* With a saved tree, a server that is silent holds the mount up only for a moment. */
static int discover(void *state, struct error *error)
{
    struct follower *follower = &((struct manifest_source *)state)->follower;

    follower_look(follower, 0, follower->tree.serial != 0);
    while (follower->looking)
        uv_run(&follower->engine->core->loop, UV_RUN_ONCE);
    bool outage = follower->result == -EHOSTUNREACH || follower->result == -EKEYREJECTED;

    if (follower->tree.serial && (outage || follower->result == FOLLOWER_OLD_SERIAL))
        return outage ? -EHOSTUNREACH : 0;
    if (follower->result == -ENOENT)
        return error_set(error, -ENOENT, "%s (mount the folder in which larderfs manifest was run)",
                         follower->error.text);
    *error = follower->error;
    return follower->result;
}

static void start(void *state)
{
    follower_start(&((struct manifest_source *)state)->follower);
}

static void on_looked(struct follower *follower)
{
    if (!follower->engine->core->started)
        uv_stop(&follower->engine->core->loop);
    review(container_of(follower, struct manifest_source, follower));
}

static void on_hashes(struct hash_pages *pages)
{
    review(container_of(pages, struct manifest_source, pages));
}

static void on_index_built(struct block_index *index)
{
    review(container_of(index, struct manifest_source, index));
}

static void on_closed(uv_handle_t *handle)
{
    struct manifest_source *source = handle->data;

    if (--source->open_handles == 0)
        free(source);
}

static void close_source(void *state)
{
    struct manifest_source *source = state;

    reuse_close(&source->reuse);
    block_index_close(&source->index);
    hash_pages_close(&source->pages);
    follower_close(&source->follower);
    uv_close((uv_handle_t *)&source->timer, on_closed);
    uv_close((uv_handle_t *)&source->reuse.timer, on_closed);
}

int manifest_source_add(const struct layers *engine, const char *key_path, struct error *error)
{
    static const struct source_operations operations = {
        .name = "cache",
        .is_local = true,
        .one_way = true,
        .take = take,
        .close = close_source,
        .discover = discover,
        .start = start,
        .steer = steer,
        .notice = notice,
        .report = report,
        .vouch = vouch,
        .endorses = endorses,
    };
    struct manifest_source *source = memory_new(struct manifest_source);
    int result = follower_open(&source->follower, engine, key_path, error);

    if (result < 0) {
        free(source);
        return result;
    }
    source->engine = engine;
    source->follower.looked = on_looked;
    list_init(&source->held);
    hash_pages_init(&source->pages, engine, on_hashes);
    block_index_build(&source->index, engine, on_index_built);
    reuse_init(&source->reuse, engine, &source->pages, &source->index);
    uv_timer_init(&engine->core->loop, &source->timer);
    source->timer.data = source->reuse.timer.data = source;
    source->open_handles = 2;
    upstream_add(engine->upstream, &operations, source);
    engine->upstream->is_signed = engine->cache->keeps_former = true;
    engine->upstream->defines_tree = source->follower.tree.serial != 0;
    return 0;
}
