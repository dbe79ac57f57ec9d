/* What a source may announce. It belongs to this layer because pins follow it. Loop thread only. */
#pragma once

#include "engine/pin/pinning.h"

/* The cached version is no longer current. Handles keep what is cached; a pin keeps all of it. */
void news_file_changed(struct pinning *pinning, uint64_t key);

/* Nothing learned until now counts as current. Every folder is listed and saved anew, and then the
 * pins are brought up to date. */
void news_tree_changed(struct pinning *pinning);
