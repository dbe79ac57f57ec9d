/* A set of peers: an array of words with a bit for each peer. */
#pragma once

#include "base/numbers.h"

#include <stdbool.h>
#include <stddef.h>

/* Sets are whole groups of this many words, which the compiler can keep in vector registers. */
enum { PEER_SET_GROUP = 8 };

static inline size_t peer_set_words(size_t peers)
{
    return round_up(divide_up(peers, 64), PEER_SET_GROUP);
}

static inline bool peer_set_has(const uint64_t *set, size_t peer)
{
    return set[peer / 64] >> (peer % 64) & 1;
}

static inline void peer_set_add(uint64_t *set, size_t peer)
{
    set[peer / 64] |= UINT64_C(1) << (peer % 64);
}

static inline void peer_set_remove(uint64_t *set, size_t peer)
{
    set[peer / 64] &= ~(UINT64_C(1) << (peer % 64));
}

/* The lowest peer among `bits`, which are some of the word with this index, and not 0. */
static inline uint32_t peer_set_lowest(size_t word, uint64_t bits)
{
    return (uint32_t)(word * 64) + (uint32_t)__builtin_ctzll(bits);
}
