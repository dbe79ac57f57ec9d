#include "engine/file/interrupted.h"

#include "base/clock.h"
#include "engine/file/files.h"

enum { KEPT_SECONDS = 2, SWEEP_MS = 250 };

static struct handle *kept_handle(struct list *link)
{
    return container_of(link, struct handle, interrupted_link);
}

static void let_go(struct list *link)
{
    list_remove(link);
    file_close(kept_handle(link));
}

static void on_sweep(uv_timer_t *timer)
{
    struct interrupted *interrupted = container_of(timer, struct interrupted, timer);

    list_for_each(link, &interrupted->handles)
        if (clock_seconds() >= kept_handle(link)->interrupted_at + KEPT_SECONDS)
            let_go(link);
    if (list_is_empty(&interrupted->handles))
        uv_timer_stop(timer);
}

void interrupted_init(struct files *files)
{
    list_init(&files->interrupted.handles);
    uv_timer_init(&files->core->loop, &files->interrupted.timer);
}

void interrupted_keep(struct handle *handle)
{
    struct interrupted *interrupted = &handle->files->interrupted;

    list_for_each(link, &interrupted->handles)
        if (kept_handle(link)->consumer.opened == handle->consumer.opened)
            let_go(link);
    handle->interrupted_at = clock_seconds();
    list_append(&interrupted->handles, &handle->interrupted_link);
    if (!uv_is_active((uv_handle_t *)&interrupted->timer))
        uv_timer_start(&interrupted->timer, on_sweep, SWEEP_MS, SWEEP_MS);
}

void interrupted_close(struct files *files)
{
    list_for_each(link, &files->interrupted.handles)
        let_go(link);
    uv_close((uv_handle_t *)&files->interrupted.timer, NULL);
}
