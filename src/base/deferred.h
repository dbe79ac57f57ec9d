/* Work that runs once on the loop's next turn, however often it is asked for meanwhile. It lets a
 * lower layer wake a higher one without calling it. Loop thread only. */
#pragma once

#include "base/list.h"

#include <uv.h>

struct deferred {
    uv_idle_t idle; /* the owner closes it */
    void (*run)(struct deferred *deferred);
};

static inline void deferred_init(struct deferred *deferred, uv_loop_t *loop,
                                 void (*run)(struct deferred *deferred))
{
    uv_idle_init(loop, &deferred->idle);
    deferred->run = run;
}

static inline void deferred_on_idle(uv_idle_t *idle)
{
    struct deferred *deferred = container_of(idle, struct deferred, idle);

    uv_idle_stop(idle);
    deferred->run(deferred);
}

static inline void deferred_soon(struct deferred *deferred)
{
    uv_idle_start(&deferred->idle, deferred_on_idle);
}
