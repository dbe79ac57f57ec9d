/* Branch and bound over the size tree. A branch is passed over when either of two lower bounds
 * shows that nothing in it can reach the shortlist.
 *
 * The corner bound is the score of its oldest recency with its smallest size. Alone it is not
 * enough: eviction wears the Pareto frontier down until it follows a line of equal score, and
 * thousands of corners then reach across that line.
 *
 * The drift bound is the lowest score found there last time, less the most that it can have
 * fallen since. Ranks move by one per operation at most, so a branch that was d above the victims
 * stays shut for about d operations. Its memo holds because, while nothing in a branch changes:
 *
 * 1. Its lowest score belongs to an item no newer than its first evictable one.
 * 2. None of those loses more recency rank than that first one does.
 * 3. Every size rank moves with the branch's smallest rank or with the count preceding it. */
#include "policies/rank_search.h"

#include "base/numbers.h"

#include <math.h>

/* How far above the expected score a pass looks at first, and how fast that widens. */
enum { FIRST_MARGIN = 4, MARGIN_GROWTH = 4 };

struct search {
    const struct timeline *timeline;
    const struct norm *norm;
    struct shortlist *list;
    int32_t first_rank;
};

/* Where a branch starts in the order of size. */
struct place {
    int32_t smallest;  /* the rank of its first item */
    int32_t preceding; /* the rank that item would have if no earlier one shared its size */
};

static const struct score unreachable = {.value = INFINITY};

static int32_t time_rank(const struct search *search, uint32_t group)
{
    return search->first_rank + (int32_t)timeline_rank(search->timeline, group);
}

static double drift_bound(const struct search *search, const struct size_branch *branch,
                          struct place place)
{
    const struct size_memo *memo = &branch->memo;
    double time_shift = time_rank(search, branch->summary.first_group) - memo->newest;
    double size_shift = MIN(place.smallest - memo->smallest, place.preceding - memo->preceding);
    double change = MIN(MIN(time_shift, size_shift), 0);

    /* A convex score lies above its tangents. That lets a gain in one rank offset a loss in the
     * other, as when a long frontier slides along itself. */
    if (search->norm->has_slopes) {
        double tangent =
            memo->time_slope * time_shift + memo->size_slopes[size_shift < 0] * size_shift;

        change = MAX(change, tangent);
    }

    double magnitude = fabs(memo->lowest) + fabs(time_shift) + fabs(size_shift) + 1;

    return memo->lowest + change - magnitude * search->norm->rounding;
}

static struct score lower_bound(const struct search *search, const struct size_branch *branch,
                                struct place place)
{
    struct stamp oldest = branch->summary.oldest;
    struct score drift = {.value = -INFINITY, .slot = oldest.slot};

    if (oldest.slot == SIZE_TREE_NO_SLOT)
        return unreachable;
    if (branch->has_memo) {
        drift.value = drift_bound(search, branch, place);
        if (!score_is_lower(&drift, &search->list->limit))
            return drift;
    }

    struct score corner =
        norm_score(search->norm, time_rank(search, oldest.group), place.smallest, oldest.slot);

    return score_is_lower(&corner, &drift) ? drift : corner;
}

static void remember(const struct search *search, struct size_branch *branch, struct place place,
                     double lowest)
{
    const struct size_summary *summary = &branch->summary;
    struct size_memo *memo = &branch->memo;

    branch->has_memo = true;
    memo->lowest = lowest;
    memo->newest = time_rank(search, summary->first_group);
    memo->smallest = place.smallest;
    memo->preceding = place.preceding;
    if (search->norm->has_slopes) {
        struct slopes new_small = norm_slopes(search->norm, memo->newest, place.smallest);
        struct slopes old_large =
            norm_slopes(search->norm, time_rank(search, summary->oldest.group),
                        place.preceding + (int32_t)summary->count - 1);

        memo->time_slope = new_small.time;
        memo->size_slopes[0] = new_small.size;
        memo->size_slopes[1] = old_large.size;
    }
}

