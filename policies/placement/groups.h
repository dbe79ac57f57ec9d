/* DCG's groups: hosts that stay in touch when any one of them leaves. */
#pragma once

#include "policies/placement/placement.h"

/* Sets each group[host], counting from 0, and returns the number of groups.
 *
 * A group is a biconnected component; a link on no cycle is one of two hosts. A host in several
 * joins the largest, and of equals the one that has lost the fewest hosts to other groups. */
size_t placement_groups(const struct placement_view *view, size_t *group);

/* Sets each sum[item] to the total of the frequencies in the group numbered `which`. */
void placement_group_frequencies(const struct placement_view *view, const size_t *group,
                                 size_t which, double *sum);
