/* Stripes of data: which are worth putting together, and storing their blocks. */
#include "base/block.h"
#include "mobile/cast/receive/state.h"

#include <stdlib.h>

static bool is_ready(const struct catalogue_state *state, const struct stripe *stripe)
{
    return state && state->catalogue.serial == stripe->serial && state->compared &&
           catalogue_has_hashes(&state->catalogue);
}

static bool is_as_listed(const struct catalogue *catalogue, const struct stripe *stripe)
{
    return stripe->number < catalogue->stripe_count &&
           stripe->length == catalogue->stripes[stripe->number].length;
}

static bool lacks(const struct receiver *receiver, const struct catalogue_block *at)
{
    const struct object *object = catalogue_state_object(receiver, at->entry);

    return !object || open_object_has_block(object, at->block) != OPINION_YES;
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

/* What the policy will say is not asked yet: a reader may come while the stripe is on the air. */
bool ingest_wants(struct receiver *receiver, const struct stripe *stripe)
{
    const struct catalogue_state *state = receiver->state;

    if (!is_ready(state, stripe))
        return true;
    if (!is_as_listed(&state->catalogue, stripe))
        return false;
    for (struct catalogue_block at = {0};
         catalogue_next_block(&state->catalogue, stripe->number, &at);)
        if (lacks(receiver, &at) || is_awaited(receiver, at.entry))
            return true;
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

static struct object_ref *ref_for(struct receiver *receiver, uint32_t entry)
{
    struct catalogue_state *state = receiver->state;
    unsigned disk = state->catalogue.files[entry].disk;

    if (state->refs[disk] &&
        (state->ref_entries[disk] != entry || object_ref_has_failed(state->refs[disk])))
        return_ref(state, disk);
    if (!state->refs[disk]) {
        char *path = manifest_path(&state->catalogue.manifest, entry),
             *url = names_url(receiver->engine->core, path, false);
        struct version version = catalogue_version(&state->catalogue, entry);

        state->refs[disk] =
            object_ref_to_fill(receiver->engine->fetcher, url, &version, receiver->source);
        state->ref_entries[disk] = entry;
        free(url);
        free(path);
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
            object_ref_put(ref_for(receiver, at->entry), at->block, bytes);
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
    for (struct catalogue_block at = {0};
         catalogue_next_block(&state->catalogue, stripe->number, &at);)
        take_block(receiver, &at, (const char *)stripe->bytes + at.offset);
    return true;
}
