#include "engine/control/control.h"

#include "base/memory.h"
#include "base/progress.h"
#include "base/text.h"
#include "engine/control/command.h"
#include "engine/core/core.h"
#include "store/cache_dir.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

enum { MAX_CLIENTS = 256 };

struct control {
    const struct layers *engine;
    uv_pipe_t listener;
    uv_timer_t timer; /* runs while a command does */
    unsigned open_handles;
    char *path;
    struct list clients;
    size_t client_count;
};

struct client {
    uv_pipe_t pipe;
    struct control *control;
    struct list link;
    struct command *command; /* while it runs */
    bool asked;
    struct buffer request;
    char piece[4096];
};

struct line {
    uv_write_t write;
    char *text;
    bool last;
};

int control_at_socket(int socket, const char *path,
                      int (*use)(int socket, const struct sockaddr_un *address))
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    char *copy = text_copy(path);
    int folder = open(dirname(copy), O_PATH | O_DIRECTORY | O_CLOEXEC);

    snprintf(address.sun_path, sizeof(address.sun_path), "/proc/self/fd/%d/" CACHE_DIR_CONTROL,
             folder);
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

static void free_client(uv_handle_t *handle)
{
    struct client *client = container_of(handle, struct client, pipe);

    buffer_clear(&client->request);
    free(client);
}

static void dismiss(struct client *client)
{
    if (uv_is_closing((uv_handle_t *)&client->pipe))
        return;
    if (client->command)
        command_cancel(client->command);
    list_remove(&client->link);
    client->control->client_count--;
    uv_close((uv_handle_t *)&client->pipe, free_client);
}

static void on_sent(uv_write_t *write, int status)
{
    struct line *line = container_of(write, struct line, write);

    if (line->last || status < 0)
        dismiss(container_of(write->handle, struct client, pipe));
    free(line->text);
    free(line);
}

/* Takes over `message`. */
static void send_line(struct client *client, json_t *message, bool last)
{
    struct line *line = memory_new(struct line);

    line->text = memory_require(json_dumps(message, JSON_COMPACT));
    line->last = last;
    json_decref(message);

    uv_buf_t parts[] = {uv_buf_init(line->text, (unsigned)strlen(line->text)),
                        uv_buf_init("\n", 1)};
    if (uv_write(&line->write, (uv_stream_t *)&client->pipe, parts, 2, on_sent) < 0) {
        free(line->text);
        free(line);
    }
}

static void on_reply(void *owner, json_t *reply, bool last)
{
    struct client *client = owner;

    if (last)
        client->command = NULL;
    send_line(client, reply, last);
}

static void on_tick(uv_timer_t *timer)
{
    struct control *control = container_of(timer, struct control, timer);
    bool running = false;

    list_for_each(link, &control->clients) {
        struct client *client = container_of(link, struct client, link);
        /* A client that has been stopped is not buried in news. */
        bool listening =
            client->command && !uv_stream_get_write_queue_size((uv_stream_t *)&client->pipe);
        json_t *progress = listening ? command_progress(client->command) : NULL;

        if (progress)
            send_line(client, progress, false);
        running |= client->command != NULL;
    }
    if (!running)
        uv_timer_stop(timer);
}

static void on_space_needed(uv_handle_t *handle, size_t suggested, uv_buf_t *space)
{
    struct client *client = container_of(handle, struct client, pipe);

    (void)suggested;
    *space = uv_buf_init(client->piece, sizeof(client->piece));
}

/* Reading goes on after the request, to notice a client that has gone. */
static void on_received(uv_stream_t *stream, ssize_t length, const uv_buf_t *space)
{
    struct client *client = container_of(stream, struct client, pipe);
    struct control *control = client->control;

    if (length < 0 || client->request.length > CONTROL_MAX_REQUEST) {
        dismiss(client);
        return;
    }
    if (client->asked || !length)
        return;
    buffer_append(&client->request, space->base, (size_t)length);
    client->asked = memchr(space->base, '\n', (size_t)length) != NULL;
    if (!client->asked)
        return;
    json_t *request = json_loadb(client->request.bytes, client->request.length, 0, NULL);

    client->command = command_start(control->engine, request, on_reply, client);
    json_decref(request);
    if (client->command && !uv_is_active((uv_handle_t *)&control->timer))
        uv_timer_start(&control->timer, on_tick, PROGRESS_PERIOD_MS, PROGRESS_PERIOD_MS);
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

    struct client *client = memory_new(struct client);
    uv_stream_t *stream = (uv_stream_t *)&client->pipe;

    client->control = control;
    uv_pipe_init(listener->loop, &client->pipe, 0);
    list_append(&control->clients, &client->link);
    control->client_count++;
    if (uv_accept(listener, stream) < 0 || control->client_count > MAX_CLIENTS ||
        !is_from_owner(client) || uv_read_start(stream, on_space_needed, on_received) < 0)
        dismiss(client);
}

int control_open(const struct layers *engine, struct control **opened, struct error *error)
{
    struct control *control = memory_new(struct control);
    int listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int result = listener < 0 ? -errno : 0;

    control->engine = engine;
    control->path = text_format("%s/" CACHE_DIR_CONTROL, store_path(engine->core->store));
    list_init(&control->clients);
    uv_pipe_init(&engine->core->loop, &control->listener, 0);
    uv_timer_init(&engine->core->loop, &control->timer);
    control->listener.data = control->timer.data = control;
    control->open_handles = 2;
    if (result == 0)
        result = uv_pipe_open(&control->listener, listener);
    if (result == 0)
        result = control_at_socket(listener, control->path, bind_to);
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
    struct control *control = handle->data;

    if (--control->open_handles > 0)
        return;
    free(control->path);
    free(control);
}

void control_close(struct control *control)
{
    list_for_each(link, &control->clients)
        dismiss(container_of(link, struct client, link));
    unlink(control->path);
    uv_close((uv_handle_t *)&control->listener, free_control);
    uv_close((uv_handle_t *)&control->timer, free_control);
}

const char *control_path(const struct control *control)
{
    return control->path;
}
