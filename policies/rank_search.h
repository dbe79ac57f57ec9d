/* Finds the lowest p-norm scores exactly, while scoring few objects. */
#pragma once

#include "policies/norm.h"
#include "policies/shortlist.h"
#include "policies/size_tree.h"
#include "policies/timeline.h"

/* Leaves in `list`, sorted, the lowest-scoring evictable items that total at least `bytes`, which
 * is above 0 and can be met. No item changes, so all are ranked alike.
 *
 * The tree keeps memos that suit one `norm` only. The search is fastest when `list` is the one
 * from the previous round. */
void rank_search(struct size_tree *tree, const struct timeline *timeline, const struct norm *norm,
                 uint64_t bytes, struct shortlist *list);
