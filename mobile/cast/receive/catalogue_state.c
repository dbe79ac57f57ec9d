/* Gathering a catalogue, and bringing the cache into line with it. */
#include "base/log.h"
#include "base/memory.h"
#include "engine/pin/news.h"
#include "mobile/cast/receive/state.h"

#include <math.h>
#include <string.h>

/* A whole copy from the origin stands if its size and time are the catalogue's. A partial one
 * cannot be completed from the air, so it is only a donor of the blocks that prove right. */
static void compare(struct receiver *receiver, const struct found_object *found)
{
    struct catalogue_state *state = receiver->state;
    const struct object *object = cache_find(receiver->engine->cache, found->summary.key);
    struct version cached = cache_version_of(found);
    uint32_t entry = catalogue_state_find(state, found->summary.key);

    if (!object || object->summary.id != found->summary.id)
        return;
    if (entry == MANIFEST_NONE) {
        if (cached.kind == VERSION_OF_HASHES)
            news_file_changed(receiver->engine->pinning, found->summary.key);
        return;
    }
    struct version listed = catalogue_version(&state->catalogue, entry);
    bool agrees = version_agrees(&listed, &cached);

    if (state->items[entry].overtaken && cached.kind != VERSION_OF_HASHES)
        return;
    if (catalogue_state_has_version(state, entry, &cached) ||
        (agrees && cached.kind == VERSION_OF_SERVER &&
         object->summary.cached == object->summary.size))
        state->items[entry].object = object->summary.id;
    else if (!agrees || !open_object_is_read(object))
        salvage_outdate(receiver, entry);
}

static void on_objects_found(void *owner, int result, const struct found_object *objects,
                             size_t count)
{
    struct receiver *receiver = owner;

    (void)result;
    if (--receiver->comparisons > 0)
        return;
    for (size_t i = 0; i < count; i++)
        compare(receiver, &objects[i]);
    receiver->state->compared = true;
    admission_open(receiver);
    unfinished_sweep(receiver);
    assembler_offer_again(receiver->assembler);
}

static void destroy(struct catalogue_state *state)
{
    if (!state)
        return;
    ingest_pause(state);
    admission_close(state);
    catalogue_clear(&state->catalogue);
    map_clear(&state->by_key);
    free(state->items);
    free(state->taken_at);
    free(state->put);
    free(state);
}

/* A file can change and keep its size and time, which is all that a copy from the origin has. */
static void carry_over(struct receiver *receiver, const struct catalogue_state *former,
                       uint32_t entry)
{
    struct catalogue_state *state = receiver->state;
    uint32_t before = catalogue_state_find(former, state->items[entry].key);

    if (before == MANIFEST_NONE)
        return;
    if (memcmp(former->catalogue.manifest.entries[before].digest,
               state->catalogue.manifest.entries[entry].digest, HASH_BYTES) != 0) {
        salvage_outdate(receiver, entry);
    } else if (former->catalogue.manifest.entries[before].mtime ==
               state->catalogue.manifest.entries[entry].mtime) {
        /* An object with no block yet is not among those that the comparison finds. */
        state->items[entry].object = former->items[before].object;
        state->items[entry].overtaken = former->items[before].overtaken;
    }
}

