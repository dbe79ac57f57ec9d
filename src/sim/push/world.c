#include "sim/push/world.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "sim/distribution.h"

#include <math.h>

/* The long-run shares have settled when a round moves less probability than this. */
static const double SETTLED = 1e-9;
enum { MOST_ROUNDS = 500 };

struct page {
    struct broadcast_link *links;
    struct choice *next; /* among the links */
};

struct push_world {
    struct push_config config;
    struct random random;
    struct broadcast_model model;
    struct broadcast_item *items;
    struct page *pages;
    uint32_t *programme;
    struct choice *first;                 /* the item that starts a process */
    const struct broadcast_item *reading; /* NULL before the first request */
};

static uint32_t group_of(const struct push_config *config, uint32_t item)
{
    return (uint32_t)((uint64_t)item * config->groups / config->items);
}

static void shuffle_programme(struct push_world *world)
{
    uint32_t count = world->config.items;

    for (uint32_t slot = 0; slot < count; slot++) {
        uint64_t other = random_below(&world->random, slot + 1);

        world->programme[slot] = world->programme[other];
        world->programme[other] = slot;
    }
    for (uint32_t slot = 0; slot < count; slot++)
        world->items[world->programme[slot]] =
            (struct broadcast_item){.size = 1, .phase = slot, .period = count};
}

/* Draws links within the item's group or out of it, which share `total` equally. There is at
 * least one if there can be, so that the total holds for every item. Returns how many. */
static size_t draw_links(struct push_world *world, uint32_t from, bool inner, double total,
                         struct broadcast_link *links)
{
    const struct push_config *config = &world->config;
    double density = inner ? config->inner_links : config->outer_links;
    size_t count = 0, candidates = 0;
    uint32_t spare = 0;

    for (uint32_t to = 0; to < config->items && total > 0; to++) {
        if (to == from || (group_of(config, to) == group_of(config, from)) != inner)
            continue;
        if (random_below(&world->random, ++candidates) == 0)
            spare = to;
        if (random_unit(&world->random) < density)
            links[count++].item = to;
    }
    if (count == 0 && candidates > 0)
        links[count++].item = spare;
    for (size_t i = 0; i < count; i++) {
        links[i].probability = total / (double)count;
        links[i].think =
            config->think + config->think_range * (2 * random_unit(&world->random) - 1);
        links[i].spread = config->think_spread;
    }
    return count;
}

static int most_probable_first(const void *first, const void *second)
{
    const struct broadcast_link *a = first, *b = second;

    if (a->probability != b->probability)
        return a->probability > b->probability ? -1 : 1;
    return (a->item > b->item) - (a->item < b->item);
}

static void link_page(struct push_world *world, uint32_t item)
{
    const struct push_config *config = &world->config;
    struct broadcast_link *links = memory_zeroed(config->items, sizeof(*links));
    double *weights = memory_zeroed(config->items, sizeof(*weights));
    double stay = config->groups > 1 ? config->stay : 1;
    size_t count = draw_links(world, item, true, stay, links);

    count += draw_links(world, item, false, 1 - stay, links + count);
    links = memory_resize(links, count, sizeof(*links));
    qsort(links, count, sizeof(*links), most_probable_first);
    for (size_t i = 0; i < count; i++) {
        weights[i] = links[i].probability;
        links[i].probability *= 1 - config->end;
    }
    world->pages[item] = (struct page){links, choice_create(weights, count)};
    world->items[item].links = links;
    world->items[item].link_count = count;
    free(weights);
}

static void weigh_first_items(struct push_world *world)
{
    uint32_t count = world->config.items;
    double *weights = memory_zeroed(count, sizeof(*weights));

    for (uint32_t item = 0; item < count; item++)
        weights[item] = group_of(&world->config, item) == 0 ? world->config.favour : 1;
    world->first = choice_create(weights, count);
    for (uint32_t item = 0; item < count; item++)
        world->items[item].probability = choice_probability(world->first, item);
    free(weights);
}

/* Moves the probabilities to the chain's stationary distribution. A round goes half of the way,
 * so that a periodic chain settles too. */
static void settle_probabilities(struct push_world *world)
{
    uint32_t count = world->config.items;
    double *next = memory_zeroed(count, sizeof(*next)), moved = 1;

    for (unsigned round = 0; round < MOST_ROUNDS && moved > SETTLED; round++) {
        for (uint32_t item = 0; item < count; item++)
            next[item] = world->config.end * choice_probability(world->first, item);
        for (const struct broadcast_item *from = world->items; from < world->items + count; from++)
            for (size_t i = 0; i < from->link_count; i++)
                next[from->links[i].item] += from->probability * from->links[i].probability;
        moved = 0;
        for (uint32_t item = 0; item < count; item++) {
            double change = (next[item] - world->items[item].probability) / 2;

            world->items[item].probability += change;
            moved += fabs(change);
        }
    }
    free(next);
}

struct push_world *push_world_create(const struct push_config *config)
{
    struct push_world *world = memory_new(struct push_world);

    world->config = *config;
    world->random.state = config->seed;
    world->items = memory_zeroed(config->items, sizeof(*world->items));
    world->pages = memory_zeroed(config->items, sizeof(*world->pages));
    world->programme = memory_zeroed(config->items, sizeof(*world->programme));
    world->model = (struct broadcast_model){
        .items = world->items,
        .count = config->items,
        .mean_think = (1 - config->end) * config->think + config->end / config->start,
    };
    shuffle_programme(world);
    for (uint32_t item = 0; item < config->items; item++)
        link_page(world, item);
    weigh_first_items(world);
    if (config->long_run)
        settle_probabilities(world);
    return world;
}

void push_world_destroy(struct push_world *world)
{
    for (uint32_t item = 0; item < world->config.items; item++) {
        free(world->pages[item].links);
        choice_destroy(world->pages[item].next);
    }
    choice_destroy(world->first);
    free(world->items);
    free(world->pages);
    free(world->programme);
    free(world);
}

const struct broadcast_model *push_world_model(const struct push_world *world)
{
    return &world->model;
}

uint32_t push_world_on_air(const struct push_world *world, uint64_t slot)
{
    return world->programme[slot % world->config.items];
}

/* The number of idle slots is geometric, and the request comes at any time in the next. */
static struct push_request start_process(struct push_world *world, double served)
{
    double draw = log1p(-random_unit(&world->random));
    double idle = world->config.start < 1 ? floor(draw / log1p(-world->config.start)) : 0;
    double time = served + idle + random_unit(&world->random);

    return (struct push_request){(uint32_t)choice_draw(world->first, &world->random), time};
}

static struct push_request follow_link(struct push_world *world, double served)
{
    const struct page *page = &world->pages[world->reading - world->items];
    const struct broadcast_link *link = &page->links[choice_draw(page->next, &world->random)];
    double offset = random_unit(&world->random); /* the difference of two is triangular */

    offset -= random_unit(&world->random);
    return (struct push_request){link->item, served + link->think + link->spread * offset};
}

struct push_request push_world_request(struct push_world *world, double served)
{
    bool idle = !world->reading || random_unit(&world->random) < world->config.end;
    struct push_request request = idle ? start_process(world, served) : follow_link(world, served);

    world->reading = &world->items[request.item];
    return request;
}
