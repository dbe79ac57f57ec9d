#include "sources/sources.h"

#include "base/numbers.h"
#include "mobile/cast/receive/receiver.h"
#include "mobile/peer/peers.h"

#include <errno.h>

int sources_check(const struct mobile_config *config, const struct engine_config *engine,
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

int sources_add(const void *config, struct engine *engine, struct error *error)
{
    const struct mobile_config *mobile = config;
    int result = mobile->receive ? receiver_open(engine, mobile, error) : 0;

    return result == 0 && mobile->peer_key ? peers_open(engine, mobile, error) : result;
}
