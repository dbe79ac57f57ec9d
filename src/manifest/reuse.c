#include "manifest/reuse.h"

#include "base/block.h"
#include "base/memory.h"
#include "engine/cache/cache.h"
#include "engine/core/offload.h"
#include "engine/upstream/answer.h"

#include <string.h>

/* One search looks at so many blocks, and brings at most a run of so many. */
enum { MOST_LOOKED_AT = 256, LONGEST_RUN = 32, MOST_DONORS = 8, IDLE_MS = 1000 };

#define NOWHERE UINT64_MAX

struct donor {
    struct list link;
    struct reuse *reuse;
    uint64_t id, size;
    struct blockfile *blocks; /* NULL while loading, or if it cannot be */
    bool loading, unwanted;
    unsigned searches;
};

struct search {
    struct list link;
    struct offload offload;
    struct donor *donor;
    struct upstream_request *request; /* NULL once it has been taken away */
    uint64_t size, first;
    size_t count;
    struct wanted {
        uint8_t fingerprint[HASH_BYTES];
        uint64_t block; /* in the donor, or NOWHERE */
    } wanted[MOST_LOOKED_AT];
    bool started;

    /* The outcome: so many blocks from the first were all found, or all not. */
    size_t run;
    bool found;
    char *bytes;
};

static struct donor *donor_of(struct list *link)
{
    return container_of(link, struct donor, link);
}

static void close_if_idle(struct donor *donor)
{
    if (!donor->unwanted || donor->loading || donor->searches)
        return;
    if (donor->blocks)
        blockfile_destroy(donor->blocks);
    list_remove(&donor->link);
    free(donor);
}

static void let_go(struct donor *donor)
{
    donor->unwanted = true;
    close_if_idle(donor);
}

static void on_idle(uv_timer_t *timer)
{
    list_for_each(link, &container_of(timer, struct reuse, timer)->donors)
        let_go(donor_of(link));
}

static bool read_block(const struct search *search, size_t index, char *out)
{
    const struct donor *donor = search->donor;
    const struct wanted *wanted = &search->wanted[index];
    size_t length = block_length(search->size, search->first + index);
    uint8_t fingerprint[HASH_BYTES];

    if (wanted->block >= block_count(donor->size) ||
        block_length(donor->size, wanted->block) < length ||
        blockfile_read(donor->blocks, wanted->block, 0, length, out, NULL) < 0)
        return false;
    fingerprint_of(out, length, fingerprint);
    return memcmp(fingerprint, wanted->fingerprint, HASH_BYTES) == 0;
}

static void run_search(struct offload *offload)
{
    struct search *search = container_of(offload, struct search, offload);

    search->bytes = memory_resize(NULL, MIN(search->count, LONGEST_RUN), BLOCK_BYTES);
    search->found = read_block(search, 0, search->bytes);
    size_t most = search->found ? MIN(search->count, LONGEST_RUN) : search->count;

    for (search->run = 1; search->run < most; search->run++)
        if (read_block(search, search->run,
                       search->bytes + (search->found ? search->run * BLOCK_BYTES : 0)) !=
            search->found)
            break;
}

static void end_search(struct offload *offload)
{
    struct search *search = container_of(offload, struct search, offload);

    for (size_t i = 0; search->found && i < search->run && search->request; i++) {
        search->donor->reuse->bytes += block_length(search->size, search->first + i);
        answer_block(search->request, search->bytes + i * BLOCK_BYTES);
    }
    struct upstream_request *request = search->request;

    list_remove(&search->link);
    if (request && search->found)
        answer_end(request, 0, NULL, NULL);
    else if (request)
        answer_pass(request, (search->first + search->run) * BLOCK_BYTES);
    search->donor->searches--;
    close_if_idle(search->donor);
    free(search->bytes);
    free(search);
}

static void start_search(struct search *search)
{
    struct core *core = search->donor->reuse->engine->core;

    search->started = true;
    search->offload = (struct offload){.run = run_search, .done = end_search};
    search->run = search->count;
    if (core->closing)
        search->request = NULL;
    if (search->donor->blocks && search->request)
        offload_start(core, &search->offload);
    else
        end_search(&search->offload);
}

static struct search *find_unstarted(struct donor *donor)
{
    list_for_each(link, &donor->reuse->searches) {
        struct search *search = container_of(link, struct search, link);

        if (search->donor == donor && !search->started)
            return search;
    }
    return NULL;
}

