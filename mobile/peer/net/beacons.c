#include "mobile/peer/net/beacons.h"

#include "base/list.h"
#include "base/memory.h"

#include <unistd.h>

enum { FAMILIES = 2, MOST_AT_ONCE = 64 };

static const char *const GROUPS[FAMILIES] = {"239.255.76.70", "[ff02::4c46]"};

struct family {
    struct beacons *beacons;
    union endpoint group;
    int listener, sender; /* both negative if the family is of no use */
    uv_poll_t poll;
};

struct beacons {
    const struct group_keys *keys;
    beacon_heard_fn *heard;
    void *context;
    unsigned open_count;
    struct family families[FAMILIES];
};

static void on_readable(uv_poll_t *poll, int status, int events)
{
    const struct family *family = container_of(poll, struct family, poll);
    const struct beacons *beacons = family->beacons;
    uint8_t bytes[CIPHER_BEACON_BYTES + 1];

    (void)events;
    if (status < 0)
        uv_poll_start(poll, UV_READABLE, on_readable);
    for (int i = 0; i < MOST_AT_ONCE; i++) {
        union endpoint from = {0};
        socklen_t from_length = sizeof(from);
        struct beacon beacon = {0};
        ssize_t length =
            recvfrom(family->listener, bytes, sizeof(bytes), 0, &from.any, &from_length);

        if (length < 0)
            return;
        bool genuine = cipher_open_beacon(beacons->keys, bytes, (size_t)length, &beacon);
        bool familiar = length == CIPHER_BEACON_BYTES && cipher_is_familiar(bytes, (size_t)length);

        network_set_port(&from, beacon.port);
        /* A host with no IPv4 address still sends, but cannot be called back that way. */
        if (from.any.sa_family != AF_INET || from.v4.sin_addr.s_addr != INADDR_ANY)
            beacons->heard(beacons->context, genuine ? &beacon : NULL, familiar ? &from : NULL);
    }
}

int beacons_open(uv_loop_t *loop, const struct interface *interface, const struct group_keys *keys,
                 beacon_heard_fn *heard, void *context, struct beacons **opened,
                 struct error *error)
{
    struct beacons *beacons = memory_new(struct beacons);
    int result = 0;

    *beacons = (struct beacons){keys, heard, .context = context};
    for (size_t i = FAMILIES; i-- > 0;) {
        struct family *family = &beacons->families[i];

        network_parse(GROUPS[i], BEACON_PORT, &family->group, error);
        family->beacons = beacons;
        family->listener = network_open_listener(&family->group, interface, error);
        family->sender = family->listener < 0
                             ? family->listener
                             : network_open_sender(&family->group, interface, 1, error);
        if (family->sender >= 0) {
            uv_poll_init_socket(loop, &family->poll, family->listener);
            beacons->open_count++;
        } else if (family->listener >= 0) {
            close(family->listener);
        }
        result = family->sender;
    }
    if (!beacons->open_count) {
        free(beacons);
        return result;
    }
    *opened = beacons;
    return 0;
}

static void on_closed(uv_handle_t *handle)
{
    const struct family *family = container_of(handle, struct family, poll);

    close(family->listener);
    close(family->sender);
    if (--family->beacons->open_count == 0)
        free(family->beacons);
}

void beacons_close(struct beacons *beacons)
{
    for (struct family *family = beacons->families; family < beacons->families + FAMILIES; family++)
        if (family->sender >= 0)
            uv_close((uv_handle_t *)&family->poll, on_closed);
}

void beacons_listen(struct beacons *beacons)
{
    for (struct family *family = beacons->families; family < beacons->families + FAMILIES; family++)
        if (family->sender >= 0)
            uv_poll_start(&family->poll, UV_READABLE, on_readable);
}

void beacons_send(struct beacons *beacons, bool ipv6, const struct beacon *beacon)
{
    const struct family *family = &beacons->families[ipv6];
    uint8_t bytes[CIPHER_BEACON_BYTES];

    cipher_seal_beacon(beacons->keys, beacon, bytes);
    /* The interface may be down for now. */
    if (family->sender >= 0)
        sendto(family->sender, bytes, sizeof(bytes), MSG_DONTWAIT, &family->group.any,
               network_length(&family->group));
}
