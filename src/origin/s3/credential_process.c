#include "origin/s3/credential_process.h"

#include "base/memory.h"
#include "base/text.h"
#include "origin/listing/scan.h"

#include <errno.h>
#include <jansson.h>
#include <signal.h>
#include <string.h>

struct credential_process {
    uv_process_t process;
    uv_pipe_t pipe;
    uv_timer_t timer;
    unsigned open_handles;
    bool running, reading;
    credential_process_fn *done;
    void *owner;
    int result;
    struct error error;
    size_t length;
    char output[CREDENTIAL_PROCESS_MAX_BYTES];
};

/* Splits in place, by a shell's rules for quotes and backslashes. Returns false if a quote is open.
 */
static bool split_words(char *command, char **words)
{
    char quote = 0, *out = command;
    bool in_word = false;

    for (const char *in = command; *in; in++) {
        bool blank = !quote && (*in == ' ' || *in == '\t');

        if (!blank && !in_word)
            *words++ = out;
        if (blank && in_word)
            *out++ = '\0';
        in_word = !blank;
        if (*in == '\\' && in[1] && (!quote || (quote == '"' && strchr("\"\\", in[1]))))
            *out++ = *++in;
        else if (quote ? *in == quote : *in == '"' || *in == '\'')
            quote = (char)(quote ? 0 : *in);
        else if (!blank)
            *out++ = *in;
    }
    *out = '\0';
    return !quote;
}

static char *copy_field(const json_t *fields, const char *name)
{
    const char *text = json_string_value(json_object_get(fields, name));

    return text && *text ? text_copy(text) : NULL;
}

static int read_key(struct credential_process *run, struct access_key *key, int64_t *expires_at)
{
    json_t *fields = json_loadb(run->output, run->length, 0, NULL);
    const char *expiration = json_string_value(json_object_get(fields, "Expiration"));
    struct listing_entry time = {0};

    *key = (struct access_key){copy_field(fields, "AccessKeyId"),
                               copy_field(fields, "SecretAccessKey"),
                               copy_field(fields, "SessionToken")};
    scan_timestamp(expiration, &time);
    *expires_at = time.mtime;
    bool sound = json_integer_value(json_object_get(fields, "Version")) == 1 &&
                 access_key_is_sound(key) && (!expiration || time.mtime > 0);

    json_decref(fields);
    if (sound)
        return 0;
    access_key_clear(key);
    return error_set(
        &run->error, -EBADMSG,
        "expected JSON with Version 1, AccessKeyId, SecretAccessKey, and any Expiration "
        "as in RFC 3339");
}

static void on_closed(uv_handle_t *handle)
{
    struct credential_process *run = handle->data;

    if (--run->open_handles)
        return;
    explicit_bzero(run->output, run->length);
    free(run);
}

void credential_process_cancel(struct credential_process *run)
{
    run->done = NULL;
    uv_close((uv_handle_t *)&run->pipe, on_closed);
    uv_close((uv_handle_t *)&run->timer, on_closed);
    /* It leads a group of its own. Its handle stays open until it has been waited for. */
    if (run->running)
        kill(-run->process.pid, SIGKILL);
}

static void finish(struct credential_process *run)
{
    struct access_key key = {0};
    int64_t expires_at = 0;
    int result = run->result < 0 ? run->result : read_key(run, &key, &expires_at);

    run->done(run->owner, result, &key, expires_at, &run->error);
    credential_process_cancel(run);
}

static void on_ended(uv_process_t *process, int64_t status, int signal)
{
    struct credential_process *run = process->data;

    run->running = false;
    uv_close((uv_handle_t *)process, on_closed);
    if (status || signal)
        run->result = error_set(&run->error, -EIO, "ended with %s %d", signal ? "signal" : "status",
                                signal ? signal : (int)status);
    if (run->done && (!run->reading || run->result < 0))
        finish(run);
}

static void on_room(uv_handle_t *pipe, size_t suggested, uv_buf_t *room)
{
    struct credential_process *run = pipe->data;

    (void)suggested;
    *room = uv_buf_init(run->output + run->length, (unsigned)(sizeof(run->output) - run->length));
}

static void on_read(uv_stream_t *pipe, ssize_t length, const uv_buf_t *room)
{
    struct credential_process *run = pipe->data;

    (void)room;
    run->reading = length >= 0;
    run->length += run->reading ? (size_t)length : 0;
    if (length == UV_ENOBUFS)
        run->result =
            error_set(&run->error, -EFBIG, "printed over %d bytes", CREDENTIAL_PROCESS_MAX_BYTES);
    if (!run->reading && (!run->running || run->result < 0))
        finish(run);
}

static void on_due(uv_timer_t *timer)
{
    struct credential_process *run = timer->data;

    if (run->result == 0 && run->running)
        run->result = error_set(&run->error, -ETIMEDOUT, "timed out");
    finish(run);
}

static int spawn(struct credential_process *run, char **words)
{
    uv_stdio_container_t streams[] = {
        {.flags = UV_IGNORE},
        {UV_CREATE_PIPE | UV_WRITABLE_PIPE, .data.stream = (uv_stream_t *)&run->pipe},
        {.flags = UV_IGNORE}};
    int result = uv_spawn(run->timer.loop, &run->process,
                          &(uv_process_options_t){.exit_cb = on_ended,
                                                  .file = words[0],
                                                  .args = words,
                                                  .cwd = "/",
                                                  .flags = UV_PROCESS_DETACHED,
                                                  .stdio_count = 3,
                                                  .stdio = streams});

    run->process.data = run;
    run->open_handles++;
    run->running = run->reading = result == 0;
    if (result == 0)
        return uv_read_start((uv_stream_t *)&run->pipe, on_room, on_read);
    uv_close((uv_handle_t *)&run->process, on_closed);
    return error_set(&run->error, result, "cannot run %s: %s", words[0], uv_strerror(result));
}

struct credential_process *credential_process_start(uv_loop_t *loop, const char *command,
                                                    double seconds, credential_process_fn *done,
                                                    void *owner)
{
    struct credential_process *run = memory_new(struct credential_process);
    char *text = text_copy(command), **words = memory_zeroed(strlen(command) + 1, sizeof(*words));

    run->done = done;
    run->owner = owner;
    run->open_handles = 2;
    uv_pipe_init(loop, &run->pipe, 0);
    uv_timer_init(loop, &run->timer);
    run->pipe.data = run->timer.data = run;
    run->result = split_words(text, words) && words[0]
                      ? spawn(run, words)
                      : error_set(&run->error, -EINVAL, "a quote is not closed");
    uv_timer_start(&run->timer, on_due, run->result < 0 ? 0 : (uint64_t)(seconds * 1000), 0);
    free(words);
    free(text);
    return run;
}
