#include "sources/origin_source.h"

#include "base/memory.h"
#include "base/report.h"
#include "base/text.h"
#include "engine/tree/tree.h"
#include "engine/upstream/answer.h"
#include "origin/document.h"
#include "origin/download.h"
#include "origin/list.h"
#include "origin/probe.h"
#include "origin/s3/bucket_list.h"
#include "origin/tail.h"
#include "sources/bucket_root.h"
#include "sources/bucket_walk.h"
#include "sources/mirror_rules.h"
#include "sources/server_health.h"

#include <errno.h>
#include <string.h>

/* A request's `ticket` is its HTTP request, while there is one. */
struct origin_source {
    struct source *source;
    struct core *core;
    const struct tree *tree;
    struct access *access; /* the mounted server's, which outlasts the mirrors */
    const struct address *address;
    struct origin *origin;
    char *base; /* a request's URL is this, followed by its path */
    unsigned max_connections;
    struct list_habits habits;
    struct bucket bucket;
    struct bucket_walks walks;
    struct bucket_root saved_root;
    char *needed_key; /* the start of the last link's query that proved necessary, or NULL */
    bool marked_private;
    bool warming; /* a spare connection is being opened */
};

static void send_request(struct origin_source *server, struct upstream_request *request);

static const char *link_of(const struct origin_source *server,
                           const struct upstream_request *request)
{
    const struct node *node = tree_find(server->tree, request->url);

    /* A link is a secret of the server that listed it. */
    return node && !server->source->is_mirror ? node->link : NULL;
}

/* The length of a query's "?" and first name. */
static size_t key_length(const char *query)
{
    return strcspn(query, "=&");
}

/* A link's query may ask for a viewer or some action in place of the file, so it is sent only once
 * the plain URL has been refused. Queries that start alike are then sent straight away.
 * Returns whether the request has been sent again. */
static bool resend_with_query(struct upstream_request *request, int result)
{
    struct origin_source *server = request->holder->state;
    const char *link = link_of(server, request);

    if (!link || *link != '?' || !upstream_is_held(request))
        return false;
    if (result == 0 && request->try.by_link) {
        free(server->needed_key);
        server->needed_key = text_format("%.*s", (int)key_length(link), link);
    }
    if (result == 0 || result == -EHOSTUNREACH || result == -ESTALE || result == -EDQUOT ||
        request->try.by_link)
        return false;
    request->try.by_link = true;
    send_request(server, request);
    return true;
}

/* Files fetched with credentials stay private after a remount without any. */
static void note_privacy(void *state)
{
    struct origin_source *server = state;
    struct buffer mark = {0};

    if (server->marked_private || !server->core->started || !access_is_private(server->access))
        return;
    server->marked_private = true;
    if (store_has_sidecar(server->core->store, SIDECAR_PRIVATE))
        return;
    buffer_append(&mark, "1", 1);
    store_save_sidecar(server->core->store, SIDECAR_PRIVATE, &mark);
}

/* A file that may be growing is opened at a size whose tail is known. Returns whether that is being
 * asked for. */
static bool asks_for_tail(struct upstream_request *request, int result,
                          const struct upstream_answer *answer)
{
    bool opens_changed_file =
        request->kind == UPSTREAM_FETCH
            ? result == -ESTALE && !request->bound
            : request->kind == UPSTREAM_DESCRIBE && result == 0 && request->bound;

    if (!opens_changed_file || !upstream_is_held(request) ||
        !tail_is_worth_asking(request->version.size, &answer->version, answer->date))
        return false;
    request->try.version = answer->version;
    request->try.for_tail = true;
    send_request(request->holder->state, request);
    return true;
}

static void end(struct upstream_request *request, int result, const struct upstream_answer *answer,
                const struct error *error)
{
    request->ticket = NULL;
    note_privacy(request->holder->state);
    if (resend_with_query(request, result) || asks_for_tail(request, result, answer))
        return;
    if (request->holder->is_mirror && !request->upstream->is_signed)
        mirror_rules_end(request, result, answer, error->text);
    else
        answer_end(request, result, answer, error->text);
}

static bool is_familiar(void *owner, const struct listing *listing)
{
    const struct upstream_request *request = owner;

    return request->familiar(request->owner, listing);
}

static void on_listed(void *owner, int result, struct listing *listing, const struct error *error)
{
    struct upstream_request *request = owner;
    struct origin_source *server = request->holder->state;
    struct bucket *bucket = &server->bucket;
    bool may_switch = !request->try.switched && !bucket->declared && upstream_is_held(request);
    bool refused = result == -ENOTDIR || result == -ENOENT || result == -EACCES;

    bucket_root_save(&server->saved_root);
    /* A server may turn out to be a bucket, or to be one no longer. */
    if (may_switch && (request->try.by_bucket ? result == -ENOTDIR : refused && bucket->hinted)) {
        request->try.switched = true;
        request->try.by_bucket = !request->try.by_bucket;
        request->try.first_result = result;
        request->error = *error;
        send_request(server, request);
        return;
    }
    /* A bucket has nothing at a folder's URL, so there only a listing means anything. */
    if (request->try.switched && !request->try.by_bucket && result == 0)
        bucket_set_root(bucket, NULL);
    else if (request->try.switched && !request->try.by_bucket)
        result = -EHOSTUNREACH;
    end(request, result, &(struct upstream_answer){.listing = listing}, error);
}

