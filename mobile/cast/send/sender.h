/* Repeats a folder to a multicast group. */
#pragma once

#include "mobile/cast/send/carousel.h"
#include "mobile/common/network.h"

#include <signal.h>

enum { SENDER_LEAST_MTU = 640 };

struct sender_config {
    const char *folder, *url, *key_path, *interface;
    union endpoint group;
    uint64_t rate;       /* bytes a second */
    double overhead;     /* repair symbols to each of data, 0 to 1 */
    uint64_t interleave; /* how many stripes are on the air at once, or 0 for the usual */
    uint64_t hops;
    uint64_t mtu;                     /* 0 for the interface's */
    uint64_t cycles;                  /* 0 for no end */
    struct carousel_config programme; /* its disks and weights */

    /* Called with each new catalogue, before it is sent. */
    void (*began)(const struct catalogue *catalogue);
    const volatile sig_atomic_t *stop;
};

/* Blocks until the last cycle has been sent or `*stop` is set. */
int sender_run(const struct sender_config *config, struct error *error);
