/* A table by 64-bit key that is bounded and ages out. It owns its entries, each of which is one
 * allocation that begins with a struct ledger_entry. */
#pragma once

#include "base/list.h"
#include "base/map.h"
#include "mobile/peer/protocol/peer.h"

struct ledger_entry {
    struct list link;
    uint64_t key;
    double touched;
};

struct ledger {
    struct map entries;
    struct list order; /* least recently touched first */
    struct peer_limit limit;
    size_t entry_size;
};

void ledger_init(struct ledger *ledger, struct peer_limit limit, size_t entry_size);
void ledger_clear(struct ledger *ledger);

/* NULL if the key is absent. */
static inline void *ledger_find(const struct ledger *ledger, uint64_t key)
{
    struct ledger_entry *youngest = container_of(ledger->order.previous, struct ledger_entry, link);

    /* Look-ups come in runs: a question, its echoes, and then its answers. */
    if (!list_is_empty(&ledger->order) && youngest->key == key)
        return youngest;
    return map_get(&ledger->entries, key);
}

/* Adds a zeroed entry for a key that is absent, dropping the oldest if the ledger is full. */
void *ledger_add(struct ledger *ledger, uint64_t key, double now);

/* Finds or adds the key's entry, and makes it the youngest. */
void *ledger_touch(struct ledger *ledger, uint64_t key, double now);

void ledger_remove(struct ledger *ledger, struct ledger_entry *entry);

/* Drops the entries that have gone untouched for their lifetime. */
void ledger_expire(struct ledger *ledger, double now);