/* Returns the leaf's lowest score. */
static double visit_leaf(const struct search *search, struct size_node *leaf, struct place place)
{
    const struct size_item *items = size_node_items(leaf);
    int32_t size_rank = place.smallest;
    uint32_t oldest_refused = SIZE_TREE_NO_SLOT; /* what is newer and no smaller fares no better */
    double lowest = INFINITY;

    for (uint32_t i = 0; i < leaf->length; i++) {
        const struct size_item *item = &items[i];

        if (i > 0 && item->size != items[i - 1].size)
            size_rank = place.preceding + (int32_t)i;
        if (item->stamp.slot > oldest_refused || !item->evictable)
            continue;

        struct score score = norm_score(search->norm, time_rank(search, item->stamp.group),
                                        size_rank, item->stamp.slot);

        lowest = MIN(lowest, score.value);
        if (score_is_lower(&score, &search->list->limit))
            shortlist_add(search->list, &(struct candidate){score, item->size, item->handle});
        else
            oldest_refused = item->stamp.slot;
    }
    return lowest;
}

/* The place of the branch that follows `before`, which is at `place`. */
static struct place next_place(const struct size_summary *before, struct place place,
                               uint64_t next_size)
{
    int32_t end = place.preceding + (int32_t)before->count;

    if (next_size != before->last_size)
        return (struct place){end, end};
    if (next_size != before->first_size)
        return (struct place){end - (int32_t)before->last_count, end};
    return (struct place){place.smallest, end};
}

struct opening {
    struct score bound;
    struct size_branch *branch;
    struct place place;
};

static void insert_opening(struct opening *openings, uint32_t count, struct opening opening)
{
    for (; count && score_is_lower(&opening.bound, &openings[count - 1].bound); count--)
        openings[count] = openings[count - 1];
    openings[count] = opening;
}

static double visit(const struct search *search, struct size_branch *branch, struct place place);

/* Opens the most promising branches first, so that the limit falls early. */
static double visit_branches(const struct search *search, struct size_node *node,
                             struct place place)
{
    struct size_branch *branches = size_node_branches(node);
    struct opening openings[SIZE_TREE_BRANCHES];
    uint32_t count = 0;
    double lowest = INFINITY;

    for (uint32_t i = 0; i < node->length; i++) {
        if (i > 0)
            place = next_place(&branches[i - 1].summary, place, branches[i].summary.first_size);

        struct score bound = lower_bound(search, &branches[i], place);

        if (score_is_lower(&bound, &search->list->limit))
            insert_opening(openings, count++, (struct opening){bound, &branches[i], place});
        else
            lowest = MIN(lowest, bound.value);
    }
    for (uint32_t i = 0; i < count; i++) {
        double value = openings[i].bound.value;

        if (score_is_lower(&openings[i].bound, &search->list->limit))
            value = visit(search, openings[i].branch, openings[i].place);
        lowest = MIN(lowest, value);
    }
    return lowest;
}

/* Offers the shortlist what is below its limit. Returns a lower bound on the branch's scores. */
static double visit(const struct search *search, struct size_branch *branch, struct place place)
{
    double lowest = branch->node->is_leaf ? visit_leaf(search, branch->node, place)
                                          : visit_branches(search, branch->node, place);

    remember(search, branch, place, lowest);
    return lowest;
}

void rank_search(struct size_tree *tree, const struct timeline *timeline, const struct norm *norm,
                 uint64_t bytes, struct shortlist *list)
{
    const struct search search = {timeline, norm, list, norm_first_rank(norm, timeline->held)};
    const struct place start = {search.first_rank, search.first_rank};

    /* Starting from no limit would search the first branches far too deeply. A round usually ends
     * near where the last one did, so try that, and widen until there are bytes enough. */
    double expected = list->limit.value;
    double margin = FIRST_MARGIN;

    size_tree_summarise(tree);
    do {
        shortlist_start(list, bytes, expected + margin);

        double lowest = visit(&search, &tree->root, start);

        expected = MAX(expected, lowest);
        margin *= MARGIN_GROWTH;
    } while (list->bytes < bytes);
    shortlist_sort(list);
}
