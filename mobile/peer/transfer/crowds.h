/* Who else is reading a file, and where, as their queries show. No I/O; times are clock_seconds().
 */
#pragma once

#include "mobile/peer/protocol/ledger.h"
#include "mobile/peer/protocol/topology.h"

struct crowds {
    struct ledger readers;
    struct ledger
        laggards; /* hosts that were slow or waited for in vain, and are nobody's parent */
};

/* As seen from one block of a file. */
struct crowd {
    unsigned size;  /* this host included */
    unsigned place; /* how many of them have a lower number */
    uint64_t
        parent; /* of the neighbours that read near the block, the next lower in number; or 0 */
    bool parent_is_due; /* it has not got to the block yet */
};

void crowds_init(struct crowds *crowds);
void crowds_clear(struct crowds *crowds);
void crowds_expire(struct crowds *crowds, double now);
void crowds_note_query(struct crowds *crowds, uint64_t host, uint64_t key, const struct wish *wish,
                       double now);
void crowds_note_laggard(struct crowds *crowds, uint64_t host, double now);
bool crowds_include(const struct crowds *crowds, uint64_t host, uint64_t key);
struct crowd crowds_find(const struct crowds *crowds, const struct topology *topology, uint64_t key,
                         uint64_t block);
