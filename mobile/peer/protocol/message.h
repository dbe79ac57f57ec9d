/* What peers say to one another. Hosts and items are 64-bit keys, and any value will do.
 *
 * No message holds a reading of a clock. An age is a length of time, measured by the sender up to
 * the moment of sending. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { PEER_MAX_HOPS = 255, PEER_STAMPS_PER_MESSAGE = 32 };

/* A Lamport timestamp. The author parts two hosts that count to the same number while out of
 * touch. Counters start at 1, so a zeroed version is older than any other. */
struct peer_version {
    uint64_t counter, author;
};

static inline bool peer_version_is_newer(struct peer_version a, struct peer_version b)
{
    return a.counter != b.counter ? a.counter > b.counter : a.author > b.author;
}

static inline bool peer_version_equals(struct peer_version a, struct peer_version b)
{
    return a.counter == b.counter && a.author == b.author;
}

/* A row of a timestamp table: the newest version known, and how long ago it was made. */
struct peer_stamp {
    uint64_t item;
    struct peer_version version;
    double age;
};

/* Something happened between `least` and `most` ago. `most` may be INFINITY. */
struct peer_age {
    double least, most;
};

enum peer_message_kind {
    PEER_QUERY,   /* flooded: who has the item? */
    PEER_REPLY,   /* back along the query's path, from each holder */
    PEER_AUDIT,   /* flooded: until when was this version current? */
    PEER_FINDING, /* back along the audit's path, from the owner */
    PEER_REPORT,  /* flooded: there is a new version */
    PEER_TABLE,   /* to a new neighbour, under CR: part of a timestamp table */
};

/* A question, or an answer that repeats the question's first three fields. */
struct peer_search {
    uint64_t asker, id, item;
    struct peer_version version; /* the holder's in a reply; otherwise the one being audited */
    union {
        unsigned ttl; /* question: the most hops that it may make */
        struct {
            uint64_t holder;
            bool original;
        };                     /* reply */
        struct peer_age ended; /* finding: when the version was replaced; 0 if it has not been */
    };
};

/* All of the sender's stamps for the items from `first` to `last`, in rising order of item. */
struct peer_table {
    uint64_t first, last;
    size_t count;
    const struct peer_stamp *stamps; /* lent for the call that carries the message */
};

struct peer_message {
    enum peer_message_kind kind;
    unsigned hops; /* links crossed, counting the one that it is on */
    union {
        struct peer_search search;
        struct peer_stamp report;
        struct peer_table table;
    };
};
