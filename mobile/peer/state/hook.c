#include "mobile/peer/state/hook.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"

static const double LONGEST_SECONDS = 60;

struct hook {
    uv_process_t process;
    const char *program;
    double began_at;
    void (*done)(void *context);
    void *context;
};

static void on_closed(uv_handle_t *handle)
{
    free(handle->data);
}

void hook_abandon(struct hook *hook)
{
    uv_close((uv_handle_t *)&hook->process, on_closed);
}

static void on_ended(uv_process_t *process, int64_t status, int signal)
{
    struct hook *hook = process->data;

    if (status || signal)
        log_warning("%s: ended with %s %d", hook->program, signal ? "signal" : "status",
                    signal ? signal : (int)status);
    hook_abandon(hook);
    hook->done(hook->context);
}

struct hook *hook_run(uv_loop_t *loop, const char *program, const char *argument,
                      void (*done)(void *context), void *context)
{
    struct hook *hook = memory_new(struct hook);
    char *arguments[] = {(char *)program, (char *)argument, NULL};
    uv_stdio_container_t streams[] = {
        {.flags = UV_IGNORE}, {UV_INHERIT_FD, .data.fd = 2}, {UV_INHERIT_FD, .data.fd = 2}};
    uv_process_options_t options = {.exit_cb = on_ended,
                                    .file = program,
                                    .args = arguments,
                                    .stdio_count = 3,
                                    .stdio = streams};

    *hook = (struct hook){
        .program = program, .began_at = clock_seconds(), .done = done, .context = context};
    int result = uv_spawn(loop, &hook->process, &options);

    hook->process.data = hook;
    if (result == 0)
        return hook;
    log_warning("%s: cannot run it: %s", program, uv_strerror(result));
    hook_abandon(hook);
    return NULL;
}

void hook_watch(struct hook *hook)
{
    if (clock_seconds() > hook->began_at + LONGEST_SECONDS)
        uv_process_kill(&hook->process, SIGKILL);
}
