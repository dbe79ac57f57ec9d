/* Counts the queries that this host makes, answers or relays, by file and by outcome. */
#include "mobile/peer/state/state.h"

enum { MOST_FILES = 65536, MOST_QUERIES = 4096 };

struct counted_query {
    struct ledger_entry entry;
    struct coop_query query;
    uint64_t key;
    bool found;
};

void demand_open(struct peers *peers)
{
    struct demand_counts *demand = &peers->demand;

    ledger_init(&demand->files, (struct peer_limit){MOST_FILES, INFINITY},
                sizeof(struct counted_file));
    ledger_init(&demand->queries, (struct peer_limit){MOST_QUERIES, INFINITY},
                sizeof(struct counted_query));
}

void demand_close(struct peers *peers)
{
    ledger_clear(&peers->demand.files);
    ledger_clear(&peers->demand.queries);
}

struct counted_file *demand_of(struct demand_counts *demand, uint64_t key)
{
    bool known = ledger_find(&demand->files, key);
    struct counted_file *file = ledger_touch(&demand->files, key, 0);

    /* Nobody has asked for it since the counting began. */
    if (!known)
        file->item = coop_item_new(0);
    return file;
}

/* Only a query that was first counted as failed is one of those that count. */
void demand_count(struct peers *peers, uint64_t asker, uint64_t query, uint64_t key,
                  enum coop_outcome outcome)
{
    struct demand_counts *demand = &peers->demand;
    uint64_t name = random_mix(asker) + query;
    struct counted_query *counted = ledger_find(&demand->queries, name);

    if (!counted && outcome == COOP_FAILED) {
        counted = ledger_add(&demand->queries, name, 0);
        counted->key = key;
        demand->clock += asker != peers->self;
    }
    /* This host's own failures are in its access rate already. */
    if (counted && (asker != peers->self || outcome != COOP_FAILED))
        coop_count(&demand_of(demand, key)->item.counts, &counted->query, outcome);
}

/* In the paper a peer learns of a success from the reply passing through it. Where every peer is
 * every other's neighbour no reply does, all would count failures, and all would keep the same
 * popular files. So the asker tells them. */
void demand_hear_found(struct peers *peers, uint64_t from, const struct frame *found)
{
    struct counted_query *counted =
        ledger_find(&peers->demand.queries, random_mix(found->host) + found->query);

    if (!counted || counted->found)
        return;
    counted->found = true;
    demand_count(peers, found->host, found->query, counted->key, COOP_SUCCEEDED);
    routing_flood(peers, from, found);
}

void demand_note_unheld(struct peers *peers, uint64_t key)
{
    struct coop_counts *counts = &demand_of(&peers->demand, key)->item.counts;

    *counts = (struct coop_counts){{coop_counted(counts, COOP_FAILED)}, counts->restarts};
}

void demand_note_transfer(struct peers *peers, uint64_t bytes, double seconds)
{
    const double memory = 0.95;
    struct demand_counts *demand = &peers->demand;

    demand->peer_bytes = memory * demand->peer_bytes + (double)bytes;
    demand->peer_seconds = memory * demand->peer_seconds + seconds;
}
