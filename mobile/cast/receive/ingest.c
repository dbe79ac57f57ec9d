/* Stripes of data: which are worth putting together, and storing their blocks. */
#include "base/block.h"
#include "mobile/cast/receive/state.h"

#include <string.h>

static bool is_ready(const struct catalogue_state *state, const struct stripe *stripe)
{
    return catalogue_state_is_ready(state) && state->catalogue.serial == stripe->serial;
}

static bool is_as_listed(const struct catalogue *catalogue, const struct stripe *stripe)
{
    return stripe->number < catalogue->stripe_count &&
           stripe->length == catalogue->stripes[stripe->number].length;
}

bool ingest_knows(const struct catalogue_state *state, const struct stripe *stripe)
{
    return is_ready(state, stripe) && is_as_listed(&state->catalogue, stripe);
}

static bool *put_blocks(const struct catalogue_state *state, uint32_t entry)
{
    return state->put + state->catalogue.files[entry].first_hash;
}

void ingest_note_bound(struct catalogue_state *state, uint32_t entry, uint64_t object)
{
    state->items[entry].object = object;
    state->items[entry].put_bytes = 0;
    memset(put_blocks(state, entry), false,
           block_count(state->catalogue.manifest.entries[entry].size));
}

void ingest_put(struct catalogue_state *state, struct object_ref *ref, uint32_t entry,
                uint64_t block, const char *bytes)
{
    if (!put_blocks(state, entry)[block])
        state->items[entry].put_bytes +=
            block_length(state->catalogue.manifest.entries[entry].size, block);
    put_blocks(state, entry)[block] = true;
    object_ref_put(ref, block, bytes);
}

/* The cache cannot tell which blocks a closed file has. If it has as much as was put, it has those.
 */
static bool lacks(const struct receiver *receiver, const struct catalogue_block *at)
{
    const struct catalogue_state *state = receiver->state;
    const struct object *object = catalogue_state_object(receiver, at->entry);
    enum opinion has = object ? open_object_has_block(object, at->block) : OPINION_NO;

    if (has == OPINION_NONE && object->summary.cached == state->items[at->entry].put_bytes)
        return !put_blocks(state, at->entry)[at->block];
    return has != OPINION_YES;
}

static bool is_awaited(const struct receiver *receiver, uint32_t entry)
{
    list_for_each(link, &receiver->engine->upstream->requests) {
        const struct upstream_request *request = container_of(link, struct upstream_request, link);

        if (request->kind == UPSTREAM_FETCH && request->key == receiver->state->items[entry].key &&
            timetable_holds(receiver, request))
            return true;
    }
    return false;
}

bool ingest_lacks(const struct receiver *receiver, uint32_t number)
{
    for (struct catalogue_block at = {0};
         catalogue_next_block(&receiver->state->catalogue, number, &at);)
        if (lacks(receiver, &at) || is_awaited(receiver, at.entry))
            return true;
    return false;
}

uint64_t ingest_spare_room(const struct receiver *receiver)
{
    struct cache *cache = receiver->engine->cache;

    return eviction_free_room(cache) + cache_budget(cache)->used[BUDGET_SCRAPS];
}

enum claim ingest_claim(const struct receiver *receiver, uint32_t number)
{
    const struct catalogue_state *state = receiver->state;
    enum claim claim = CLAIM_NONE;

    for (struct catalogue_block at = {0}; catalogue_next_block(&state->catalogue, number, &at);) {
        const struct object *object = catalogue_state_object(receiver, at.entry);

        if (is_awaited(receiver, at.entry))
            return CLAIM_KEPT;
        if (!lacks(receiver, &at) || state->items[at.entry].overtaken)
            continue;
        if (broadcast_holds(state->policy, at.entry) || (object && object->summary.pinned))
            return CLAIM_KEPT;
        if (state->model_items[at.entry].size <= ingest_spare_room(receiver))
            claim = CLAIM_FITS;
    }
    return claim;
}

/* A turn's slices take under half of a period, and those that follow a whole stripe add nothing. */
static bool was_just_taken(const struct catalogue_state *state, uint32_t number)
{
    return state->position <
           state->taken_at[number] +
               catalogue_period(&state->catalogue, state->catalogue.stripes[number].entry) / 2;
}

/* What the policy will say is not asked yet: a reader may come while the stripe is on the air. */
bool ingest_wants(struct receiver *receiver, const struct stripe *stripe)
{
    const struct catalogue_state *state = receiver->state;

    if (!is_ready(state, stripe))
        return true;
    if (!is_as_listed(&state->catalogue, stripe) || was_just_taken(state, stripe->number))
        return false;
    if (ingest_lacks(receiver, stripe->number))
        return true;
    unfinished_drop(receiver, stripe->number);
    return false;
}

static void return_ref(struct catalogue_state *state, unsigned disk)
{
    struct object_ref *ref = state->refs[disk];

    state->refs[disk] = NULL;
    object_ref_release(ref);
}

void ingest_pause(struct catalogue_state *state)
{
    for (unsigned disk = 0; disk < CATALOGUE_DISKS; disk++)
        return_ref(state, disk);
}

struct object_ref *ingest_open_ref(struct receiver *receiver, uint32_t entry)
{
    char *url = catalogue_state_url(receiver, entry);
    struct version version = catalogue_version(&receiver->state->catalogue, entry);
    struct object_ref *ref =
        object_ref_to_fill(receiver->engine->fetcher, url, &version, receiver->source);

    free(url);
    return ref;
}

static struct object_ref *ref_for(struct receiver *receiver, uint32_t entry)
{
    struct catalogue_state *state = receiver->state;
    unsigned disk = state->catalogue.files[entry].disk;

    if (state->refs[disk] &&
        (state->ref_entries[disk] != entry || object_ref_has_failed(state->refs[disk])))
        return_ref(state, disk);
    if (!state->refs[disk]) {
        state->refs[disk] = ingest_open_ref(receiver, entry);
        state->ref_entries[disk] = entry;
    }
    return state->refs[disk];
}

static void take_block(struct receiver *receiver, const struct catalogue_block *at,
                       const char *bytes)
{
    struct catalogue_state *state = receiver->state;
    const struct catalogue *catalogue = &state->catalogue;

    if (is_awaited(receiver, at->entry) ||
        (!state->items[at->entry].overtaken && lacks(receiver, at) &&
         admission_keeps(receiver, at->entry))) {
        if (catalogue_block_is_right(catalogue, at->entry, at->block, bytes)) {
            ingest_put(state, ref_for(receiver, at->entry), at->entry, at->block, bytes);
            receiver->stored_bytes += at->length;
        } else {
            receiver->rejected_blocks++;
        }
    }
    if (at->block + 1 == block_count(catalogue->manifest.entries[at->entry].size))
        return_ref(state, catalogue->files[at->entry].disk);
}

bool ingest_take(struct receiver *receiver, const struct stripe *stripe)
{
    const struct catalogue_state *state = receiver->state;

    if (!is_ready(state, stripe) || object_ref_disk_is_behind(receiver->engine->fetcher)) {
        receiver->backed_up = true;
        return false;
    }
    if (!is_as_listed(&state->catalogue, stripe))
        return true;
    state->taken_at[stripe->number] = state->position;
    unfinished_drop(receiver, stripe->number);
    for (struct catalogue_block at = {0};
         catalogue_next_block(&state->catalogue, stripe->number, &at);)
        take_block(receiver, &at, (const char *)stripe->bytes + at.offset);
    return true;
}
