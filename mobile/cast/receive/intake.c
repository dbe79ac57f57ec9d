/* Stripes of data: which are worth putting together, and storing their blocks. */
#include "base/block.h"
#include "mobile/cast/receive/state.h"

#include <stdlib.h>

static bool is_ready(const struct edition *edition, const struct stripe *stripe)
{
    return edition && edition->catalogue.serial == stripe->serial && edition->surveyed &&
           catalogue_has_hashes(&edition->catalogue);
}

static bool is_as_listed(const struct catalogue *catalogue, const struct stripe *stripe)
{
    return stripe->number < catalogue->stripe_count &&
           stripe->length == catalogue->stripes[stripe->number].length;
}

static bool lacks(const struct receiver *receiver, const struct catalogue_block *at)
{
    const struct object *object = edition_object(receiver, at->entry);

    return !object || source_has_block(object, at->block) != OPINION_YES;
}

static bool is_awaited(const struct receiver *receiver, uint32_t entry)
{
    list_for_each(link, source_orders(receiver->engine)) {
        const struct order *order = container_of(link, struct order, link);

        if (order->kind == ORDER_FETCH && order->key == receiver->edition->items[entry].key &&
            timetable_holds(order))
            return true;
    }
    return false;
}

/* What the policy will say is not asked yet: a reader may come while the stripe is on the air. */
bool intake_wants(struct receiver *receiver, const struct stripe *stripe)
{
    const struct edition *edition = receiver->edition;

    if (!is_ready(edition, stripe))
        return true;
    if (!is_as_listed(&edition->catalogue, stripe))
        return false;
    for (struct catalogue_block at = {0};
         catalogue_next_block(&edition->catalogue, stripe->number, &at);)
        if (lacks(receiver, &at) || is_awaited(receiver, at.entry))
            return true;
    return false;
}

static void return_loan(struct edition *edition, unsigned disk)
{
    struct loan *loan = edition->loans[disk];

    edition->loans[disk] = NULL;
    loan_return(loan);
}

void intake_pause(struct edition *edition)
{
    for (unsigned disk = 0; disk < CATALOGUE_DISKS; disk++)
        return_loan(edition, disk);
}

static struct loan *loan_for(struct receiver *receiver, uint32_t entry)
{
    struct edition *edition = receiver->edition;
    unsigned disk = edition->catalogue.files[entry].disk;

    if (edition->loans[disk] &&
        (edition->loaned[disk] != entry || loan_has_failed(edition->loans[disk])))
        return_loan(edition, disk);
    if (!edition->loans[disk]) {
        char *path = manifest_path(&edition->catalogue.manifest, entry),
             *url = source_url(receiver->engine, path, false);
        struct version version = catalogue_version(&edition->catalogue, entry);

        edition->loans[disk] = loan_to_fill(receiver->engine, url, &version, SUPPLIER_BROADCAST);
        edition->loaned[disk] = entry;
        free(url);
        free(path);
    }
    return edition->loans[disk];
}

static void take_block(struct receiver *receiver, const struct catalogue_block *at,
                       const char *bytes)
{
    struct edition *edition = receiver->edition;
    const struct catalogue *catalogue = &edition->catalogue;

    if (is_awaited(receiver, at->entry) ||
        (!edition->items[at->entry].overtaken && lacks(receiver, at) &&
         shelf_keeps(receiver, at->entry))) {
        if (catalogue_block_is_right(catalogue, at->entry, at->block, bytes)) {
            loan_put(loan_for(receiver, at->entry), at->block, bytes);
            receiver->stored_bytes += at->length;
        } else {
            receiver->rejected_blocks++;
        }
    }
    if (at->block + 1 == block_count(catalogue->manifest.entries[at->entry].size))
        return_loan(edition, catalogue->files[at->entry].disk);
}

bool intake_take(struct receiver *receiver, const struct stripe *stripe)
{
    const struct edition *edition = receiver->edition;

    if (!is_ready(edition, stripe) || loan_disk_is_behind(receiver->engine)) {
        receiver->backed_up = true;
        return false;
    }
    if (!is_as_listed(&edition->catalogue, stripe))
        return true;
    for (struct catalogue_block at = {0};
         catalogue_next_block(&edition->catalogue, stripe->number, &at);)
        take_block(receiver, &at, (const char *)stripe->bytes + at.offset);
    return true;
}
