/* How an attempt gets its connection: names, sockets, the protocol and the system's authorities.
 * Private to src/origin. */
#pragma once

#include "origin/attempt.h"

/* Sets the transfer's options. It then keeps the attempt's `connection`, `asked` and `reused`. */
void connecting_set_up(struct attempt *attempt, bool as_rival);

/* After a failure: whether the next attempt would know more authorities than this one. */
bool connecting_widens_trust(struct request *request, CURLcode code);
