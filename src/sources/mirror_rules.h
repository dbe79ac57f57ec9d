/* What a mirror's word is good for where no manifest vouches for it.
 *
 * It stands in while the mounted server is away, and may lag. So it can supply what the cache lacks
 * and show a newer version, but cannot take anything away. Loop thread only. */
#pragma once

#include "engine/tree/tree.h"
#include "engine/upstream/answer.h"

/* Returns false, having declined the request, if no answer to it could be taken. */
bool mirror_rules_admit(const struct tree *tree, struct upstream_request *request);

/* In place of answer_end(). */
void mirror_rules_end(struct upstream_request *request, int result,
                      const struct upstream_answer *answer, const char *reason);