static void adopt(struct receiver *receiver, const struct catalogue *catalogue)
{
    const struct layers *engine = receiver->engine;
    struct catalogue_state *former = receiver->state, *state = memory_new(struct catalogue_state);
    const struct manifest *manifest = &catalogue->manifest;

    *state =
        (struct catalogue_state){*catalogue, memory_zeroed(manifest->count, sizeof(struct item)),
                                 .position = receiver->position, .position_at = receiver->heard_at};
    receiver->state = state;
    state->put = memory_zeroed(catalogue->block_count + 1, sizeof(*state->put));
    state->taken_at = memory_zeroed(catalogue->stripe_count + 1, sizeof(*state->taken_at));
    for (uint32_t stripe = 0; stripe < catalogue->stripe_count; stripe++)
        state->taken_at[stripe] = -INFINITY;
    for (uint32_t entry = 0; entry < manifest->count; entry++) {
        if (!manifest->entries[entry].size)
            continue;
        char *url = catalogue_state_url(receiver, entry);

        state->items[entry] = (struct item){names_key(engine->core, url), .offered_at = -INFINITY};
        map_put(&state->by_key, state->items[entry].key, &state->items[entry]);
        free(url);
    }
    serials_save(&receiver->serials, catalogue->serial);
    news_tree_changed(engine->pinning);
    for (uint32_t entry = 0; entry < manifest->count; entry++)
        if (manifest->entries[entry].size)
            carry_over(receiver, former, entry);
    destroy(former);
    receiver->comparisons++;
    cache_find_below(engine->cache, "", on_objects_found, receiver);
    upstream_reconsider(engine->upstream);
}

static void take_index(struct receiver *receiver, const struct buffer *index, uint64_t serial)
{
    struct catalogue catalogue = {0};
    char *root = names_root_folder(receiver->engine->core);

    if (catalogue_decode(index, &receiver->channel, &catalogue) == 0 &&
        catalogue.serial == serial && strcmp(catalogue.url, root) == 0) {
        adopt(receiver, &catalogue);
    } else {
        log_warning("%s: the broadcast's catalogue is not sound, and is ignored", root);
        catalogue_clear(&catalogue);
    }
    free(root);
}

static void empty(struct gathering *gathering)
{
    for (uint32_t i = 0; gathering->stripes && i < gathering->count; i++)
        buffer_clear(&gathering->stripes[i]);
    free(gathering->stripes);
    gathering->stripes = NULL;
}

/* Returns false unless the part is whole and has not been taken before. */
static bool take_whole(struct gathering *gathering, struct buffer *bytes)
{
    if (!gathering->stripes || gathering->missing)
        return false;
    for (uint32_t i = 0; i < gathering->count; i++) {
        buffer_append(bytes, gathering->stripes[i].bytes, gathering->stripes[i].length);
        buffer_clear(&gathering->stripes[i]);
    }
    empty(gathering);
    return true;
}

bool catalogue_state_wants(struct receiver *receiver, const struct stripe *stripe)
{
    struct gathering *gathering = &receiver->gatherings[stripe->part];

    if (gathering->serial != stripe->serial && stripe->count <= CATALOGUE_MAX_BYTES / (64 * KIB)) {
        empty(gathering);
        *gathering =
            (struct gathering){stripe->serial, memory_zeroed(stripe->count, sizeof(struct buffer)),
                               stripe->count, stripe->count, 0};
    }
    return gathering->serial == stripe->serial && gathering->stripes &&
           stripe->count == gathering->count && !gathering->stripes[stripe->number].length &&
           gathering->bytes + stripe->length <= CATALOGUE_MAX_BYTES;
}

void catalogue_state_gather(struct receiver *receiver, const struct stripe *stripe)
{
    struct gathering *gathering = &receiver->gatherings[stripe->part],
                     *hashes = &receiver->gatherings[PART_HASHES];
    struct buffer bytes = {0};

    if (!catalogue_state_wants(receiver, stripe))
        return;
    buffer_append(&gathering->stripes[stripe->number], stripe->bytes, stripe->length);
    gathering->bytes += stripe->length;
    gathering->missing--;

    if (take_whole(&receiver->gatherings[PART_INDEX], &bytes))
        take_index(receiver, &bytes, stripe->serial);
    buffer_clear(&bytes);
    if (receiver->state && receiver->state->catalogue.serial == hashes->serial &&
        take_whole(hashes, &bytes) && !catalogue_take_hashes(&receiver->state->catalogue, &bytes))
        log_warning("the broadcast's hashes contradict its catalogue, and are ignored");
    buffer_clear(&bytes);
}

void catalogue_state_close(struct receiver *receiver)
{
    destroy(receiver->state);
    serials_close(&receiver->serials);
    for (enum part part = 0; part < PART_DATA; part++)
        empty(&receiver->gatherings[part]);
}
