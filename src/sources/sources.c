#include "sources/sources.h"

#include "base/numbers.h"
#include "engine/core/core.h"
#include "manifest/manifest_source.h"
#include "mobile/cast/receive/receiver.h"
#include "mobile/peer/peers.h"
#include "origin/origin.h"
#include "sources/origin_source.h"

#include <errno.h>

static int check(const struct mobile_config *config, const struct engine_config *engine,
                 struct error *error)
{
    const struct {
        bool given;
        const char *name;
    } for_peers[] = {
        {engine->cooperative, "policy=coop"},         {config->peers.count > 0, "peers"},
        {config->peer_listen != NULL, "peer_listen"}, {config->publish != NULL, "publish"},
        {config->on_stale != NULL, "on_stale"},       {config->placement != 0, "placement"}};

    for (size_t i = 0; i < COUNT_OF(for_peers); i++)
        if (for_peers[i].given && !config->peer_key)
            return error_set(error, -EINVAL, "%s: needs peer mode (set peer_key=FILE)",
                             for_peers[i].name);
    if (config->peer_key && !config->interfaces.count && !config->peers.count &&
        !config->peer_listen)
        return error_set(error, -EINVAL,
                         "peer_key: needs a way to find peers (set iface, peers or peer_listen)");
    if (config->publish && config->receive)
        return error_set(error, -EINVAL,
                         "publish and receive would both say what the tree is (leave one out)");
    if (config->receive && !config->receive_key)
        return error_set(error, -EINVAL,
                         "receive: needs the sender's public key (set receive_key=FILE.pub)");
    if (config->receive_key && !config->receive)
        return error_set(error, -EINVAL,
                         "receive_key: needs a group to listen to (set receive=ADDR:PORT)");
    return 0;
}

static int add_sources(const void *context, const struct layers *engine, struct error *error)
{
    const struct sources_config *config = context;
    const struct mobile_config *mobile = &config->mobile;
    struct access *access = NULL;
    const struct address *address = &engine->core->config->address;
    struct bucket bucket;
    int result = bucket_open(&bucket, &engine->core->loop, &config->s3, address, error);

    if (result == 0)
        result = access_load(&config->access, address, &access, error);
    if (result < 0) {
        bucket_close(&bucket);
        return result;
    }
    if (bucket_is_private(&bucket))
        access_note_signed(access);
    bool private =
        access_is_private(access) || store_has_sidecar(engine->core->store, SIDECAR_PRIVATE);

    if (mobile->peer_key)
        access_keep_public(access);
    if (config->manifest_key)
        result = manifest_source_add(engine, config->manifest_key, error);
    if (result == 0 && mobile->receive)
        result = receiver_open(engine, mobile, error);
    if (result == 0 && mobile->peer_key)
        result = peers_open(engine, mobile, private, error);
    origin_source_add(engine, address, access, &bucket, (unsigned)config->max_connections);
    for (size_t i = 0; i < config->mirror_count; i++)
        origin_source_add(engine, &config->mirrors[i], access, NULL,
                          (unsigned)config->max_connections);
    return result;
}

int sources_configure(const struct sources_config *config, struct engine_config *engine,
                      struct error *error)
{
    static const char *const names[] = {"origin", "broadcast", "peers", NULL};

    origin_init();
    engine->add_sources = add_sources;
    engine->sources_config = config;
    engine->source_names = names;
    if (config->manifest_key && config->mobile.publish)
        return error_set(
            error, -EINVAL,
            "publish and manifest_key would both say what the tree is (leave one out)");
    return check(&config->mobile, engine, error);
}
