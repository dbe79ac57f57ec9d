#include "mobile/peer/protocol/ledger.h"

#include "base/memory.h"

#include <assert.h>

static struct ledger_entry *oldest(const struct ledger *ledger)
{
    return container_of(ledger->order.next, struct ledger_entry, link);
}

void ledger_init(struct ledger *ledger, struct peer_limit limit, size_t entry_size)
{
    assert(limit.entries > 0 && entry_size >= sizeof(struct ledger_entry));
    *ledger = (struct ledger){.limit = limit, .entry_size = entry_size};
    list_init(&ledger->order);
}

void ledger_clear(struct ledger *ledger)
{
    list_for_each(link, &ledger->order)
        free(container_of(link, struct ledger_entry, link));
    list_init(&ledger->order);
    map_clear(&ledger->entries);
}

void *ledger_add(struct ledger *ledger, uint64_t key, double now)
{
    struct ledger_entry *entry = memory_zeroed(1, ledger->entry_size);

    entry->key = key;
    entry->touched = now;
    list_append(&ledger->order, &entry->link);
    map_put(&ledger->entries, key, entry);
    if (ledger->entries.count > ledger->limit.entries)
        ledger_remove(ledger, oldest(ledger));
    return entry;
}

void *ledger_touch(struct ledger *ledger, uint64_t key, double now)
{
    struct ledger_entry *entry = ledger_find(ledger, key);

    if (!entry)
        return ledger_add(ledger, key, now);
    entry->touched = now;
    list_remove(&entry->link);
    list_append(&ledger->order, &entry->link);
    return entry;
}

void ledger_remove(struct ledger *ledger, struct ledger_entry *entry)
{
    map_remove(&ledger->entries, entry->key);
    list_remove(&entry->link);
    free(entry);
}

void ledger_expire(struct ledger *ledger, double now)
{
    list_for_each(link, &ledger->order) {
        struct ledger_entry *entry = container_of(link, struct ledger_entry, link);

        if (now - entry->touched < ledger->limit.lifetime)
            break;
        ledger_remove(ledger, entry);
    }
}
