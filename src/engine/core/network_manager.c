#include "engine/core/network_manager.h"

#ifdef HAVE_SD_BUS

#include "base/list.h"
#include "base/memory.h"
#include "base/numbers.h"

#include <poll.h>
#include <stdlib.h>
#include <systemd/sd-bus.h>

#define SERVICE "org.freedesktop.NetworkManager"
#define OBJECT "/org/freedesktop/NetworkManager"
#define PROPERTIES "org.freedesktop.DBus.Properties"

/* The signals after which the property may have another value. */
static const char *const MATCHES[] = {
    "type='signal',sender='" SERVICE "',path='" OBJECT "',interface='" PROPERTIES "',"
    "member='PropertiesChanged',arg0='" SERVICE "'",
    "type='signal',sender='org.freedesktop.DBus',interface='org.freedesktop.DBus',"
    "member='NameOwnerChanged',arg0='" SERVICE "'",
};

/* NetworkManager's NMMetered. */
enum { NM_YES = 1, NM_NO, NM_GUESS_YES, NM_GUESS_NO };

/* A bus that is missing or lost is looked for this often. */
enum { RECONNECT_MS = 60000 };

struct network_manager {
    link_cost_fn *heard;
    void *context;
    uv_timer_t timer; /* for sd-bus's timeouts, or to connect again */
    sd_bus *bus;      /* NULL while there is no connection, like `poll` */
    uv_poll_t *poll;
    sd_bus_slot *question; /* the last call for the property */
};

static int on_answer(sd_bus_message *answer, void *context, sd_bus_error *error)
{
    const struct network_manager *manager = context;
    uint32_t value = 0;

    (void)error;
    if (!sd_bus_message_is_method_error(answer, NULL))
        sd_bus_message_read(answer, "v", "u", &value);
    manager->heard(manager->context, value == NM_YES || value == NM_GUESS_YES ? LINK_METERED
                                     : value == NM_NO || value == NM_GUESS_NO ? LINK_UNMETERED
                                                                              : LINK_UNKNOWN);
    return 0;
}

static int ask(struct network_manager *manager)
{
    sd_bus_message *call = NULL;
    int result =
        sd_bus_message_new_method_call(manager->bus, &call, SERVICE, OBJECT, PROPERTIES, "Get");

    manager->question = sd_bus_slot_unref(manager->question);
    /* A NetworkManager that has been stopped must not be started for this. */
    if (result >= 0)
        result = sd_bus_message_set_auto_start(call, 0);
    if (result >= 0)
        result = sd_bus_message_append(call, "ss", SERVICE, "Metered");
    if (result >= 0)
        result = sd_bus_call_async(manager->bus, &manager->question, call, on_answer, manager, 0);
    sd_bus_message_unref(call);
    return result;
}

/* Any program can send us a signal, so only an answer is believed. */
static int on_signal(sd_bus_message *signal, void *manager, sd_bus_error *error)
{
    (void)signal;
    (void)error;
    ask(manager);
    return 0;
}

static void free_poll(uv_handle_t *poll)
{
    free(poll);
}

static void disconnect(struct network_manager *manager)
{
    if (manager->poll)
        uv_close((uv_handle_t *)manager->poll, free_poll);
    manager->poll = NULL;
    manager->question = sd_bus_slot_unref(manager->question);
    manager->bus = sd_bus_close_unref(manager->bus);
}

static int connect_to_bus(struct network_manager *manager)
{
    int result = sd_bus_open_system(&manager->bus);

    for (size_t i = 0; i < COUNT_OF(MATCHES) && result >= 0; i++)
        result = sd_bus_add_match_async(manager->bus, NULL, MATCHES[i], on_signal, NULL, manager);
    if (result >= 0)
        result = ask(manager);
    if (result < 0)
        return result;
    uv_poll_t *poll = memory_new(uv_poll_t);

    result = uv_poll_init(manager->timer.loop, poll, sd_bus_get_fd(manager->bus));
    poll->data = manager;
    if (result < 0)
        free(poll);
    else
        manager->poll = poll;
    return result;
}

static void drive(struct network_manager *manager);

static void on_timer(uv_timer_t *timer)
{
    drive(container_of(timer, struct network_manager, timer));
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    (void)status;
    (void)events;
    drive(poll->data);
}

/* Has the loop wait for what sd-bus waits for. */
static int watch(struct network_manager *manager)
{
    uint64_t due_us = UINT64_MAX;
    int events = sd_bus_get_events(manager->bus);

    if (events < 0)
        return events;
    uv_timer_stop(&manager->timer);
    if (sd_bus_get_timeout(manager->bus, &due_us) >= 0 && due_us != UINT64_MAX)
        uv_timer_start(&manager->timer, on_timer, excess(due_us, uv_hrtime() / 1000) / 1000 + 1, 0);
    return uv_poll_start(manager->poll,
                         (events & POLLIN ? UV_READABLE : 0) | (events & POLLOUT ? UV_WRITABLE : 0),
                         on_ready);
}

static void drive(struct network_manager *manager)
{
    int result = manager->bus ? 0 : connect_to_bus(manager);

    /* sd-bus closes a connection that breaks, which libuv must not be watching then. */
    if (result >= 0)
        uv_poll_stop(manager->poll);
    while (result >= 0 && (result = sd_bus_process(manager->bus, NULL)) > 0)
        continue;
    if (result == 0 && watch(manager) == 0)
        return;
    disconnect(manager);
    uv_timer_start(&manager->timer, on_timer, RECONNECT_MS, 0);
    manager->heard(manager->context, LINK_UNKNOWN);
}

struct network_manager *network_manager_open(uv_loop_t *loop, link_cost_fn *heard, void *context)
{
    struct network_manager *manager = memory_new(struct network_manager);

    *manager = (struct network_manager){.heard = heard, .context = context};
    uv_timer_init(loop, &manager->timer);
    uv_timer_start(&manager->timer, on_timer, 0, 0);
    return manager;
}

static void free_manager(uv_handle_t *timer)
{
    free(container_of(timer, struct network_manager, timer));
}

void network_manager_close(struct network_manager *manager)
{
    if (!manager)
        return;
    disconnect(manager);
    uv_close((uv_handle_t *)&manager->timer, free_manager);
}

#else

struct network_manager *network_manager_open(uv_loop_t *loop, link_cost_fn *heard, void *context)
{
    (void)loop;
    (void)heard;
    (void)context;
    return NULL;
}

void network_manager_close(struct network_manager *manager)
{
    (void)manager;
}

#endif
