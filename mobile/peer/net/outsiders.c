#include "mobile/peer/net/outsiders.h"

#include "store/hash.h"

enum { MOST_OUTSIDERS = 64 };

/* Two of the longest pauses between beacons. */
static const double LIFE_SECONDS = 70;

static uint64_t key_of(const union endpoint *address)
{
    return hash_text(network_format_host(address).text, 0);
}

void outsiders_init(struct ledger *outsiders)
{
    ledger_init(outsiders, (struct peer_limit){MOST_OUTSIDERS, LIFE_SECONDS},
                sizeof(struct outsider));
}

void outsiders_note(struct ledger *outsiders, const union endpoint *address, double now)
{
    struct outsider *outsider = ledger_touch(outsiders, key_of(address), now);

    outsider->address = *address;
}

void outsiders_forget(struct ledger *outsiders, const union endpoint *address)
{
    struct ledger_entry *entry = ledger_find(outsiders, key_of(address));

    if (entry)
        ledger_remove(outsiders, entry);
}
