#include "engine/fetch/loan.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/fetch/content.h"
#include "engine/fetch/fetch.h"
#include "engine/state.h"

#include <errno.h>
#include <string.h>

/* A broadcast cannot be paused, so it gets more room than downloads do. */
#define MOST_BACKLOG (16 * MIB)

enum { MOST_TRIES = 3 };

/* A block that was put while the object was being loaded. */
struct early_block {
    struct list link;
    uint64_t block;
    char bytes[];
};

struct loan {
    struct engine *engine;
    char *url;
    struct content *content;
    struct waiter waiter;
    bool filling, ready, failed, returned;
    struct version version;
    enum supplier supplier;
    unsigned tries;
    struct list early;
};

static bool is_same(const struct version *a, const struct version *b)
{
    return a->trusted && b->trusted && version_digest(a) == version_digest(b);
}

static void acquire(struct loan *loan)
{
    struct content *former = loan->content;

    loan->content = content_acquire(loan->engine, loan->url, (uint64_t)loan->version.size, false);
    loan->waiter.result = 0;
    if (former)
        content_release(former);
}

/* Makes the content the loan's version, or else superseded. Returns which. */
static bool adopt(struct loan *loan)
{
    struct content *content = loan->content;

    if (content->failure || content->expired)
        return false;
    if (content->phase == CONTENT_BOUND && !is_same(&content->version, &loan->version)) {
        content_expire(content);
        return false;
    }
    if (content->version.size != loan->version.size) {
        content_fail(content, -ESTALE, &loan->version);
        return false;
    }
    if (content->phase == CONTENT_UNBOUND) {
        /* A first request that is under way could bring any version. */
        fetch_cancel_all(content);
        content_bind(content, &loan->version, "", 0);
        waiter_wake_all(&content->openers, 0);
    }
    return true;
}

static void store(struct loan *loan, uint64_t block, const char *bytes)
{
    struct engine *engine = loan->engine;
    struct content *content = loan->content;

    if (!content->failure && catalog_owns(&engine->catalog, content->object))
        fetch_offer(content, block, bytes, loan->supplier);
    if (!engine->supply.waiting_orders)
        return;
    /* A file that was evicted while open still has readers. */
    list_for_each(link, &engine->opens.contents) {
        struct content *other = container_of(link, struct content, link);

        if (other->object->summary.key == content->object->summary.key &&
            map_get(&other->claims, block) && other->phase == CONTENT_BOUND &&
            is_same(&other->version, &loan->version)) {
            fetch_offer(content_hold(other), block, bytes, loan->supplier);
            content_release(other);
            break;
        }
    }
}

static void destroy(struct loan *loan)
{
    struct content *content = loan->content;

    if (loan->filling && loan->ready && content->whole && content->object->summary.pinned)
        catalog_complete(loan->engine, content->object);
    content_release(content);
    free(loan->url);
    free(loan);
}

/* Returns false while the loan has to wait. */
static bool settle(struct loan *loan)
{
    struct waiter *waiter = &loan->waiter;
    struct engine *engine = loan->engine;

    while (!loan->ready && !loan->failed) {
        struct content *content = loan->content;

        if (content->phase == CONTENT_LOADING && !content->failure) {
            if (waiter->result == 0 &&
                waiter_park(engine, waiter, &content->openers, WAIT_OTHER) == -EINPROGRESS)
                return false;
            loan->failed = true;
        } else if (!loan->filling || adopt(loan)) {
            loan->ready = true;
        } else if (++loan->tries < MOST_TRIES) {
            acquire(loan);
        } else {
            loan->failed = true;
        }
    }
    for (struct list *link; (link = list_pop(&loan->early));) {
        struct early_block *early = container_of(link, struct early_block, link);

        engine->stock.early_bytes -= BLOCK_BYTES;
        if (loan->ready)
            store(loan, early->block, early->bytes);
        free(early);
    }
    return true;
}

static void resume(struct waiter *waiter)
{
    struct loan *loan = container_of(waiter, struct loan, waiter);

    if (settle(loan) && loan->returned)
        destroy(loan);
}

static struct loan *open_loan(struct engine *engine, const char *url, const struct loan *pattern)
{
    struct loan *loan = memory_new(struct loan);

    *loan = *pattern;
    loan->engine = engine;
    loan->url = text_copy(url);
    loan->waiter.run = resume;
    list_init(&loan->early);
    acquire(loan);
    settle(loan);
    return loan;
}

struct loan *loan_to_read(struct engine *engine, const char *url)
{
    const struct object *object = catalog_find(&engine->catalog, source_key(engine, url));

    return object ? open_loan(engine, url,
                              &(struct loan){.version.size = (int64_t)object->summary.size})
                  : NULL;
}

struct loan *loan_to_fill(struct engine *engine, const char *url, const struct version *version,
                          enum supplier supplier)
{
    return open_loan(engine, url,
                     &(struct loan){.filling = true, .version = *version, .supplier = supplier});
}

void loan_return(struct loan *loan)
{
    if (!loan)
        return;
    loan->returned = true;
    if (loan->ready || loan->failed)
        destroy(loan);
}

bool loan_has_failed(const struct loan *loan)
{
    const struct content *content = loan->content;

    return loan->failed ||
           (loan->ready &&
            (content->failure || !catalog_owns(&loan->engine->catalog, content->object)));
}

const struct version *loan_version(const struct loan *loan)
{
    return loan->ready && loan->content->phase == CONTENT_BOUND ? &loan->content->version : NULL;
}

int loan_read(struct loan *loan, uint64_t block, char *out)
{
    const struct content *content = loan->content;

    if (loan_has_failed(loan) || block >= block_count((uint64_t)content->version.size))
        return -ENOENT;
    if (!loan->ready)
        return -EINPROGRESS;
    if (content->phase == CONTENT_BOUND &&
        blockfile_read(content->blocks, block, 0,
                       block_length((uint64_t)content->version.size, block), out, NULL) == 0)
        return 0;
    return map_get(&content->claims, block) ? -EINPROGRESS : -ENOENT;
}

void loan_put(struct loan *loan, uint64_t block, const char *bytes)
{
    size_t length = block_length((uint64_t)loan->version.size, block);

    if (loan->ready) {
        store(loan, block, bytes);
    } else if (!loan->failed) {
        struct early_block *early = memory_resize(NULL, 1, sizeof(*early) + length);

        early->block = block;
        memcpy(early->bytes, bytes, length);
        list_append(&loan->early, &early->link);
        loan->engine->stock.early_bytes += BLOCK_BYTES;
    }
}

bool loan_disk_is_behind(struct engine *engine)
{
    return store_backlog(engine->store) + engine->stock.early_bytes > MOST_BACKLOG;
}
