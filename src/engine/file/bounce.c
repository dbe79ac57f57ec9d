#include "engine/file/bounce.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/content.h"
#include "engine/file/handle.h"
#include "engine/state.h"

struct bounce {
    uint64_t caller, number;
    double at;
    struct content *content; /* the version that the name was made to show, or NULL */
};

/* The kernel's second try can be held up by a lookup, but not for longer than this. */
static const double BOUNCE_SECONDS = 60;

static void drop_bounce(struct opens *opens, size_t index)
{
    if (opens->bounces[index].content)
        content_release(opens->bounces[index].content);
    opens->bounces[index] = opens->bounces[--opens->bounce_count];
}

bool bounce_take(struct opens *opens, struct opening *opening)
{
    double now = clock_seconds();
    bool found = false;

    for (size_t i = 0; i < opens->bounce_count;) {
        const struct bounce *bounce = &opens->bounces[i];
        bool ours =
            !found && bounce->caller == opening->caller && bounce->number == opening->node->number;

        found |= ours;
        if (ours && bounce->content)
            opening->reserve = content_hold(bounce->content);
        /* Callers outside our namespace of process ids are all 0, and must share. */
        if ((ours && opening->caller) || now > bounce->at + BOUNCE_SECONDS)
            drop_bounce(opens, i);
        else
            i++;
    }
    return found;
}

void bounce_note(struct opens *opens, const struct opening *opening)
{
    struct content *content = opening->handle->content;
    bool usable = content && content->phase == CONTENT_BOUND &&
                  (opening->handle->on_fallback || !content->failure);

    opens->bounces = memory_grow(opens->bounces, &opens->bounce_capacity, opens->bounce_count + 1,
                                 sizeof(*opens->bounces));
    opens->bounces[opens->bounce_count++] =
        (struct bounce){opening->caller, opening->node->number, clock_seconds(),
                        usable ? content_hold(content) : NULL};
}

void bounce_clear(struct opens *opens)
{
    while (opens->bounce_count)
        drop_bounce(opens, 0);
    free(opens->bounces);
}
