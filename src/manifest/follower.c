#include "manifest/follower.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/wire.h"
#include "engine/pin/pin_refresh.h"
#include "mobile/common/keys.h"
#include "store/hash.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

enum { CACHE_DIVISOR = 4 };

/* The record is the channel, when the tree was confirmed, its validator, and the file. */
static void save(struct follower *follower)
{
    struct core *core = follower->engine->core;
    struct buffer record = {0};

    if (!core->started || !follower->unsaved.length)
        return;
    serials_save(&follower->serials, follower->tree.serial);
    if (follower->unsaved.length <= core->config->cache_size / CACHE_DIVISOR) {
        wire_put(&record, follower->serials.channel, 8);
        wire_put(&record, (uint64_t)follower->confirmed_at, 8);
        wire_put(&record, (uint64_t)follower->validator.modified, 8);
        wire_put(&record, follower->validator.trusted, 1);
        wire_put_text(&record, follower->validator.etag);
        buffer_append(&record, follower->unsaved.bytes, follower->unsaved.length);
    }
    buffer_clear(&follower->unsaved);
    store_save_sidecar(core->store, SIDECAR_MANIFEST, &record);
}

static void restore(struct follower *follower)
{
    struct buffer record = {0};
    struct error unused;
    char etag[VERSION_MAX_ETAG + 1];

    store_read_sidecar(follower->engine->core->store, SIDECAR_MANIFEST, &record);
    struct wire wire = wire_open(record.bytes, record.length);
    uint64_t channel = wire_take(&wire, 8), confirmed_at = wire_take(&wire, 8),
             modified = wire_take(&wire, 8);
    bool trusted = wire_take(&wire, 1);

    wire_take_text(&wire, etag, sizeof(etag));
    if (!wire.broken && channel == follower->serials.channel &&
        signed_tree_decode(
            &(struct buffer){record.bytes + record.length - wire_left(&wire), wire_left(&wire), 0},
            follower->key, &follower->tree, &unused) == 0 &&
        follower->tree.serial >= follower->serials.highest) {
        follower->confirmed_at = (int64_t)confirmed_at;
        follower->validator = version_decode(0, (int64_t)modified, trusted, etag);
    } else {
        signed_tree_clear(&follower->tree);
    }
    buffer_clear(&record);
}

int follower_open(struct follower *follower, const struct layers *engine, const char *key_path,
                  struct error *error)
{
    int result = keys_load(KEY_CAST_PUBLIC, key_path, follower->key, error);

    if (result < 0)
        return result;
    char *name = names_saved_of_path(engine->core, "");

    follower->engine = engine;
    serials_open(&follower->serials, engine->core->store, SIDECAR_MANIFEST_SERIALS,
                 hash_text(name, hash_bytes(follower->key, sizeof(follower->key), 0)));
    free(name);
    restore(follower);
    /* What the cache has may be from before this manifest, or from before any. */
    freshness_doubt_all(engine->core);
    return 0;
}

static bool is_answer(int result)
{
    return result == 0 || result == FOLLOWER_OLD_SERIAL || result == FOLLOWER_BAD_SIGNATURE ||
           result == -EBADMSG || result == -EFBIG || result == -ENOENT;
}

static void end_look(struct follower *follower, int result, const char *cause)
{
    const struct core *core = follower->engine->core;
    bool is_news = result != follower->result;

    follower->result =
        result < 0 ? error_set(&follower->error, result, "%s: %s", follower->load.url, cause) : 0;
    if (result < 0 && is_news && core->started && !core->config->offline)
        log_warning("%s", follower->error.text);
    /* Strictly later than any doubt that this look has raised. */
    if (is_answer(result))
        follower->confirmed_at = MAX(clock_wall_ms(), core->freshness.doubted_at + 1);
    follower->looking = false;
    follower->ended_at = clock_seconds();
    load_clear(&follower->load);
    save(follower);
    follower->looked(follower);
}

static void check(struct offload *offload)
{
    struct follower *follower = container_of(offload, struct follower, offload);

    follower->verdict = signed_tree_decode(&follower->bytes, follower->key, &follower->candidate,
                                           &follower->reason);
    /* That errno already means a wrong certificate, which is an outage. */
    if (follower->verdict == -EKEYREJECTED)
        follower->verdict = FOLLOWER_BAD_SIGNATURE;
}

static void adopt(struct follower *follower)
{
    const struct layers *engine = follower->engine;

    buffer_clear(&follower->unsaved);
    follower->unsaved = follower->bytes;
    follower->bytes = (struct buffer){0};
    if (follower->candidate.serial == follower->tree.serial)
        return;
    signed_tree_clear(&follower->tree);
    follower->tree = follower->candidate;
    follower->candidate = (struct signed_tree){0};
    freshness_doubt_all(engine->core);
    if (engine->core->started)
        pin_refresh_hasten(engine->pinning);
}

static void on_checked(struct offload *offload)
{
    struct follower *follower = container_of(offload, struct follower, offload);
    uint64_t least = MAX(MAX(follower->serials.highest, follower->tree.serial), 1);

    if (follower->verdict == 0 && follower->candidate.serial < least)
        follower->verdict = error_set(&follower->reason, FOLLOWER_OLD_SERIAL,
                                      "ignored: its serial %" PRIu64 " is lower than %" PRIu64
                                      ", which this cache has had",
                                      follower->candidate.serial, least);
    follower->validator =
        follower->load.server->is_mirror ? (struct version){0} : follower->version;
    if (follower->verdict == 0 && !follower->engine->core->closing)
        adopt(follower);
    signed_tree_clear(&follower->candidate);
    buffer_clear(&follower->bytes);
    if (follower->verdict < 0)
        load_reject(&follower->load, follower->verdict, follower->reason.text);
    else
        end_look(follower, 0, NULL);
}

static void on_loaded(struct load *load, int result, const struct upstream_answer *answer)
{
    struct follower *follower = container_of(load, struct follower, load);

    if (result < 0 || follower->engine->core->closing) {
        end_look(follower, result < 0 ? result : -ESHUTDOWN, load->error.text);
    } else if (!answer->bytes && follower->verdict < 0) {
        load_reject(load, follower->verdict, follower->reason.text);
    } else if (!answer->bytes) {
        end_look(follower, 0, NULL);
    } else {
        follower->bytes = *answer->bytes;
        *answer->bytes = (struct buffer){0};
        follower->version = answer->version;
        follower->offload = (struct offload){.run = check, .done = on_checked};
        offload_start(follower->engine->core, &follower->offload);
    }
}

void follower_look(struct follower *follower, int64_t since, bool hasty)
{
    if (follower->looking)
        return;
    follower->looking = true;
    follower->began_at = clock_wall_ms();
    load_start(&follower->load, follower->engine->upstream, SIGNED_TREE_NAME,
               &(struct upstream_request){.version = follower->validator,
                                          .bound = true,
                                          .since = since,
                                          .direct = hasty,
                                          .hasty = hasty,
                                          .hurried = true,
                                          .load.most = SIGNED_TREE_MAX_BYTES},
               on_loaded);
}

void follower_start(struct follower *follower)
{
    if (follower->result < 0 && !follower->engine->core->config->offline)
        log_warning("%s", follower->error.text);
    save(follower);
}

void follower_close(struct follower *follower)
{
    load_clear(&follower->load);
    signed_tree_clear(&follower->tree);
    buffer_clear(&follower->unsaved);
    serials_close(&follower->serials);
}
