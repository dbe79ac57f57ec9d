/* The addresses at which peers of another group have lately been heard, for `status`. Whether it is
 * their URL or their key that differs cannot be told, and anybody can pass for one. No I/O. */
#pragma once

#include "mobile/common/network.h"
#include "mobile/peer/protocol/ledger.h"

struct outsider {
    struct ledger_entry entry; /* touched when it was last heard */
    union endpoint address;
};

void outsiders_init(struct ledger *outsiders);
void outsiders_note(struct ledger *outsiders, const union endpoint *address, double now);

/* A member has turned up at the address. */
void outsiders_forget(struct ledger *outsiders, const union endpoint *address);
