#include "mobile/peer/transfer/crowds.h"

#include "base/random.h"

enum { MOST_READERS = 4096, NEAR_BLOCKS = FRAME_SPAN };

static const double LIFE_SECONDS = 5;

struct other_reader {
    struct ledger_entry entry;
    uint64_t first; /* of its last query */
};

void crowds_init(struct crowds *crowds)
{
    ledger_init(&crowds->readers, (struct peer_limit){MOST_READERS, LIFE_SECONDS},
                sizeof(struct other_reader));
    ledger_init(&crowds->laggards, (struct peer_limit){TOPOLOGY_MAX_HOSTS, LIFE_SECONDS},
                sizeof(struct ledger_entry));
}

void crowds_clear(struct crowds *crowds)
{
    ledger_clear(&crowds->readers);
    ledger_clear(&crowds->laggards);
}

void crowds_expire(struct crowds *crowds, double now)
{
    ledger_expire(&crowds->readers, now);
    ledger_expire(&crowds->laggards, now);
}

static uint64_t reader_key(uint64_t host, uint64_t key)
{
    return random_mix(host) + key;
}

void crowds_note_query(struct crowds *crowds, uint64_t host, uint64_t key, const struct wish *wish,
                       double now)
{
    if (!wish->count || wish->share)
        return;
    struct other_reader *reader = ledger_touch(&crowds->readers, reader_key(host, key), now);

    reader->first = wish->first;
}

void crowds_note_laggard(struct crowds *crowds, uint64_t host, double now)
{
    ledger_touch(&crowds->laggards, host, now);
}

bool crowds_include(const struct crowds *crowds, uint64_t host, uint64_t key)
{
    return ledger_find(&crowds->readers, reader_key(host, key));
}

struct crowd crowds_find(const struct crowds *crowds, const struct topology *topology, uint64_t key,
                         uint64_t block)
{
    uint64_t self = topology->nearest[0]->advert.host;
    struct crowd crowd = {.size = 1};

    for (size_t i = 1; i < topology->count; i++) {
        uint64_t host = topology->nearest[i]->advert.host;
        const struct other_reader *reader = ledger_find(&crowds->readers, reader_key(host, key));

        crowd.size += reader != NULL;
        crowd.place += reader && host < self;
        if (!reader || topology->nearest[i]->hops > 1 || host > self || host < crowd.parent ||
            ledger_find(&crowds->laggards, host) || reader->first > block + NEAR_BLOCKS ||
            block > reader->first + NEAR_BLOCKS)
            continue;
        crowd.parent = host;
        crowd.parent_is_due = reader->first <= block;
    }
    return crowd;
}
