/* What a peer learns about one item from the queries that reach it (Maeda, Uchida, Hara and Nishio,
 * section 4.1).
 *
 * 1. A query is counted once, under the highest outcome reported for it, whatever the order and the
 *    number of the reports.
 * 2. A query first counted before a restart is never counted after it.
 *
 * The caller owns both structs, and neither holds a pointer. The functions are inline because a
 * simulation counts
 * in its innermost loop. */
#pragma once

#include <stdint.h>

/* In rising order of precedence. */
enum coop_outcome {
    COOP_UNHEARD,
    COOP_FAILED,    /* F: it reached this peer, and no reply has come back this way */
    COOP_SUCCEEDED, /* S: this peer answered it, or relayed an answer */
    COOP_CONNECTED, /* C: the download came from this peer, or from one whose answer it relayed */
};

/* A zeroed struct has counted nothing. */
struct coop_counts {
    uint32_t queries[COOP_CONNECTED]; /* by outcome, from COOP_FAILED; they stop at the maximum */
    uint32_t restarts;
};

/* How one peer has counted one query. Zero it when the query is first heard, and keep it for as
 * long as duplicates are suppressed. */
struct coop_query {
    enum coop_outcome counted;
    uint32_t restarts;
};

/* `outcome` is not COOP_UNHEARD. */
static inline uint32_t coop_counted(const struct coop_counts *counts, enum coop_outcome outcome)
{
    return counts->queries[outcome - COOP_FAILED];
}

/* Reports what became of `query`, which asks for the item that `counts` belongs to. */
static inline void coop_count(struct coop_counts *counts, struct coop_query *query,
                              enum coop_outcome outcome)
{
    if (outcome <= query->counted)
        return;
    if (query->counted != COOP_UNHEARD) {
        if (query->restarts != counts->restarts)
            return;
        /* The count is 0 if the caller dropped the item's entry and made a new one. */
        if (coop_counted(counts, query->counted) > 0)
            counts->queries[query->counted - COOP_FAILED]--;
    }
    if (coop_counted(counts, outcome) < UINT32_MAX)
        counts->queries[outcome - COOP_FAILED]++;
    *query = (struct coop_query){outcome, counts->restarts};
}

/* Counts, all at once, unreported queries that are over and brought no reply this way. */
static inline void coop_count_failures(struct coop_counts *counts, uint32_t queries)
{
    uint32_t room = UINT32_MAX - coop_counted(counts, COOP_FAILED);

    counts->queries[0] += queries < room ? queries : room;
}

static inline void coop_counts_restart(struct coop_counts *counts)
{
    *counts = (struct coop_counts){.restarts = counts->restarts + 1};
}
