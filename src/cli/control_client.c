#include "cli/control_client.h"

#include "base/memory.h"
#include "engine/control/control.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

static int connect_to(int socket, const struct sockaddr_un *address)
{
    return connect(socket, (const struct sockaddr *)address, sizeof(*address));
}

static int send_request(int peer, const json_t *request)
{
    char *text = memory_require(json_dumps(request, JSON_COMPACT));
    size_t length = strlen(text) + 1;
    int result = length > CONTROL_MAX_REQUEST ? -E2BIG : 0;

    text[length - 1] = '\n';
    for (size_t done = 0; result == 0 && done < length;) {
        ssize_t sent = send(peer, text + done, length - done, MSG_NOSIGNAL);

        result = sent < 0 ? -errno : 0;
        done += sent < 0 ? 0 : (size_t)sent;
    }
    free(text);
    return result;
}

/* The reply, or NULL if the connection ends first. Closes `peer`. */
static json_t *receive_reply(int peer, control_progress_fn *progress, void *context)
{
    FILE *lines = memory_require(fdopen(peer, "r"));
    json_t *message = NULL;

    while ((message = json_loadf(lines, JSON_DISABLE_EOF_CHECK, NULL)) &&
           json_object_get(message, "progress")) {
        if (progress)
            progress(context, json_object_get(message, "progress"));
        json_decref(message);
    }
    fclose(lines);
    return message;
}

int control_connect(const char *path)
{
    int peer = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    int result = peer < 0 ? -errno : control_at_socket(peer, path, connect_to);

    if (result < 0 && peer >= 0)
        close(peer);
    return result < 0 ? result : peer;
}

int control_ask(const char *path, const json_t *request, control_progress_fn *progress,
                void *context, json_t **reply, struct error *error)
{
    int peer = control_connect(path);
    int result = peer < 0 ? peer : send_request(peer, request);

    if (result < 0) {
        if (peer >= 0)
            close(peer);
        return error_set(error, result, "cannot reach the mount's control socket: %s",
                         strerror(-result));
    }
    *reply = receive_reply(peer, progress, context);

    const char *failure = json_string_value(json_object_get(*reply, "error"));
    if (json_is_object(*reply) && !failure)
        return 0;
    error_format(error, "%s", failure ? failure : "the mount ended, or refused the connection");
    json_decref(*reply);
    return -EPROTO;
}