static void on_probed(void *request, int result, const struct probe_result *found,
                      const struct error *error)
{
    end(request, result,
        &(struct upstream_answer){.version = found->version,
                                  .folder = found->folder,
                                  .page = found->page,
                                  .date = found->date},
        error);
}

/* With no tail, the version that was seen before is still the answer. */
static void on_tail(void *owner, int result, const struct probe_result *found,
                    const struct error *error)
{
    struct upstream_request *request = owner;
    struct upstream_answer answer = {.version = result == 0 ? found->version : request->try.version,
                                     .date = found->date};

    (void)error;
    request->ticket = NULL;
    answer_end(request, request->kind == UPSTREAM_FETCH ? -ESTALE : 0, &answer,
               "the file has changed on the server");
}

static void on_begun(void *owner, const struct version *version, const char *content_type,
                     bool linear)
{
    struct upstream_request *request = owner;

    note_privacy(request->holder->state);
    answer_begin(request, version, content_type, linear);
}

static void on_bytes(void *request, uint64_t offset, const char *bytes, size_t length)
{
    answer_bytes(request, offset, bytes, length);
}

static void on_downloaded(void *request, int result, const struct version *seen, int64_t date,
                          const struct error *error)
{
    end(request, result, &(struct upstream_answer){.version = *seen, .date = date}, error);
}

static void on_loaded(void *request, int result, struct buffer *bytes,
                      const struct version *version, const struct error *error)
{
    end(request, result, &(struct upstream_answer){.version = *version, .bytes = bytes}, error);
}

static struct request *start_http(struct origin_source *server, struct upstream_request *request,
                                  const char *url)
{
    static const struct download_sink sink = {on_begun, on_bytes, on_downloaded};

    if (request->try.for_tail)
        return tail_start(server->origin, url, on_tail, request);
    if (request->try.by_bucket)
        return bucket_list_folder(server->origin,
                                  &(struct bucket_list_order){
                                      url, !request->direct && strcmp(request->path, "/") == 0,
                                      request->try.switched ? request->try.first_result : -ENOTDIR,
                                      &request->error},
                                  on_listed, request);
    switch (request->kind) {
    case UPSTREAM_LIST:
        return list_start(
            server->origin,
            &(struct list_order){url, &server->habits, request->familiar ? is_familiar : NULL,
                                 request->known, server->core->config->links == LINKS_ANY,
                                 server->source->is_mirror ? "" : request->validator},
            on_listed, request);
    case UPSTREAM_DESCRIBE:
        return probe_start(server->origin, url, request->bound ? &request->version : NULL,
                           on_probed, request);
    case UPSTREAM_REACH:
        return probe_reach(server->origin, url, on_probed, request);
    case UPSTREAM_LOAD:
        return document_start(
            server->origin,
            &(struct document_order){
                url, request->load.offset, request->load.length, request->load.most,
                request->bound && !server->source->is_mirror ? &request->version : NULL},
            on_loaded, request);
    default:
        return download_start(server->origin,
                              &(struct download_order){
                                  url, request->version, request->bound && !request->try.vouched,
                                  request->offset, request->try.end, request->upstream->is_signed},
                              &sink, request);
    }
}

static void steer(void *state, struct upstream_request *request)
{
    struct request *http = request->ticket;

    if (request->try.by_bucket && !http && !upstream_is_held(request))
        bucket_walks_forget(&((struct origin_source *)state)->walks, request);
    if (http && !upstream_is_held(request)) {
        request->ticket = NULL;
        request_cancel(http);
    } else if (http) {
        if (request->hurried)
            request_hurry(http);
        request_pause(http, request->paused);
    }
}

static void aim_at_link(const struct origin_source *server, struct request *http, const char *url,
                        const char *link)
{
    char *linked = text_format("%s%s", *link == '?' ? url : "", link);
    char *whole = address_add_query(&server->core->config->address, linked);

    request_aim(http, whole);
    free(whole);
    free(linked);
}

static void send_request(struct origin_source *server, struct upstream_request *request)
{
    const struct node *node = tree_find(server->tree, request->url);
    char *url = text_format("%s%s", server->base, request->path);

    request->ticket = start_http(server, request, url);
    if (node && node->link && request->try.by_link)
        aim_at_link(server, request->ticket, url, node->link);
    if (node && node->attributes.kind == ENTRY_FILE) {
        const struct attributes *listed = &node->attributes;

        request_set_listed(request->ticket,
                           &(struct listed){listed->listed_size != LISTING_UNKNOWN_SIZE,
                                            listed->listed_mtime != ATTRIBUTES_NO_TIME,
                                            listed->listed_size, listed->listed_mtime});
    }
    if (request->since)
        request_bypass_proxies(request->ticket);
    if (request->try.brief || request->direct)
        request_expect_server(request->ticket);
    steer(server, request);
    free(url);
}

