/* The numbers of a sender's catalogues. They follow the clock, and the last is kept beside the key,
 * so that they rise across restarts even if the clock steps back. */
#pragma once

#include <stdint.h>

/* Above `last`, and above the one saved. It is on the disk when this returns, if it can be. */
uint64_t serial_next(const char *key_path, uint64_t last);
