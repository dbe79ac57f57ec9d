#include "engine/control.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/state.h"
#include "engine/status.h"
#include "store/home.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum { MAX_REQUEST_BYTES = 16 * 1024, MAX_CLIENTS = 64, REPLY_TIMEOUT_SECONDS = 10 };
#define MAX_REPLY_BYTES (64 * MIB)

struct control {
    struct engine *engine;
    uv_pipe_t listener;
    char *path;
    struct list clients; /* oldest first */
    size_t client_count;
};

struct client {
    uv_pipe_t pipe;
    struct control *control;
    struct list link;
    uv_write_t write;
    char *reply;
    size_t length;
    char request[MAX_REQUEST_BYTES];
};

/* A socket's address holds about 100 bytes, so it is reached through its folder's descriptor. */
static int at_socket(int socket, const char *path,
                     int (*use)(int socket, const struct sockaddr_un *address))
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    char *copy = text_copy(path);
    int folder = open(dirname(copy), O_PATH | O_DIRECTORY | O_CLOEXEC);

    snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/" HOME_CONTROL, folder);
    int result = folder < 0 || use(socket, &address) != 0 ? -errno : 0;
    if (folder >= 0)
        close(folder);
    free(copy);
    return result;
}

static int bind_to(int socket, const struct sockaddr_un *address)
{
    unlink(address->sun_path);
    if (bind(socket, (const struct sockaddr *)address, sizeof(*address)) != 0)
        return -1;
    return chmod(address->sun_path, 0600);
}

static int connect_to(int socket, const struct sockaddr_un *address)
{
    return connect(socket, (const struct sockaddr *)address, sizeof(*address));
}

static void free_client(uv_handle_t *handle)
{
    struct client *client = container_of(handle, struct client, pipe);

    free(client->reply);
    free(client);
}

static void dismiss(struct client *client)
{
    if (uv_is_closing((uv_handle_t *)&client->pipe))
        return;
    list_remove(&client->link);
    client->control->client_count--;
    uv_close((uv_handle_t *)&client->pipe, free_client);
}

static void on_sent(uv_write_t *write, int status)
{
    (void)status;
    dismiss(container_of(write, struct client, write));
}

static json_t *carry_out(struct engine *engine, const char *text, size_t length)
{
    json_t *request = json_loadb(text, length, 0, NULL);
    const char *command = json_string_value(json_object_get(request, "command"));
    json_t *reply = command && strcmp(command, "status") == 0
                        ? status_report(engine)
                        : json_pack("{ss}", "error", command ? "unknown command" : "bad request");

    json_decref(request);
    return reply;
}

static void on_space_needed(uv_handle_t *handle, size_t suggested, uv_buf_t *space)
{
    struct client *client = container_of(handle, struct client, pipe);

    (void)suggested;
    *space = uv_buf_init(client->request + client->length,
                         (unsigned)(sizeof(client->request) - client->length));
}

static void on_received(uv_stream_t *stream, ssize_t length, const uv_buf_t *space)
{
    struct client *client = container_of(stream, struct client, pipe);

    if (length < 0) {
        dismiss(client);
        return;
    }
    client->length += (size_t)length;
    if (!length || !memchr(space->base, '\n', (size_t)length))
        return;
    json_t *reply = carry_out(client->control->engine, client->request, client->length);

    client->reply = memory_require(json_dumps(reply, JSON_COMPACT));
    json_decref(reply);
    uv_buf_t out = uv_buf_init(client->reply, (unsigned)strlen(client->reply));
    uv_read_stop(stream);
    if (uv_write(&client->write, stream, &out, 1, on_sent) < 0)
        dismiss(client);
}

static bool is_from_owner(const struct client *client)
{
    struct ucred peer;
    socklen_t length = sizeof(peer);
    int socket = -1;

    return uv_fileno((const uv_handle_t *)&client->pipe, &socket) == 0 &&
           getsockopt(socket, SOL_SOCKET, SO_PEERCRED, &peer, &length) == 0 &&
           (peer.uid == geteuid() || peer.uid == 0);
}

static void on_connection(uv_stream_t *listener, int status)
{
    struct control *control = container_of(listener, struct control, listener);

    if (status < 0)
        return;
    if (control->client_count == MAX_CLIENTS)
        dismiss(container_of(control->clients.next, struct client, link));

    struct client *client = memory_new(struct client);
    uv_stream_t *stream = (uv_stream_t *)&client->pipe;

    client->control = control;
    uv_pipe_init(listener->loop, &client->pipe, 0);
    list_append(&control->clients, &client->link);
    control->client_count++;
    if (uv_accept(listener, stream) < 0 || !is_from_owner(client) ||
        uv_read_start(stream, on_space_needed, on_received) < 0)
        dismiss(client);
}

int control_open(struct engine *engine, struct control **opened, struct error *error)
{
    struct control *control = memory_new(struct control);
    int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int result = listener < 0 ? -errno : 0;

    control->engine = engine;
    control->path = text_format("%s/" HOME_CONTROL, store_path(engine->store));
    list_init(&control->clients);
    uv_pipe_init(&engine->loop, &control->listener, 0);
    if (result == 0)
        result = uv_pipe_open(&control->listener, listener);
    if (result == 0)
        result = at_socket(listener, control->path, bind_to);
    if (result == 0)
        result = uv_listen((uv_stream_t *)&control->listener, MAX_CLIENTS, on_connection);
    if (result < 0) {
        error_format(error, "cannot make the socket %s: %s", control->path, strerror(-result));
        control_close(control);
        return result;
    }
    *opened = control;
    return 0;
}

static void free_control(uv_handle_t *handle)
{
    struct control *control = container_of(handle, struct control, listener);

    free(control->path);
    free(control);
}

void control_close(struct control *control)
{
    list_for_each(link, &control->clients)
        dismiss(container_of(link, struct client, link));
    unlink(control->path);
    uv_close((uv_handle_t *)&control->listener, free_control);
}

const char *control_path(const struct control *control)
{
    return control->path;
}

static int exchange(int peer, const char *command, struct buffer *reply)
{
    struct timeval timeout = {.tv_sec = REPLY_TIMEOUT_SECONDS};
    char *request = text_format("{\"command\":\"%s\"}\n", command);
    char piece[4096];

    setsockopt(peer, SOL_SOCKET, SO_RCVTIMEO, &timeout, sizeof(timeout));
    ssize_t length = send(peer, request, strlen(request), MSG_NOSIGNAL);
    while (length > 0 && reply->length < MAX_REPLY_BYTES &&
           (length = recv(peer, piece, sizeof(piece), 0)) > 0)
        buffer_append(reply, piece, (size_t)length);
    int result = length >= 0 ? 0 : errno == EAGAIN ? -ETIMEDOUT : -errno;
    free(request);
    return result;
}

int control_ask(const char *path, const char *command, json_t **reply, struct error *error)
{
    struct buffer text = {0};
    int peer = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int result = peer < 0 ? -errno : at_socket(peer, path, connect_to);

    if (result == 0)
        result = exchange(peer, command, &text);
    if (peer >= 0)
        close(peer);
    *reply = result == 0 && text.length ? json_loadb(text.bytes, text.length, 0, NULL) : NULL;
    buffer_clear(&text);
    if (result < 0)
        return error_set(error, result, "cannot reach its control socket: %s", strerror(-result));

    const char *failure = json_string_value(json_object_get(*reply, "error"));
    if (json_is_object(*reply) && !failure)
        return 0;
    error_format(error, "its control socket answered: %s", failure ? failure : "nothing usable");
    json_decref(*reply);
    return -EPROTO;
}