static void on_donor_loaded(void *owner, int result, struct blockfile *blocks,
                            const struct object_record *record)
{
    struct donor *donor = owner;

    donor->blocks = result == 0 ? blocks : NULL;
    donor->size = record->summary.size;
    for (struct search *search; (search = find_unstarted(donor));)
        start_search(search);
    donor->loading = false;
    close_if_idle(donor);
}

static struct donor *open_donor(struct reuse *reuse, uint64_t id)
{
    uv_timer_start(&reuse->timer, on_idle, IDLE_MS, 0);
    list_for_each(link, &reuse->donors)
        if (donor_of(link)->id == id && !donor_of(link)->unwanted)
            return donor_of(link);
    if (list_length(&reuse->donors) >= MOST_DONORS)
        on_idle(&reuse->timer);
    struct donor *donor = memory_new(struct donor);

    *donor = (struct donor){.reuse = reuse, .id = id, .loading = true};
    list_append(&reuse->donors, &donor->link);
    store_load_object(reuse->engine->core->store, id, on_donor_loaded, donor);
    return donor;
}

/* The id of what the name had before, or 0. */
static uint64_t former_of(const struct reuse *reuse, const struct upstream_request *request)
{
    char *name = names_saved(reuse->engine->core, request->url);
    const struct object *former = cache_find_fallback(reuse->engine->cache, request->key);

    if (!former)
        former = cache_find_former(reuse->engine->cache, name);
    free(name);
    return former ? former->summary.id : 0;
}

/* Fills in the blocks up to the first that another donor has, and returns the id of theirs; or 0 if
 * they have none. */
static uint64_t plan_search(const struct reuse *reuse, struct search *search)
{
    const struct upstream_request *request = search->request;
    const struct object *own = cache_find(reuse->engine->cache, request->key);
    uint64_t former = former_of(reuse, request), donor = 0;
    size_t most = (size_t)MIN(block_count(request->end) - search->first, MOST_LOOKED_AT);

    for (; search->count < most; search->count++) {
        struct wanted *wanted = &search->wanted[search->count];
        uint64_t block = search->first + search->count;
        struct block_place_hint place = {0};

        /* An object is not its own donor, or zeros would be asked for a block at a time. */
        if (hash_pages_fingerprint(reuse->pages, &request->version, block, wanted->fingerprint))
            place = block_index_find(reuse->index, wanted->fingerprint, own ? own->summary.id : 0);
        if (!place.object)
            place = (struct block_place_hint){former, block};
        if (search->count && place.object && place.object != donor)
            break;
        donor = search->count ? donor : place.object;
        wanted->block = place.object ? place.block : NOWHERE;
    }
    return donor;
}

void reuse_serve(struct reuse *reuse, struct upstream_request *request)
{
    struct search *search = memory_new(struct search);

    search->request = request;
    search->size = (uint64_t)request->version.size;
    search->first = request->offset / BLOCK_BYTES;
    uint64_t donor = plan_search(reuse, search);

    if (!donor) {
        answer_pass(request, (search->first + search->count) * BLOCK_BYTES);
        free(search);
        return;
    }
    search->donor = open_donor(reuse, donor);
    search->donor->searches++;
    list_append(&reuse->searches, &search->link);
    if (!search->donor->loading)
        start_search(search);
}

void reuse_forget(struct reuse *reuse, const struct upstream_request *request)
{
    list_for_each(link, &reuse->searches)
        if (container_of(link, struct search, link)->request == request)
            container_of(link, struct search, link)->request = NULL;
}

void reuse_note_dropped(struct reuse *reuse, uint64_t object)
{
    block_index_drop(reuse->index, object);
    list_for_each(link, &reuse->donors)
        if (donor_of(link)->id == object)
            let_go(donor_of(link));
}

void reuse_init(struct reuse *reuse, const struct layers *engine, const struct hash_pages *pages,
                struct block_index *index)
{
    *reuse = (struct reuse){engine, pages, .index = index};
    list_init(&reuse->donors);
    list_init(&reuse->searches);
    uv_timer_init(&engine->core->loop, &reuse->timer);
}

void reuse_close(struct reuse *reuse)
{
    on_idle(&reuse->timer);
}