static void take(void *state, struct upstream_request *request)
{
    struct origin_source *server = state;
    const char *link = link_of(server, request), *key = server->needed_key;

    if (server->source->is_mirror && !mirror_rules_admit(server->tree, request))
        return;
    request->try.for_tail = false;
    request->try.by_link =
        link &&
        (*link != '?' || (key && key_length(link) == strlen(key) && text_starts_with(link, key)));
    request->try.switched = false;
    request->try.by_bucket = request->kind == UPSTREAM_LIST && server->bucket.root;
    request->ticket = NULL;
    if (!request->try.by_bucket || !bucket_walks_take(&server->walks, request))
        send_request(server, request);
}

static void list_alone(struct upstream_request *request)
{
    send_request(request->holder->state, request);
}

static void expect_walk(void *state, const char *path, bool whole)
{
    struct origin_source *server = state;

    if (!server->bucket.root || server->source->is_mirror)
        return;
    char *url = text_format("%s%s", server->base, path);

    bucket_walks_expect(&server->walks, path, url, whole);
    free(url);
}

static void start(void *state)
{
    note_privacy(state);
    bucket_root_save(&((struct origin_source *)state)->saved_root);
}

static unsigned slots(void *state)
{
    return origin_slots(((struct origin_source *)state)->origin);
}

static unsigned spare_slots(void *state)
{
    return origin_spare_slots(((struct origin_source *)state)->origin);
}

static void on_warmed(void *owner, int result, const struct probe_result *found,
                      const struct error *error)
{
    (void)result;
    (void)found;
    (void)error;
    ((struct origin_source *)owner)->warming = false;
}

static void warm(void *state, const char *path, unsigned coming)
{
    struct origin_source *server = state;

    if (server->warming || !origin_lacks_idle_connection(server->origin, coming))
        return;
    char *url = text_format("%s%s", server->base, path);

    server->warming = true;
    probe_reach(server->origin, url, on_warmed, server);
    free(url);
}

/* Several servers add up. */
static void report(void *state, json_t *status)
{
    const struct origin_source *server = state;

    report_count(status, "requests",
                 (uint64_t)json_integer_value(json_object_get(status, "requests")) +
                     origin_request_count(server->origin));
    if (server->source->upstream->server_count == 1)
        return;
    if (!server->source->is_mirror)
        json_object_set_new(status, "mirrors", json_array());
    json_array_append_new(json_object_get(status, "mirrors"),
                          server_health_describe(server->source, server->address->url));
}

static const char *why_offline(const struct core *core)
{
    if (data_plan_is_spent(core))
        return "not cached, and data_limit is reached";
    return core->config->offline ? "not cached, and the mount is offline" : NULL;
}

static struct origin_config config_of(struct origin_source *server)
{
    const struct engine_config *config = server->core->config;

    return (struct origin_config){
        .observer = server_health_observer(server->source),
        .address = server->address,
        .is_mirror = server->source->is_mirror,
        .access = server->access,
        .bucket = &server->bucket,
        .max_connections = server->max_connections,
        .timeout = config->timeout,
        .max_age = config->ttl,
        .max_rate = config->max_rate,
        .offline = why_offline(server->core),
    };
}

static void configure(void *state)
{
    struct origin_source *server = state;
    struct origin_config config = config_of(server);

    origin_configure(server->origin, &config);
}

static void close_source(void *state)
{
    struct origin_source *server = state;

    bucket_walks_close(&server->walks);
    origin_close(server->origin);
    bucket_close(&server->bucket);
    if (!server->source->is_mirror)
        access_destroy(server->access);
    free(server->needed_key);
    free(server->base);
    free(server);
}

void origin_source_add(const struct layers *engine, const struct address *address,
                       struct access *access, const struct bucket *bucket, unsigned max_connections)
{
    static const struct source_operations operations = {
        .name = "origin",
        .is_server = true,
        .take = take,
        .close = close_source,
        .start = start,
        .configure = configure,
        .steer = steer,
        .report = report,
        .slots = slots,
        .spare_slots = spare_slots,
        .warm = warm,
        .expect_walk = expect_walk,
    };
    struct origin_source *server = memory_new(struct origin_source);
    const char *url = address->url;

    *server = (struct origin_source){
        .source = upstream_add(engine->upstream, &operations, server),
        .core = engine->core,
        .tree = engine->tree,
        .access = access,
        .address = address,
        .base = text_format("%.*s", (int)strlen(url) - url_is_folder(url), url),
        .max_connections = max_connections,
        .bucket = bucket ? *bucket : (struct bucket){0},
    };
    struct origin_config config = config_of(server);

    server->origin = origin_open(&engine->core->loop, &config);
    server->walks = (struct bucket_walks){server->origin, engine->core, .hand_back = list_alone};
    list_init(&server->walks.walks);
    if (!server->source->is_mirror)
        bucket_root_restore(&server->saved_root, engine->core, &server->bucket);
}
