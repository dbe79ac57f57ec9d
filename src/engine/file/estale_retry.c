#include "engine/file/estale_retry.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/fetch/open_object.h"
#include "engine/file/files.h"

struct estale_retry {
    uint64_t caller, number;
    double at;
    struct open_object *opened; /* the version that the name was made to show, or NULL */
};

/* The kernel's second try can be held up by a lookup, but not for longer than this. */
static const double RETRY_SECONDS = 60;

static void drop_retry(struct files *files, size_t index)
{
    if (files->retries[index].opened)
        open_object_release(files->retries[index].opened);
    files->retries[index] = files->retries[--files->retry_count];
}

bool estale_retry_take(struct files *files, struct opening *opening)
{
    double now = clock_seconds();
    bool found = false;

    for (size_t i = 0; i < files->retry_count;) {
        const struct estale_retry *retry = &files->retries[i];
        bool ours =
            !found && retry->caller == opening->caller && retry->number == opening->node->number;

        found |= ours;
        if (ours && retry->opened)
            opening->reserve = open_object_hold(retry->opened);
        /* Callers outside our namespace of process ids are all 0, and must share. */
        if ((ours && opening->caller) || now > retry->at + RETRY_SECONDS)
            drop_retry(files, i);
        else
            i++;
    }
    return found;
}

void estale_retry_note(struct files *files, const struct opening *opening)
{
    struct open_object *opened = opening->handle->consumer.opened;
    bool usable =
        opened && opened->phase == OPEN_OBJECT_BOUND && (opening->on_fallback || !opened->failure);

    files->retries = memory_grow(files->retries, &files->retry_capacity, files->retry_count + 1,
                                 sizeof(*files->retries));
    files->retries[files->retry_count++] =
        (struct estale_retry){opening->caller, opening->node->number, clock_seconds(),
                              usable ? open_object_hold(opened) : NULL};
}

void estale_retry_clear(struct files *files)
{
    while (files->retry_count)
        drop_retry(files, 0);
    free(files->retries);
}
