#include "engine/file/estale_retry.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/open_object.h"
#include "engine/file/handle.h"
#include "engine/state.h"

struct estale_retry {
    uint64_t caller, number;
    double at;
    struct open_object *opened; /* the version that the name was made to show, or NULL */
};

/* The kernel's second try can be held up by a lookup, but not for longer than this. */
static const double RETRY_SECONDS = 60;

static void drop_retry(struct opens *opens, size_t index)
{
    if (opens->retries[index].opened)
        open_object_release(opens->retries[index].opened);
    opens->retries[index] = opens->retries[--opens->retry_count];
}

bool estale_retry_take(struct opens *opens, struct opening *opening)
{
    double now = clock_seconds();
    bool found = false;

    for (size_t i = 0; i < opens->retry_count;) {
        const struct estale_retry *retry = &opens->retries[i];
        bool ours =
            !found && retry->caller == opening->caller && retry->number == opening->node->number;

        found |= ours;
        if (ours && retry->opened)
            opening->reserve = open_object_hold(retry->opened);
        /* Callers outside our namespace of process ids are all 0, and must share. */
        if ((ours && opening->caller) || now > retry->at + RETRY_SECONDS)
            drop_retry(opens, i);
        else
            i++;
    }
    return found;
}

void estale_retry_note(struct opens *opens, const struct opening *opening)
{
    struct open_object *opened = opening->handle->opened;
    bool usable = opened && opened->phase == OPEN_OBJECT_BOUND &&
                  (opening->handle->on_fallback || !opened->failure);

    opens->retries = memory_grow(opens->retries, &opens->retry_capacity, opens->retry_count + 1,
                                 sizeof(*opens->retries));
    opens->retries[opens->retry_count++] =
        (struct estale_retry){opening->caller, opening->node->number, clock_seconds(),
                              usable ? open_object_hold(opened) : NULL};
}

void estale_retry_clear(struct opens *opens)
{
    while (opens->retry_count)
        drop_retry(opens, 0);
    free(opens->retries);
}
