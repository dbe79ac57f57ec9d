#include "engine/pin/scrub.h"

#include "base/block.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/fetch/open_object.h"
#include "engine/fetch/writeback.h"
#include "engine/pin/pin_refresh.h"

#include <errno.h>

/* The blocks that one turn on the pool reads: a bit of `damaged` for each. */
enum { SLICE_BLOCKS = 64 };

struct suspect {
    struct object_summary summary;
    char *url;
};

struct scrub {
    struct pinning *pinning;
    struct waiter waiter;
    struct list watchers;
    struct suspect *suspects; /* the files still to read, from the last */
    size_t count;
    bool incomplete; /* a file could not be looked at, so the next mount must try again */

    /* The file under way. */
    struct open_object *opened;
    struct offload offload;
    uint64_t first, damaged;
    bool harmed;
};

static void end(struct scrub *scrub)
{
    struct pinning *pinning = scrub->pinning;

    if (scrub->opened)
        open_object_release(scrub->opened);
    if (!pinning->core->closing && !scrub->incomplete)
        store_note_verified(pinning->core->store);
    pinning->scrub = NULL;
    waiter_wake_all(&scrub->watchers, 0);
    while (scrub->count)
        free(scrub->suspects[--scrub->count].url);
    free(scrub->suspects);
    free(scrub);
}

/* Returns false when no file is left. One that has left the cache meanwhile is passed over. */
static bool open_next(struct scrub *scrub)
{
    struct cache *cache = scrub->pinning->cache;

    while (!scrub->opened && scrub->count) {
        struct suspect *suspect = &scrub->suspects[--scrub->count];
        const struct object *object = cache_find_again(cache, &suspect->summary);

        if (object)
            scrub->opened = open_object_acquire(scrub->pinning->files->fetcher, suspect->url,
                                                object->summary.size,
                                                object != cache_find(cache, object->summary.key));
        free(suspect->url);
    }
    return scrub->opened != NULL;
}

static void close_file(struct scrub *scrub)
{
    struct open_object *opened = scrub->opened;

    if (scrub->harmed || opened->failure == OPEN_OBJECT_LOST) {
        log_warning("%s: its pinned copy is damaged, and will be fetched again", opened->url);
        pin_refresh_hasten(scrub->pinning);
    }
    scrub->incomplete |= opened->load_failed;
    scrub->opened = NULL;
    scrub->first = 0;
    scrub->harmed = false;
    open_object_release(opened);
}

static void run(struct waiter *waiter)
{
    struct scrub *scrub = container_of(waiter, struct scrub, waiter);
    struct core *core = scrub->pinning->core;

    while (!core->closing && open_next(scrub)) {
        struct open_object *opened = scrub->opened;

        if (opened->phase == OPEN_OBJECT_LOADING && !opened->failure && !opened->load_failed) {
            waiter_park(core, waiter, &opened->openers, WAIT_OTHER);
            return;
        }
        if (opened->phase == OPEN_OBJECT_BOUND &&
            scrub->first < block_count(open_object_size(opened))) {
            offload_start(core, &scrub->offload);
            return;
        }
        close_file(scrub);
    }
    end(scrub);
}

static void read_slice(struct offload *offload)
{
    struct scrub *scrub = container_of(offload, struct scrub, offload);
    uint64_t left = block_count(open_object_size(scrub->opened)) - scrub->first;
    char byte = 0;

    scrub->damaged = 0;
    for (unsigned i = 0; i < MIN(left, SLICE_BLOCKS); i++)
        if (blockfile_read(scrub->opened->blocks, scrub->first + i, 0, 1, &byte, NULL) == -EBADMSG)
            scrub->damaged |= UINT64_C(1) << i;
}

static void on_slice_read(struct offload *offload)
{
    struct scrub *scrub = container_of(offload, struct scrub, offload);

    /* A program's read may have dropped the same block meanwhile. */
    for (unsigned i = 0; i < SLICE_BLOCKS; i++)
        if (scrub->damaged >> i & 1 &&
            blockfile_place(scrub->opened->blocks, scrub->first + i) == BLOCK_ON_DISK)
            writeback_discard(scrub->opened, scrub->first + i);
    scrub->harmed |= scrub->damaged != 0;
    scrub->first += SLICE_BLOCKS;
    run(&scrub->waiter);
}

/* The pins of other URLs in this cache cannot be fetched again by this mount, and are left out. */
static void on_pinned_found(void *owner, int result, const struct found_object *objects,
                            size_t count)
{
    struct scrub *scrub = owner;
    struct core *core = scrub->pinning->core;

    scrub->incomplete = result < 0;
    scrub->suspects = memory_zeroed(count + 1, sizeof(*scrub->suspects));
    for (size_t i = 0; i < count; i++) {
        char *path = names_path_of_saved(core, objects[i].url);

        if (path && objects[i].summary.id <= store_unverified_up_to(core->store))
            scrub->suspects[scrub->count++] =
                (struct suspect){objects[i].summary, text_copy(names_url_of_saved(objects[i].url))};
        free(path);
    }
    run(&scrub->waiter);
}

void scrub_start(struct pinning *pinning)
{
    if (!store_unverified_up_to(pinning->core->store))
        return;
    struct scrub *scrub = pinning->scrub = memory_new(struct scrub);

    scrub->pinning = pinning;
    scrub->waiter.run = run;
    scrub->offload = (struct offload){.run = read_slice, .done = on_slice_read};
    list_init(&scrub->watchers);
    store_find_objects(pinning->core->store, NULL, on_pinned_found, scrub);
}

int scrub_await(struct pinning *pinning, struct waiter *waiter, waiter_patience_fn *patience)
{
    if (!pinning->scrub)
        return 0;
    return waiter_park_while(pinning->core, waiter, &pinning->scrub->watchers, WAIT_OTHER, patience,
                             NULL);
}
