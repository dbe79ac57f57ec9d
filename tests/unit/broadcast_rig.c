#include "tests/unit/broadcast_rig.h"

#include <assert.h>
#include <string.h>

void rig_init(struct rig *rig)
{
    rig->model = (struct broadcast_model){rig->items, RIG_ITEMS, .mean_think = 10};
    for (size_t i = 0; i < RIG_ITEMS; i++)
        rig->items[i] = (struct broadcast_item){1, 10 * (double)i, 100, 0.1, rig->links[i], 0};
}

void rig_link(struct rig *rig, uint32_t from, struct broadcast_link link)
{
    assert(rig->items[from].link_count < RIG_LINKS);
    rig->links[from][rig->items[from].link_count++] = link;
}

void rig_draw_habits(struct rig *rig, struct random *random)
{
    for (uint32_t from = 0; from < RIG_ITEMS; from++) {
        uint64_t first = random_below(random, RIG_ITEMS);
        uint64_t count = random_below(random, RIG_LINKS + 1);

        rig->items[from].probability = random_unit(random) / RIG_ITEMS;
        rig->items[from].link_count = 0;
        for (uint32_t i = 0; i < count; i++) {
            struct broadcast_link link = {(uint32_t)(first + i) % RIG_ITEMS, 0.5 / (1 << i), 0, 0};

            link.think = 15 * (double)random_below(random, 4);
            link.spread = 10 * (double)random_below(random, 3);
            rig_link(rig, from, link);
        }
    }
}

struct broadcast *rig_cache(const struct rig *rig, const char *policy, uint64_t capacity)
{
    struct broadcast_config config = {.capacity = capacity, .seed = 1};

    while (strcmp(broadcast_policy_name(config.policy), policy) != 0)
        config.policy++;
    return broadcast_create(&config, &rig->model, 0);
}
