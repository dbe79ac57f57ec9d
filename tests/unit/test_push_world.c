#include "sim/push/world.h"
#include "tests/unit/runner.h"

enum { ITEMS = 50, GROUP = 10, REQUESTS = 200000 };

static const struct push_config SMALL = {
    .items = ITEMS,
    .groups = ITEMS / GROUP,
    .inner_links = 0.1,
    .outer_links = 0.4,
    .stay = 0.8,
    .favour = 16,
    .start = 0.01,
    .end = 0.1,
    .think = 150,
    .think_range = 10,
    .think_spread = 30,
    .seed = 1,
};

START_TEST(every_item_has_its_slot_its_weight_and_links_that_favour_its_group)
{
    struct push_world *world = push_world_create(&SMALL);

    for (uint32_t from = 0; from < ITEMS; from++) {
        const struct broadcast_item *item = &push_world_model(world)->items[from];
        double inner = 0, outer = 0;

        ck_assert_uint_eq(push_world_on_air(world, (uint64_t)(item->phase + item->period)), from);
        ck_assert_double_eq_tol(item->probability, from < GROUP ? 0.08 : 0.005, 1e-12);
        for (size_t i = 0; i < item->link_count; i++) {
            const struct broadcast_link *link = &item->links[i];

            ck_assert(i == 0 || link->probability <= item->links[i - 1].probability);
            *(link->item / GROUP == from / GROUP ? &inner : &outer) += link->probability;
        }
        ck_assert_double_eq_tol(inner, 0.9 * 0.8, 1e-12);
        ck_assert_double_eq_tol(outer, 0.9 * 0.2, 1e-12);
    }
    push_world_destroy(world);
}
END_TEST

START_TEST(the_reader_behaves_as_the_long_run_model_says)
{
    struct push_config config = SMALL;
    double shares[ITEMS] = {0}, now = 0;

    config.long_run = true;
    struct push_world *world = push_world_create(&config);
    const struct broadcast_model *model = push_world_model(world);

    for (unsigned i = 0; i < REQUESTS; i++) {
        struct push_request request = push_world_request(world, now);

        shares[request.item] += 1.0 / REQUESTS;
        now = request.time;
    }
    for (size_t item = 0; item < ITEMS; item++)
        ck_assert_double_eq_tol(shares[item], model->items[item].probability, 0.003);
    ck_assert_double_eq_tol(now / REQUESTS, model->mean_think, 2);
    push_world_destroy(world);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        every_item_has_its_slot_its_weight_and_links_that_favour_its_group,
        the_reader_behaves_as_the_long_run_model_says,
        NULL,
    };

    return runner_suite("push world", tests);
}
