/* When a file changes, the blocks that it still has in the same place are copied from the cached
 * version, the donor. The catalogue's hashes decide which those are. */
#include "base/block.h"
#include "base/memory.h"
#include "engine/core/offload.h"
#include "engine/pin/news.h"
#include "mobile/cast/receive/state.h"

#include <string.h>

/* Each donor keeps a descriptor. One is read at a time, in runs of blocks. */
enum { MOST_DONORS = 256, RUN_BLOCKS = 16 };

struct donor {
    struct list link;
    struct open_object *opened;
    uint64_t next_block;
    bool admitted;
};

struct run {
    struct offload offload;
    struct receiver *receiver;
    struct donor *donor;
    uint64_t serial, size; /* of the catalogue, and of the file in it */
    size_t count;
    struct {
        uint8_t hash[HASH_BYTES];
        bool same;
        char bytes[BLOCK_BYTES];
    } blocks[RUN_BLOCKS];
};

static void let_go(struct donor *donor)
{
    list_remove(&donor->link);
    open_object_release(donor->opened);
    free(donor);
}

void salvage_outdate(struct receiver *receiver, uint32_t entry)
{
    const struct catalogue_state *state = receiver->state;
    const struct object *object = cache_find(receiver->engine->cache, state->items[entry].key);

    if (object && object->summary.cached >= BLOCK_BYTES &&
        list_length(&receiver->donors) < MOST_DONORS) {
        struct donor *donor = memory_new(struct donor);
        char *url = catalogue_state_url(receiver, entry);

        donor->opened =
            open_object_acquire(receiver->engine->fetcher, url, object->summary.size, false);
        list_append(&receiver->donors, &donor->link);
        free(url);
    }
    news_file_changed(receiver->engine->pinning, state->items[entry].key);
}

static uint32_t entry_of(const struct receiver *receiver, const struct donor *donor)
{
    return catalogue_state_find(receiver->state, donor->opened->object->summary.key);
}

static void read_run(struct offload *offload)
{
    struct run *run = container_of(offload, struct run, offload);
    const struct open_object *opened = run->donor->opened;

    for (size_t i = 0; i < run->count; i++) {
        uint64_t block = run->donor->next_block + i;
        size_t length = block_length(run->size, block);

        run->blocks[i].same =
            length <= block_length(open_object_size(opened), block) &&
            blockfile_read(opened->blocks, block, 0, length, run->blocks[i].bytes, NULL) == 0 &&
            hash_matches(run->blocks[i].bytes, length, run->blocks[i].hash);
    }
}

static void store_run(struct receiver *receiver, const struct run *run)
{
    uint32_t entry = entry_of(receiver, run->donor);
    struct object_ref *ref = NULL;

    for (size_t i = 0; i < run->count; i++) {
        uint64_t block = run->donor->next_block + i;

        if (!run->blocks[i].same)
            continue;
        if (!ref)
            ref = ingest_open_ref(receiver, entry);
        ingest_put(receiver->state, ref, entry, block, run->blocks[i].bytes);
        receiver->reused_bytes += block_length(run->size, block);
    }
    object_ref_release(ref);
    run->donor->next_block += run->count;
}

/* Whether the donor has more to give. Nothing is evicted for the sake of having both versions. */
static bool is_of_use(struct receiver *receiver, struct donor *donor, uint32_t entry)
{
    const struct open_object *opened = donor->opened;

    if (entry == MANIFEST_NONE || receiver->state->items[entry].overtaken ||
        opened->phase != OPEN_OBJECT_BOUND)
        return false;
    uint64_t shared =
        MIN(receiver->state->catalogue.manifest.entries[entry].size, open_object_size(opened));

    if (!donor->admitted)
        donor->admitted =
            MIN(shared, opened->object->summary.cached) <= ingest_spare_room(receiver) &&
            admission_keeps(receiver, entry);
    return donor->admitted && donor->next_block < block_count(shared);
}

static void end_run(struct offload *offload)
{
    struct run *run = container_of(offload, struct run, offload);
    struct receiver *receiver = run->receiver;

    receiver->salvaging = false;
    if (run->serial == receiver->state->catalogue.serial &&
        is_of_use(receiver, run->donor, entry_of(receiver, run->donor)))
        store_run(receiver, run);
    free(run);
    salvage_go_on(receiver);
}

static void start_run(struct receiver *receiver, struct donor *donor, uint32_t entry)
{
    const struct catalogue *catalogue = &receiver->state->catalogue;
    struct run *run = memory_new(struct run);

    run->offload = (struct offload){.run = read_run, .done = end_run};
    run->receiver = receiver;
    run->donor = donor;
    run->serial = catalogue->serial;
    run->size = catalogue->manifest.entries[entry].size;
    run->count = (size_t)MIN(block_count(MIN(run->size, open_object_size(donor->opened))) -
                                 donor->next_block,
                             RUN_BLOCKS);
    for (size_t i = 0; i < run->count; i++)
        memcpy(run->blocks[i].hash, catalogue_block_hash(catalogue, entry, donor->next_block + i),
               HASH_BYTES);
    receiver->salvaging = true;
    offload_start(receiver->engine->core, &run->offload);
}

/* Half of what may wait for the disk is left to the blocks that are on the air. */
static bool disk_is_busy(const struct receiver *receiver)
{
    return store_backlog(receiver->engine->core->store) + receiver->engine->fetcher->early_bytes >
           8 * MIB;
}

void salvage_go_on(struct receiver *receiver)
{
    list_for_each(link, &receiver->donors) {
        struct donor *donor = container_of(link, struct donor, link);
        const struct open_object *opened = donor->opened;

        if (receiver->salvaging || receiver->engine->core->closing)
            return;
        if (!catalogue_state_is_ready(receiver->state) && timetable_is_live(receiver))
            return;
        if (disk_is_busy(receiver) || (opened->phase == OPEN_OBJECT_LOADING && opened->uses > 1))
            return;
        if (catalogue_state_is_ready(receiver->state) &&
            is_of_use(receiver, donor, entry_of(receiver, donor)))
            start_run(receiver, donor, entry_of(receiver, donor));
        else
            let_go(donor);
    }
}

void salvage_close(struct receiver *receiver)
{
    list_for_each(link, &receiver->donors)
        let_go(container_of(link, struct donor, link));
}
