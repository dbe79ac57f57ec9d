/* Opens and reads, with one server. */
#include "engine/fetch/object_ref.h"
#include "engine/fetch/open_object.h"
#include "tests/unit/engine_rig.h"

#include <unistd.h>

START_TEST(a_cold_open_waits_for_its_first_bytes_which_fix_the_version)
{
    struct rig *rig = rig_start("S");
    struct access *access = access_look_up(rig, 0);

    rig->server->mood = FAKE_HOLDS;
    ck_assert_int_eq(access_open(access), -EINPROGRESS);
    ck_assert_int_eq(access->opening.phase, OPEN_FETCHING);
    const struct upstream_request *request = fake_source_held(rig->server);

    ck_assert(request->kind == UPSTREAM_FETCH && request->hurried && !request->bound);
    ck_assert_uint_eq(request->end, 128 * KIB);
    fake_source_answer(rig->server);
    ck_assert_int_eq(access->result, 0);
    ck_assert(access->opening.phase == OPEN_ENDED && access->opening.cold);
    ck_assert(access_begin_read(access, 1));
    ck_assert_uint_eq(access_edition(access), 1);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(a_cached_file_costs_no_request_within_the_ttl_and_one_check_after_it)
{
    struct rig *rig = rig_start("S");

    rig_list_no_times(rig);
    rig_read_file(rig, 0);
    rig_advance(rig, RIG_TTL - 2);
    rig_take_journal(rig);
    ck_assert_uint_eq(rig_read_file(rig, 0), 1);
    ck_assert_str_eq(rig_take_journal(rig), "");

    rig_advance(rig, 3);
    struct access *access = access_look_up(rig, 0);
    unsigned fetches = rig->server->taken[UPSTREAM_FETCH];

    rig->server->mood = FAKE_HOLDS;
    ck_assert_int_eq(access_open(access), -EINPROGRESS);
    ck_assert_int_eq(access->opening.phase, OPEN_CHECKING);
    fake_source_answer(rig->server);
    ck_assert_int_eq(access->result, 0);
    ck_assert_uint_eq(rig_read_file(rig, 0), 1);
    ck_assert_uint_eq(rig->server->taken[UPSTREAM_DESCRIBE], 1);
    ck_assert_uint_eq(rig->server->taken[UPSTREAM_FETCH], fetches);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(an_open_of_a_changed_file_is_sent_to_a_new_node_with_the_same_number)
{
    struct rig *rig = rig_start("S");
    struct access *first = access_expired_file(rig);

    rig->folder.files[0] = (struct fake_file){3 * BLOCK_BYTES, 2};
    ck_assert_int_eq(access_open(first), -ESTALE);
    struct access *retry = access_look_up(rig, 0);

    ck_assert(retry->node != first->node && retry->node->number == first->node->number);
    ck_assert_int_eq(retry->node->attributes.size, 3 * BLOCK_BYTES);
    ck_assert_int_eq(access_open(retry), 0);
    ck_assert_int_eq(retry->opening.kind, OPEN_RETRY);
    ck_assert_int_eq(access_read(retry, 2), 0);
    ck_assert_uint_eq(access_edition(retry), 2);
    access_end(retry);
    access_end(first);
    rig_stop(rig);
}
END_TEST

START_TEST(a_file_that_has_gone_since_the_listing_is_absent_at_the_retry)
{
    struct rig *rig = rig_start("S");

    rig->folder.files[0].edition = 0;
    struct access *access = access_open_file(rig, 0);

    ck_assert_int_eq(access->result, -ENOENT);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(an_open_that_is_given_up_takes_its_request_with_it)
{
    struct rig *rig = rig_start("S");

    rig->server->mood = FAKE_HOLDS;
    struct access *access = access_open_file(rig, 0);

    ck_assert_ptr_nonnull(fake_source_held(rig->server));
    access_end(access);
    ck_assert_ptr_null(fake_source_held(rig->server));
    ck_assert_uint_eq(rig->layers->cache->objects.count, 0);
    rig_stop(rig);
}
END_TEST

/* Opens files in order over a link with a round trip, until the opening of file 4 is guessed. */
static struct rig *rig_with_a_guess(void)
{
    struct rig *rig = rig_start("S");

    rig->server->mood = FAKE_HOLDS;
    for (unsigned file = 0; file < 3; file++) {
        struct access *access = access_open_file(rig, file);

        rig_advance(rig, 0.05);
        fake_source_answer(rig->server);
        access_end(access);
    }
    ck_assert(cache_find(rig->layers->cache, names_key(rig->layers->core, FAKE_URL "4"))->guessed);
    rig->server->mood = FAKE_ANSWERS;
    return rig;
}

START_TEST(a_fresh_guess_spares_an_open_its_request)
{
    struct rig *rig = rig_with_a_guess();

    rig_advance(rig, 1.9);
    struct access *access = access_open_file(rig, 4);

    ck_assert(access->result == 0 && !access->opening.cold && !access->opening.checked);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(an_old_guess_at_a_files_opening_does_not_tie_an_open_to_that_version)
{
    struct rig *rig = rig_with_a_guess();

    rig->folder.files[4].edition = 2;
    rig_advance(rig, 2.1);
    ck_assert_uint_eq(rig_read_file(rig, 4), 2);
    rig_stop(rig);
}
END_TEST

START_TEST(reads_that_miss_the_same_block_share_one_request)
{
    struct rig *rig = rig_start("S");
    struct access *one = access_open_file(rig, 0), *other = access_open_file(rig, 0);

    rig->server->mood = FAKE_HOLDS;
    rig_take_journal(rig);
    ck_assert_int_eq(access_read(one, 15), -EINPROGRESS);
    ck_assert_int_eq(access_read(other, 15), -EINPROGRESS);
    ck_assert_str_eq(rig_take_journal(rig), "a");
    fake_source_answer(rig->server);
    ck_assert(one->result == 0 && access_edition(one) == 1);
    ck_assert(other->result == 0 && access_edition(other) == 1);
    access_end(one);
    access_end(other);
    rig_stop(rig);
}
END_TEST

START_TEST(a_handle_keeps_what_is_cached_of_its_version_and_gets_nothing_of_the_next)
{
    struct rig *rig = rig_start("S");
    struct access *access = access_open_file(rig, 0);

    rig->folder.files[0].edition = 2;
    ck_assert_int_eq(access_read(access, 15), -ESTALE);
    ck_assert_int_eq(access_read(access, 0), 0);
    ck_assert_uint_eq(access_edition(access), 1);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(a_block_that_reaches_the_disk_after_a_miss_is_read_off_the_loop)
{
    struct rig *rig = rig_start("S");
    struct access *late = access_open_file(rig, 0);

    ck_assert(!access_begin_read(late, 15));
    rig_read_file(rig, 0);
    rig_take_journal(rig);
    ck_assert_int_eq(access_finish_read(late), 0);
    ck_assert_uint_eq(access_edition(late), 1);
    ck_assert_str_eq(rig_take_journal(rig), "");
    ck_assert_uint_eq(rig_reads_on_the_loop(), 0);
    access_end(late);
    rig_stop(rig);
}
END_TEST

START_TEST(a_damaged_block_is_found_off_the_loop_and_fetched_again)
{
    struct rig *rig = rig_start("S");

    rig_read_file(rig, 0);
    struct access *access = access_open_file(rig, 0);
    int file = blockfile_descriptor(access->opening.handle->consumer.opened->blocks);

    ck_assert_int_eq(pwrite(file, "damage", 6, 5 * BLOCK_BYTES), 6);
    rig_take_journal(rig);
    ck_assert_int_eq(access_read(access, 5), 0);
    ck_assert_uint_eq(access_edition(access), 1);
    ck_assert_str_eq(rig_take_journal(rig), "a");
    ck_assert_uint_eq(rig_reads_on_the_loop(), 0);
    access_end(access);
    rig_stop(rig);
}
END_TEST

static void do_nothing(struct deferred *deferred)
{
    (void)deferred;
}

START_TEST(a_source_reads_the_cache_off_the_loop_and_may_let_go_meanwhile)
{
    struct rig *rig = rig_start("S");
    struct deferred wake;
    const char *bytes = NULL;

    rig_read_file(rig, 0);
    deferred_init(&wake, &rig->layers->core->loop, do_nothing);
    struct object_ref *ref = object_ref_to_read(rig->layers->fetcher, FAKE_URL "0", &wake);

    ck_assert_int_eq(object_ref_read(ref, 3, &bytes), -EINPROGRESS);
    rig_settle(rig);
    ck_assert_int_eq(object_ref_read(ref, 3, &bytes), -EAGAIN);
    rig_settle(rig);
    ck_assert_int_eq(object_ref_read(ref, 3, &bytes), 0);
    for (uint64_t i = 0; i < BLOCK_BYTES; i += 1000)
        ck_assert_int_eq(bytes[i], fake_byte(0, 1, 3 * BLOCK_BYTES + i));

    ck_assert_int_eq(object_ref_read(ref, 4, &bytes), -EAGAIN);
    object_ref_release(ref);
    uv_close((uv_handle_t *)&wake.idle, NULL);
    ck_assert_uint_eq(rig_reads_on_the_loop(), 0);
    rig_stop(rig);
}
END_TEST

START_TEST(a_smaller_size_is_reached_in_steps_and_only_then_confirmed)
{
    struct rig *rig = rig_start("S");
    const struct budget *budget = cache_budget(rig->layers->cache);
    json_t *reply = NULL;

    for (unsigned file = 0; file < FAKE_FILES; file++)
        rig_read_file(rig, file);
    rig_command(rig, "{\"command\": \"set\", \"options\": \"4000000\"}", &reply);
    ck_assert(!reply && budget_total(budget) > FAKE_FILES * RIG_FILE_BYTES);
    rig_settle(rig);
    ck_assert(reply && !json_object_get(reply, "error"));
    ck_assert_uint_le(budget_total(budget), 4000000);
    ck_assert_uint_ge(rig->layers->cache->objects.count, 2);
    json_decref(reply);
    rig_stop(rig);
}
END_TEST

START_TEST(a_block_that_arrives_during_a_trim_evicts_only_its_own_room)
{
    struct rig *rig = rig_start("S");
    json_t *replies[2] = {NULL};

    rig_command(rig, "{\"command\": \"set\", \"options\": \"10000000000\"}", &replies[0]);
    for (unsigned file = 1; file < FAKE_FILES; file++)
        rig_read_file(rig, file);
    rig->server->mood = FAKE_HOLDS;
    struct access *access = access_open_file(rig, 0);

    rig_command(rig, "{\"command\": \"set\", \"options\": \"4000000\"}", &replies[1]);
    fake_source_answer(rig->server);
    rig_settle(rig);
    ck_assert_uint_le(budget_total(cache_budget(rig->layers->cache)), 4000000);
    ck_assert_uint_ge(rig->layers->cache->objects.count, 3);
    json_decref(replies[0]);
    json_decref(replies[1]);
    access_end(access);
    rig_stop(rig);
}
END_TEST

START_TEST(a_pins_old_version_is_served_until_the_new_one_is_whole)
{
    struct rig *rig = rig_start("S");
    json_t *reply = NULL;

    rig_command(rig, "{\"command\": \"pin\", \"paths\": [\"0\"]}", &reply);
    rig_settle(rig);
    ck_assert_int_eq(json_integer_value(json_object_get(reply, "done_files")), 1);
    json_decref(reply);
    rig->folder.files[0].edition = 2;
    rig->server->mood = FAKE_HOLDS;
    rig_advance(rig, RIG_TTL + 1);
    /* The round of updates lists the folder and checks the file; its download then stalls. */
    while (fake_source_held(rig->server)->kind != UPSTREAM_FETCH) {
        fake_source_answer(rig->server);
        rig_settle(rig);
    }
    struct access *access = access_look_up(rig, 0);

    ck_assert_int_eq(access_open(access), -EINPROGRESS);
    ck_assert_int_eq(access->opening.phase, OPEN_CHOOSING);
    rig_advance(rig, 1.6);
    ck_assert_int_eq(access->result, 0);
    ck_assert(access_read(access, 15) == 0 && access_edition(access) == 1);
    access_end(access);

    rig->server->mood = FAKE_ANSWERS;
    fake_source_answer(rig->server);
    rig_advance(rig, 3);
    ck_assert_uint_eq(rig_read_file(rig, 0), 2);
    ck_assert_uint_eq(rig->layers->cache->fallbacks.count, 0);
    rig_stop(rig);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *tests[] = {
        a_cold_open_waits_for_its_first_bytes_which_fix_the_version,
        a_cached_file_costs_no_request_within_the_ttl_and_one_check_after_it,
        an_open_of_a_changed_file_is_sent_to_a_new_node_with_the_same_number,
        a_file_that_has_gone_since_the_listing_is_absent_at_the_retry,
        an_open_that_is_given_up_takes_its_request_with_it,
        a_fresh_guess_spares_an_open_its_request,
        an_old_guess_at_a_files_opening_does_not_tie_an_open_to_that_version,
        reads_that_miss_the_same_block_share_one_request,
        a_handle_keeps_what_is_cached_of_its_version_and_gets_nothing_of_the_next,
        a_block_that_reaches_the_disk_after_a_miss_is_read_off_the_loop,
        a_damaged_block_is_found_off_the_loop_and_fetched_again,
        a_source_reads_the_cache_off_the_loop_and_may_let_go_meanwhile,
        a_smaller_size_is_reached_in_steps_and_only_then_confirmed,
        a_block_that_arrives_during_a_trim_evicts_only_its_own_room,
        a_pins_old_version_is_served_until_the_new_one_is_whole,
        NULL,
    };

    return runner_suite("engine files", tests);
}
