#include "mobile/equip.h"

#include "mobile/cast/receiver.h"

#include <errno.h>

int equip_check(const struct mobile_config *config, const struct engine_config *engine,
                struct error *error)
{
    (void)engine;
    if (config->receive && !config->receive_key)
        return error_set(error, -EINVAL,
                         "receive: needs the sender's public key (set receive_key=FILE.pub)");
    if (config->receive_key && !config->receive)
        return error_set(error, -EINVAL,
                         "receive_key: needs a group to listen to (set receive=ADDR:PORT)");
    return 0;
}

int equip_engine(const void *config, struct engine *engine, struct error *error)
{
    const struct mobile_config *mobile = config;

    return mobile->receive ? receiver_open(engine, mobile, error) : 0;
}
