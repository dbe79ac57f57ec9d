#include "sim/coop/overlay.h"

#include "base/memory.h"

#include <math.h>

struct overlay *overlay_create(size_t peers)
{
    struct overlay *overlay = memory_new(struct overlay);

    overlay->count = peers;
    overlay->words = peer_set_words(peers);
    overlay->degrees = memory_zeroed(peers, sizeof *overlay->degrees);
    overlay->sets = memory_zeroed(peers * overlay->words, sizeof *overlay->sets);
    return overlay;
}

void overlay_destroy(struct overlay *overlay)
{
    free(overlay->degrees);
    free(overlay->sets);
    free(overlay);
}

void overlay_link(struct overlay *overlay, uint32_t a, uint32_t b)
{
    if (a == b || peer_set_has(overlay_neighbour_set(overlay, a), b))
        return;
    peer_set_add(overlay_neighbour_set(overlay, a), b);
    peer_set_add(overlay_neighbour_set(overlay, b), a);
    overlay->degrees[a]++;
    overlay->degrees[b]++;
}

static uint32_t take_end(uint32_t *ends, size_t *count, struct random *random)
{
    size_t index = random_below(random, *count);
    uint32_t peer = ends[index];

    ends[index] = ends[--*count];
    return peer;
}

struct overlay *overlay_power_law(size_t peers, double top_degree, double exponent,
                                  struct random *random)
{
    struct overlay *overlay = overlay_create(peers);
    uint32_t *ends = NULL;
    size_t count = 0, capacity = 0;

    for (uint32_t peer = 0; peer < peers; peer++) {
        size_t degree = (size_t)fmax(1, round(top_degree * pow(peer + 1, -exponent)));

        ends = memory_grow(ends, &capacity, count + degree, sizeof *ends);
        while (degree-- > 0)
            ends[count++] = peer;
    }
    while (count >= 2) {
        uint32_t first = take_end(ends, &count, random);

        overlay_link(overlay, first, take_end(ends, &count, random));
    }
    free(ends);
    return overlay;
}
