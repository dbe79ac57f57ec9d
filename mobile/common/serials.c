#include "mobile/common/serials.h"

#include "base/wire.h"

enum { MOST_CHANNELS = 64 };

void serials_open(struct serials *serials, struct store *store, enum sidecar sidecar,
                  uint64_t channel)
{
    struct buffer saved = {0};

    *serials = (struct serials){store, sidecar, .channel = channel};
    store_read_sidecar(store, sidecar, &saved);
    struct wire wire = wire_open(saved.bytes, saved.length);

    for (unsigned i = 1; i < MOST_CHANNELS && wire_left(&wire) && !wire.broken; i++) {
        uint64_t other = wire_take(&wire, 8), serial = wire_take(&wire, 8);

        if (other == channel) {
            serials->highest = serial;
        } else {
            wire_put(&serials->others, other, 8);
            wire_put(&serials->others, serial, 8);
        }
    }
    buffer_clear(&saved);
}

void serials_save(struct serials *serials, uint64_t serial)
{
    struct buffer bytes = {0};

    if (serial == serials->highest)
        return;
    serials->highest = serial;
    wire_put(&bytes, serials->channel, 8);
    wire_put(&bytes, serial, 8);
    if (serials->others.length)
        buffer_append(&bytes, serials->others.bytes, serials->others.length);
    store_save_sidecar(serials->store, serials->sidecar, &bytes);
}

void serials_close(struct serials *serials)
{
    buffer_clear(&serials->others);
}
