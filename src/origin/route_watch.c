#include "origin/route_watch.h"

#include "base/log.h"
#include "base/memory.h"

#include <errno.h>
#include <linux/rtnetlink.h>
#include <string.h>
#include <unistd.h>

/* One change of network is many messages, and the first may come before the routes are in place. */
enum { SETTLING_MS = 20 };

struct route_watch {
    int socket, open_handles;
    uv_poll_t poll;
    uv_timer_t settling;
    void (*changed)(void *context);
    void *context;
};

static void on_settled(uv_timer_t *settling)
{
    struct route_watch *watch = settling->data;

    watch->changed(watch->context);
}

/* What the messages say does not matter: the listener asks the kernel for the routes it needs. */
static void on_readable(uv_poll_t *poll, int status, int events)
{
    struct route_watch *watch = poll->data;
    char ignored = 0;

    (void)events;
    while (recv(watch->socket, &ignored, sizeof(ignored), 0) >= 0 || errno == ENOBUFS)
        continue;
    /* An overflow is an error, on which libuv stops polling. */
    if (status < 0)
        uv_poll_start(poll, UV_READABLE, on_readable);
    if (!uv_is_active((uv_handle_t *)&watch->settling))
        uv_timer_start(&watch->settling, on_settled, SETTLING_MS, 0);
}

static int subscribe(void)
{
    struct sockaddr_nl groups = {.nl_family = AF_NETLINK,
                                 .nl_groups = RTMGRP_LINK | RTMGRP_IPV4_IFADDR | RTMGRP_IPV4_ROUTE |
                                              RTMGRP_IPV4_RULE | RTMGRP_IPV6_IFADDR |
                                              RTMGRP_IPV6_ROUTE | 1U << (RTNLGRP_IPV6_RULE - 1)};
    int opened = socket(AF_NETLINK, SOCK_RAW | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_ROUTE);

    if (opened >= 0 && bind(opened, (struct sockaddr *)&groups, sizeof(groups)) == 0)
        return opened;
    log_debug("cannot watch the routes: %s", strerror(errno));
    if (opened >= 0)
        close(opened);
    return -1;
}

struct route_watch *route_watch_open(uv_loop_t *loop, void (*changed)(void *context), void *context)
{
    struct route_watch *watch = memory_new(struct route_watch);

    *watch = (struct route_watch){subscribe(), 1, .changed = changed, .context = context};
    uv_timer_init(loop, &watch->settling);
    watch->settling.data = watch;
    if (watch->socket >= 0 && uv_poll_init_socket(loop, &watch->poll, watch->socket) == 0) {
        watch->poll.data = watch;
        watch->open_handles++;
        uv_poll_start(&watch->poll, UV_READABLE, on_readable);
    }
    return watch;
}

static void on_closed(uv_handle_t *handle)
{
    struct route_watch *watch = handle->data;

    if (--watch->open_handles > 0)
        return;
    if (watch->socket >= 0)
        close(watch->socket);
    free(watch);
}

void route_watch_close(struct route_watch *watch)
{
    if (watch->poll.data)
        uv_close((uv_handle_t *)&watch->poll, on_closed);
    uv_close((uv_handle_t *)&watch->settling, on_closed);
}
