#include "engine/file/loans.h"

#include "base/memory.h"
#include "engine/fetch/open_object.h"
#include "engine/file/files.h"

#include <errno.h>
#include <string.h>

/* The kernel may let go of a file just after it reports the close, so the second look is soon. */
enum { SECOND_LOOK_MS = 10, LATER_LOOKS_MS = 1000 };

struct loan {
    struct open_object *opened;
    int backing;
    unsigned nodes;
    struct list link; /* in `unopened` while there are no nodes */
};

static int try_lending(const struct files *files)
{
    const struct borrower *borrower = &files->loans.borrower;
    int backing = borrower->open(borrower->context, store_sample_file(files->core->store));

    if (backing < 0)
        return backing;
    borrower->close(borrower->context, backing);
    return store_sees_readers(files->core->store) ? 0 : -ENOLCK;
}

const char *loans_obstacle(struct files *files)
{
    if (!files->core->config->passthrough)
        return "the passthrough option is not set";
    if (!files->loans.borrower.open)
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
        return "the cache is on a stacked file system such as overlayfs (choose another cache_dir)";
    case ENOLCK:
        return "the cache's file system grants no leases (choose another cache_dir)";
    default:
        return strerror(-result);
    }
}

/* The object's loan, which may be new; or NULL if it does not qualify. */
static struct loan *lend(struct files *files, struct open_object *opened)
{
    struct loans *loans = &files->loans;
    struct loan *loan = map_get(&loans->by_object, opened->object->summary.id);

    if (!opened->whole || loans_obstacle(files) || !blockfile_is_sealed(opened->blocks))
        return NULL;
    if (loan)
        return loan;
    int backing =
        loans->borrower.open(loans->borrower.context, blockfile_descriptor(opened->blocks));

    if (backing <= 0)
        return NULL;
    loan = memory_new(struct loan);
    *loan = (struct loan){.opened = open_object_hold(opened), .backing = backing};
    list_append(&loans->unopened, &loan->link);
    map_put(&loans->by_object, opened->object->summary.id, loan);
    cache_lend(files->cache, opened->object, true);
    return loan;
}

void loans_offer(struct opening *opening)
{
    const struct handle *handle = opening->handle;
    struct loans *loans = &handle->files->loans;
    struct loan *loan = map_get(&loans->by_node, (uintptr_t)handle->node);

    if (loan) {
        /* The kernel insists on the loan, but leaves a direct handle's reads to us. */
        opening->direct = !loan->opened->whole || !blockfile_is_sealed(loan->opened->blocks);
    } else {
        if (handle->node->handles || !handle->consumer.opened)
            return;
        loan = lend(handle->files, handle->consumer.opened);
        if (!loan)
            return;
        if (loan->nodes++ == 0)
            list_remove(&loan->link);
        map_put(&loans->by_node, (uintptr_t)handle->node, loan);
        opening->direct = false;
    }
    opening->backing = loan->backing;
}

static void end_loan(struct files *files, struct loan *loan)
{
    struct loans *loans = &files->loans;

    list_remove(&loan->link);
    map_remove(&loans->by_object, loan->opened->object->summary.id);
    loans->borrower.close(loans->borrower.context, loan->backing);
    /* A mapping may outlive the process too, so nothing is punched on the way out. */
    if (!files->core->closing)
        cache_lend(files->cache, loan->opened->object, false);
    open_object_release(loan->opened);
    free(loan);
}

static void on_look_due(uv_timer_t *timer)
{
    struct files *files = container_of(timer, struct files, loans.timer);

    list_for_each(link, &files->loans.unopened) {
        struct loan *loan = container_of(link, struct loan, link);

        if (!blockfile_is_open_elsewhere(loan->opened->blocks))
            end_loan(files, loan);
    }
    if (list_is_empty(&files->loans.unopened))
        uv_timer_stop(timer);
}

void loans_note_unopened(struct files *files, const struct node *node)
{
    struct loans *loans = &files->loans;
    struct loan *loan = map_get(&loans->by_node, (uintptr_t)node);

    if (!loan)
        return;
    map_remove(&loans->by_node, (uintptr_t)node);
    if (--loan->nodes > 0)
        return;
    list_append(&loans->unopened, &loan->link);
    if (!blockfile_is_open_elsewhere(loan->opened->blocks))
        end_loan(files, loan);
    else if (!uv_is_active((uv_handle_t *)&loans->timer))
        uv_timer_start(&loans->timer, on_look_due, SECOND_LOOK_MS, LATER_LOOKS_MS);
}

void loans_init(struct files *files)
{
    list_init(&files->loans.unopened);
    uv_timer_init(&files->core->loop, &files->loans.timer);
}

void loans_close(struct files *files)
{
    list_for_each(link, &files->loans.unopened)
        end_loan(files, container_of(link, struct loan, link));
    map_clear(&files->loans.by_object);
    map_clear(&files->loans.by_node);
    uv_close((uv_handle_t *)&files->loans.timer, NULL);
}
