/* Stripes that lack symbols and find no room in memory wait on disk, as the store's scraps. */
#include "base/memory.h"
#include "base/random.h"
#include "mobile/cast/receive/state.h"
#include "mobile/cast/receive/symbol_file.h"
#include "store/scraps.h"

struct recall {
    struct list link;
    struct receiver *receiver; /* NULL once that has closed */
    uint64_t serial;
    uint32_t number;
};

static struct store *store_of(const struct receiver *receiver)
{
    return receiver->engine->core->store;
}

/* By where the stripe starts, since its number moves whenever an earlier file grows. */
static uint64_t key_of(const struct catalogue_state *state, uint32_t number)
{
    const struct catalogue_stripe *layout = &state->catalogue.stripes[number];

    return random_mix(state->items[layout->entry].key + layout->block);
}

uint64_t unfinished_bytes(const struct receiver *receiver)
{
    return store_budget(store_of(receiver))->used[BUDGET_SCRAPS];
}

uint64_t unfinished_length(const struct receiver *receiver, uint32_t number)
{
    return scraps_length(store_of(receiver), key_of(receiver->state, number));
}

void unfinished_drop(struct receiver *receiver, uint32_t number)
{
    scraps_drop(store_of(receiver), key_of(receiver->state, number));
}

void unfinished_sweep(struct receiver *receiver)
{
    struct map keys = {0};

    if (!unfinished_bytes(receiver))
        return;
    for (uint32_t number = 0; number < receiver->state->catalogue.stripe_count; number++)
        if (unfinished_length(receiver, number))
            map_put(&keys, key_of(receiver->state, number), receiver);
    scraps_keep_only(store_of(receiver), &keys);
    map_clear(&keys);
}

bool unfinished_set_aside(void *context, const struct held_stripe *held, bool urgent)
{
    struct receiver *receiver = context;
    struct buffer file;

    if (!ingest_knows(receiver->state, &held->stripe) ||
        (!urgent && object_ref_disk_is_behind(receiver->engine->fetcher)))
        return false;
    enum claim claim = ingest_claim(receiver, held->stripe.number);

    if (claim == CLAIM_NONE)
        return false;
    symbol_file_encode(&receiver->state->catalogue, held, &file);
    return scraps_save(store_of(receiver), key_of(receiver->state, held->stripe.number), &file,
                       !held->restored, claim == CLAIM_KEPT ? SCRAP_NEEDED : SCRAP_SPARE);
}

static void on_loaded(void *owner, const struct buffer *file)
{
    struct recall *recall = owner;
    struct receiver *receiver = recall->receiver;
    const struct held_stripe *held =
        receiver ? assembler_find(receiver->assembler, recall->number) : NULL;
    const uint8_t *found[STRIPE_MAX_SYMBOLS] = {0};

    list_remove(&recall->link);
    if (held && held->stripe.serial == recall->serial &&
        ingest_knows(receiver->state, &held->stripe)) {
        symbol_file_decode(&receiver->state->catalogue, held, file, found);
        assembler_restore(receiver->assembler, recall->number, found);
    }
    free(recall);
}

bool unfinished_recall(void *context, const struct stripe *stripe)
{
    enum { MOST_RECALLS = 64 };
    struct receiver *receiver = context;

    if (!ingest_knows(receiver->state, stripe) || list_length(&receiver->recalls) == MOST_RECALLS) {
        receiver->backed_up = true;
        return false;
    }
    if (!unfinished_length(receiver, stripe->number))
        return true;
    struct recall *recall = memory_new(struct recall);

    *recall =
        (struct recall){.receiver = receiver, .serial = stripe->serial, .number = stripe->number};
    list_append(&receiver->recalls, &recall->link);
    scraps_load(store_of(receiver), key_of(receiver->state, stripe->number), on_loaded, recall);
    return true;
}

void unfinished_close(struct receiver *receiver)
{
    assembler_set_all_aside(receiver->assembler);
    for (struct list *link; (link = list_pop(&receiver->recalls));)
        container_of(link, struct recall, link)->receiver = NULL;
}
