#include "engine/file/passthrough.h"

#include "base/memory.h"
#include "engine/fetch/open_object.h"
#include "engine/file/files.h"

#include <errno.h>
#include <string.h>

/* The kernel may let go of a file just after it reports the close, so the second look is soon. */
enum { SECOND_LOOK_MS = 10, LATER_LOOKS_MS = 1000 };

struct backing_file {
    struct open_object *opened;
    int backing;
    unsigned nodes;
    struct list link; /* in `unopened` while there are no nodes */
};

static int try_lending(const struct files *files)
{
    const struct backing_calls *kernel = &files->passthrough.kernel;
    int backing = kernel->open(kernel->context, store_sample_file(files->core->store));

    if (backing < 0)
        return backing;
    kernel->close(kernel->context, backing);
    return store_sees_readers(files->core->store) ? 0 : -ENOLCK;
}

const char *passthrough_obstacle(struct files *files)
{
    if (!files->core->config->passthrough)
        return "the passthrough option is not set";
    if (!files->passthrough.kernel.open)
        return "there is no mount";
    int result = files->cache->seals ? 0 : try_lending(files);

    switch (-result) {
    case 0:
        files->cache->seals = true;
        return NULL;
    case EOPNOTSUPP:
        return "the kernel does not offer it (it needs Linux 6.9 with CONFIG_FUSE_PASSTHROUGH)";
    case EPERM:
        return "it needs CAP_SYS_ADMIN (mount as root)";
    case ELOOP:
        return "the cache is on too many stacked file systems (choose another cache_dir)";
    case ENOLCK:
        return "the cache's file system grants no leases (choose another cache_dir)";
    default:
        return strerror(-result);
    }
}

/* The object's backing file, which may be new; or NULL if it does not qualify. */
static struct backing_file *lend(struct files *files, struct open_object *opened)
{
    struct passthrough *passthrough = &files->passthrough;
    struct backing_file *lent = map_get(&passthrough->by_object, opened->object->summary.id);

    /* Only a stream is ever punched, and on overlayfs a lease does not show that it is mapped. */
    if (opened->object->stream && store_is_on_overlay(files->core->store))
        return NULL;
    if (!opened->whole || passthrough_obstacle(files) || !blockfile_is_sealed(opened->blocks))
        return NULL;
    if (lent)
        return lent;
    int backing =
        passthrough->kernel.open(passthrough->kernel.context, blockfile_descriptor(opened->blocks));

    if (backing <= 0)
        return NULL;
    lent = memory_new(struct backing_file);
    *lent = (struct backing_file){.opened = open_object_hold(opened), .backing = backing};
    list_append(&passthrough->unopened, &lent->link);
    map_put(&passthrough->by_object, opened->object->summary.id, lent);
    cache_lend(files->cache, opened->object, true);
    return lent;
}

void passthrough_offer(struct opening *opening)
{
    const struct handle *handle = opening->handle;
    struct passthrough *passthrough = &handle->files->passthrough;
    struct backing_file *lent = map_get(&passthrough->by_node, (uintptr_t)handle->node);

    if (lent) {
        /* The kernel insists on the backing file, but leaves a direct handle's reads to us. */
        opening->direct = !lent->opened->whole || !blockfile_is_sealed(lent->opened->blocks);
    } else {
        if (handle->node->handles || !handle->consumer.opened)
            return;
        lent = lend(handle->files, handle->consumer.opened);
        if (!lent)
            return;
        if (lent->nodes++ == 0)
            list_remove(&lent->link);
        map_put(&passthrough->by_node, (uintptr_t)handle->node, lent);
        opening->direct = false;
    }
    opening->backing = lent->backing;
}

static void take_back(struct files *files, struct backing_file *lent)
{
    struct passthrough *passthrough = &files->passthrough;

    list_remove(&lent->link);
    map_remove(&passthrough->by_object, lent->opened->object->summary.id);
    passthrough->kernel.close(passthrough->kernel.context, lent->backing);
    /* A mapping may outlive the process too, so nothing is punched on the way out. */
    if (!files->core->closing)
        cache_lend(files->cache, lent->opened->object, false);
    open_object_release(lent->opened);
    free(lent);
}

static void on_look_due(uv_timer_t *timer)
{
    struct files *files = container_of(timer, struct files, passthrough.timer);

    list_for_each(link, &files->passthrough.unopened) {
        struct backing_file *lent = container_of(link, struct backing_file, link);

        if (!blockfile_is_open_elsewhere(lent->opened->blocks))
            take_back(files, lent);
    }
    if (list_is_empty(&files->passthrough.unopened))
        uv_timer_stop(timer);
}

void passthrough_note_unopened(struct files *files, const struct node *node)
{
    struct passthrough *passthrough = &files->passthrough;
    struct backing_file *lent = map_get(&passthrough->by_node, (uintptr_t)node);

    if (!lent)
        return;
    map_remove(&passthrough->by_node, (uintptr_t)node);
    if (--lent->nodes > 0)
        return;
    list_append(&passthrough->unopened, &lent->link);
    if (!blockfile_is_open_elsewhere(lent->opened->blocks))
        take_back(files, lent);
    else if (!uv_is_active((uv_handle_t *)&passthrough->timer))
        uv_timer_start(&passthrough->timer, on_look_due, SECOND_LOOK_MS, LATER_LOOKS_MS);
}

void passthrough_init(struct files *files)
{
    list_init(&files->passthrough.unopened);
    uv_timer_init(&files->core->loop, &files->passthrough.timer);
}

void passthrough_close(struct files *files)
{
    list_for_each(link, &files->passthrough.unopened)
        take_back(files, container_of(link, struct backing_file, link));
    map_clear(&files->passthrough.by_object);
    map_clear(&files->passthrough.by_node);
    uv_close((uv_handle_t *)&files->passthrough.timer, NULL);
}
