#include "origin/multi.h"

#include "base/clock.h"
#include "base/list.h"
#include "base/memory.h"

struct multi {
    CURLM *handle;
    uv_timer_t timer;
    struct list watches;
    multi_finished_fn *finished;
    struct http_connections *connections;
};

struct watch {
    uv_poll_t poll;
    struct list link;
    struct multi *multi;
    curl_socket_t socket;
};

static void drive(struct multi *multi, curl_socket_t socket, int events)
{
    int count = 0;

    curl_multi_socket_action(multi->handle, socket, events, &count);
    http_connections_forget_closed(multi->connections);
    for (CURLMsg *message; (message = curl_multi_info_read(multi->handle, &count));)
        if (message->msg == CURLMSG_DONE)
            multi->finished(message->easy_handle, message->data.result);
}

static void on_ready(uv_poll_t *poll, int status, int events)
{
    struct watch *watch = container_of(poll, struct watch, poll);
    int flags = (events & UV_READABLE ? CURL_CSELECT_IN : 0) |
                (events & UV_WRITABLE ? CURL_CSELECT_OUT : 0);
    struct http_connection *connection =
        http_connection_by_socket(watch->multi->connections, watch->socket);

    /* A socket first turns writable when its handshake is answered. */
    if (connection && status == 0 && (events & UV_READABLE || !connection->established)) {
        connection->established = true;
        connection->heard_at = clock_seconds();
    }

    /* libcurl closes a socket whose TLS handshake fails without a word. */
    if (connection && !connection->adopted)
        http_connection_meter(watch->multi->connections, connection);

    /* libuv has stopped polling a socket in error, so curl must hear of it now. */
    drive(watch->multi, watch->socket, status < 0 ? CURL_CSELECT_ERR : flags);
}

static void on_timeout(uv_timer_t *timer)
{
    drive(container_of(timer, struct multi, timer), CURL_SOCKET_TIMEOUT, 0);
}

static void free_watch(uv_handle_t *handle)
{
    free(container_of(handle, struct watch, poll));
}

static void close_watch(struct watch *watch)
{
    list_remove(&watch->link);
    uv_close((uv_handle_t *)&watch->poll, free_watch);
}

static int on_socket(CURL *transfer, curl_socket_t socket, int what, void *context, void *assigned)
{
    struct multi *multi = context;
    struct watch *watch = assigned;

    (void)transfer;
    if (what == CURL_POLL_REMOVE) {
        if (watch)
            close_watch(watch);
        return 0;
    }
    if (!watch) {
        watch = memory_new(struct watch);
        *watch = (struct watch){.multi = multi, .socket = socket};
        /* Failing here would abort every transfer; this one will run into its deadline. */
        if (uv_poll_init_socket(multi->timer.loop, &watch->poll, socket) < 0) {
            free(watch);
            return 0;
        }
        list_append(&multi->watches, &watch->link);
        curl_multi_assign(multi->handle, socket, watch);
    }
    uv_poll_start(&watch->poll,
                  (what & CURL_POLL_IN ? UV_READABLE : 0) |
                      (what & CURL_POLL_OUT ? UV_WRITABLE : 0),
                  on_ready);
    return 0;
}

static int on_timer_change(CURLM *handle, long milliseconds, void *context)
{
    struct multi *multi = context;

    (void)handle;
    if (milliseconds < 0)
        uv_timer_stop(&multi->timer);
    else
        uv_timer_start(&multi->timer, on_timeout, (uint64_t)milliseconds, 0);
    return 0;
}

struct multi *multi_open(uv_loop_t *loop, unsigned max_connections,
                         struct http_connections *connections, multi_finished_fn *finished)
{
    struct multi *multi = memory_new(struct multi);

    multi->handle = memory_require(curl_multi_init());
    multi->finished = finished;
    multi->connections = connections;
    list_init(&multi->watches);
    uv_timer_init(loop, &multi->timer);
    curl_multi_setopt(multi->handle, CURLMOPT_SOCKETFUNCTION, on_socket);
    curl_multi_setopt(multi->handle, CURLMOPT_SOCKETDATA, multi);
    curl_multi_setopt(multi->handle, CURLMOPT_TIMERFUNCTION, on_timer_change);
    curl_multi_setopt(multi->handle, CURLMOPT_TIMERDATA, multi);
    curl_multi_setopt(multi->handle, CURLMOPT_MAX_TOTAL_CONNECTIONS, (long)max_connections);
    curl_multi_setopt(multi->handle, CURLMOPT_MAXCONNECTS, (long)max_connections);
    return multi;
}

static void free_multi(uv_handle_t *handle)
{
    free(container_of(handle, struct multi, timer));
}

void multi_close(struct multi *multi)
{
    curl_multi_setopt(multi->handle, CURLMOPT_SOCKETFUNCTION, NULL);
    list_for_each(link, &multi->watches)
        close_watch(container_of(link, struct watch, link));
    curl_multi_cleanup(multi->handle);
    http_connections_forget_closed(multi->connections);
    uv_close((uv_handle_t *)&multi->timer, free_multi);
}

void multi_add(struct multi *multi, CURL *transfer)
{
    curl_multi_add_handle(multi->handle, transfer);
}

void multi_remove(struct multi *multi, CURL *transfer)
{
    curl_multi_remove_handle(multi->handle, transfer);
    http_connections_forget_closed(multi->connections);
}
