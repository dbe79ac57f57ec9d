#include "tests/unit/fake_clock.h"

#include "base/numbers.h"

#include <stdatomic.h>

/* The store's thread reads it too. Times of 0 mean "never", so it starts later. */
static atomic_int_fast64_t now_ms = 1000000;

double clock_seconds(void)
{
    return (double)now_ms / 1000;
}

double clock_boot_seconds(void)
{
    return clock_seconds();
}

int64_t clock_wall_ms(void)
{
    return INT64_C(1700000000000) + now_ms;
}

static void bring_forward(uv_handle_t *handle, void *milliseconds)
{
    uv_timer_t *timer = (uv_timer_t *)handle;

    if (handle->type == UV_TIMER && uv_is_active(handle))
        uv_timer_start(timer, timer->timer_cb,
                       excess(uv_timer_get_due_in(timer), *(uint64_t *)milliseconds),
                       uv_timer_get_repeat(timer));
}

void fake_clock_advance(uv_loop_t *loop, uint64_t milliseconds)
{
    now_ms += (int64_t)milliseconds;
    uv_walk(loop, bring_forward, &milliseconds);
}
