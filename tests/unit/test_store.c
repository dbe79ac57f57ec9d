#include "base/block.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/text.h"
#include "engine/tree/listing_codec.h"
#include "store/blockfile.h"
#include "store/budget.h"
#include "store/datafile.h"
#include "store/index.h"
#include "tests/unit/runner.h"

#include <errno.h>
#include <sqlite3.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

static const struct index_limits LIMITS = {32 * KIB, 64 * KIB};

/* A blockfile whose block 1, all 'x', is on disk. */
static struct blockfile *stored_block(void)
{
    static char bytes[BLOCK_BYTES];
    struct blockfile *blocks = blockfile_create(1, 3 * BLOCK_BYTES);
    uint64_t checksum = 0;

    memset(bytes, 'x', sizeof(bytes));
    blockfile_attach(blocks, memfd_create("blocks", 0));
    ck_assert_int_eq(datafile_write(blockfile_descriptor(blocks), bytes, BLOCK_BYTES, BLOCK_BYTES),
                     0);
    ck_assert_int_eq(blockfile_check(blocks, 1, bytes, &checksum), 0);
    blockfile_restore(blocks, 1, checksum);
    return blocks;
}

START_TEST(a_flipped_byte_anywhere_in_a_block_fails_a_read_of_any_part)
{
    struct blockfile *blocks = stored_block();
    struct block_source source;
    char byte = 0;

    ck_assert_int_eq(datafile_write(blockfile_descriptor(blocks), "y", 1, 2 * BLOCK_BYTES - 1), 0);
    ck_assert_int_eq(blockfile_read(blocks, 1, 0, 1, &byte, &source), -EBADMSG);
    ck_assert_int_eq(datafile_write(blockfile_descriptor(blocks), "x", 1, 2 * BLOCK_BYTES - 1), 0);
    ck_assert_int_eq(blockfile_read(blocks, 1, 0, 1, &byte, &source), 0);
    ck_assert_int_eq(byte, 'x');
    ck_assert_int_eq(blockfile_read(blocks, 0, 0, 1, &byte, &source), -ENOENT);
    blockfile_destroy(blocks);
}
END_TEST

START_TEST(a_kept_checksum_refuses_other_bytes_for_a_dropped_block)
{
    static const char zeros[BLOCK_BYTES];
    struct blockfile *blocks = stored_block();
    uint64_t checksum = 0;

    blockfile_drop(blocks, 1, true);
    ck_assert_int_eq(blockfile_place(blocks, 1), BLOCK_ABSENT);
    ck_assert_int_eq(blockfile_check(blocks, 1, zeros, &checksum), -ESTALE);
    blockfile_drop(blocks, 1, false);
    ck_assert_int_eq(blockfile_check(blocks, 1, zeros, &checksum), 0);
    blockfile_destroy(blocks);
}
END_TEST

struct rig {
    char folder[32];
    char *path;
    struct index *index;
};

static void set_up(struct rig *rig)
{
    *rig = (struct rig){.folder = "/tmp/larderfs-XXXXXX"};
    ck_assert_ptr_nonnull(mkdtemp(rig->folder));
    rig->path = text_format("%s/index.db", rig->folder);
    ck_assert_int_eq(index_open(rig->path, &LIMITS, false, &rig->index, NULL), 0);
}

static void tear_down(struct rig *rig)
{
    index_close(rig->index);
    ck_assert_int_eq(unlink(rig->path), 0);
    ck_assert_int_eq(rmdir(rig->folder), 0);
    free(rig->path);
}

static uint64_t bytes_on_disk(const struct rig *rig)
{
    char *log = text_format("%s-wal", rig->path);
    struct stat database_file = {0}, log_file = {0};

    stat(rig->path, &database_file);
    stat(log, &log_file);
    free(log);
    return (uint64_t)(database_file.st_size + log_file.st_size);
}

START_TEST(the_index_stays_within_its_allowance_and_refuses_the_rest)
{
    const uint64_t cap = 128 * KIB;
    struct random random = {3};
    uint64_t most = 0;
    unsigned refused = 0;
    struct rig rig;

    set_up(&rig);
    index_set_cap(rig.index, cap);
    for (int step = 0; step < 20000; step++) {
        uint64_t id = random_below(&random, 100), block = random_below(&random, 1000),
                 checksum = random_next(&random);

        refused += index_put_blocks(rig.index, id, block, &checksum, 1, 1) == -ENOSPC;
        if (random_below(&random, 300) == 0) {
            index_commit(rig.index);
            most = MAX(most, bytes_on_disk(&rig));
        }
    }
    ck_assert_uint_gt(refused, 0);
    ck_assert_uint_gt(most, cap);
    ck_assert_uint_le(most, index_allowance(&LIMITS, cap));
    tear_down(&rig);
}
END_TEST

START_TEST(the_oldest_listing_that_holds_nothing_cached_makes_room)
{
    static char bytes[20 * KIB];
    static const char *const urls[] = {"a", "b", "c", "a", "d"};
    struct buffer body = {bytes, sizeof(bytes), 0}, found;
    enum listing_rank rank = LISTING_PLAIN;
    struct rig rig;

    set_up(&rig);
    for (size_t i = 0; i < COUNT_OF(urls); i++)
        ck_assert_int_eq(index_put_listing(rig.index, urls[i], &body,
                                           i == 1 ? LISTING_HOLDS_CACHED : LISTING_PLAIN),
                         0);
    for (size_t i = 0; i < COUNT_OF(urls); i++) {
        ck_assert_int_eq(index_get_listing(rig.index, urls[i], &found, &rank),
                         i == 2 ? -ENOENT : 0);
        buffer_clear(&found);
    }
    tear_down(&rig);
}
END_TEST

START_TEST(a_record_whose_version_was_altered_is_absent)
{
    struct object_record record = {.summary = {.id = 1, .size = 9}, .url = "u", .etag = "e"}, found;
    sqlite3 *database = NULL;
    struct rig rig;

    set_up(&rig);
    for (; record.summary.id <= 2; record.summary.id++)
        ck_assert_int_eq(index_put_object(rig.index, &record), 0);
    ck_assert_int_eq(index_commit(rig.index), 0);
    index_close(rig.index);
    ck_assert_int_eq(sqlite3_open(rig.path, &database), SQLITE_OK);
    ck_assert_int_eq(
        sqlite3_exec(database, "UPDATE objects SET size = 8 WHERE id = 2", NULL, NULL, NULL),
        SQLITE_OK);
    sqlite3_close(database);
    ck_assert_int_eq(index_open(rig.path, &LIMITS, true, &rig.index, NULL), 0);
    for (uint64_t id = 1; id <= 2; id++) {
        ck_assert_int_eq(index_get_object(rig.index, id, &found), id == 1 ? 0 : -ENOENT);
        free(found.url);
        free(found.etag);
    }
    tear_down(&rig);
}
END_TEST

static int64_t any_number(struct random *random)
{
    return (int64_t)random_next(random) >> random_below(random, 64);
}

START_TEST(a_saved_listing_comes_back_the_same_and_a_cut_one_not_at_all)
{
    enum { ENTRIES = 40 };
    struct random random = {5};
    struct node *root = node_create(NULL, "", &(struct attributes){0});
    struct entries *entries = entries_create(ENTRIES);
    struct listing_header header = {INT64_MAX, -1, .any_links = false}, found;
    struct buffer bytes = {0}, again = {0};

    for (; entries->count < ENTRIES; entries->count++) {
        char name[8];
        struct attributes attributes = {any_number(&random) & INT64_MAX,
                                        any_number(&random),
                                        -1,
                                        INT64_MIN,
                                        any_number(&random),
                                        any_number(&random),
                                        any_number(&random),
                                        ENTRY_FILE,
                                        ENTRY_UNKNOWN,
                                        true,
                                        .executable = entries->count % 2};

        snprintf(name, sizeof(name), "%03u", (unsigned)entries->count % 1000);
        entries->nodes[entries->count] = node_create(root, name, &attributes);
    }
    listing_codec_encode(&header, entries, &bytes);
    struct entries *decoded = listing_codec_decode(&bytes, root, &found);
    ck_assert_ptr_nonnull(decoded);
    ck_assert_int_eq(found.fetched_at, INT64_MAX);
    for (size_t i = 0; i < ENTRIES; i++) {
        ck_assert_str_eq(decoded->nodes[i]->name, entries->nodes[i]->name);
        ck_assert_mem_eq(&decoded->nodes[i]->attributes, &entries->nodes[i]->attributes,
                         offsetof(struct attributes, settled) + 1);
    }
    for (again = bytes; again.length-- > 0;)
        ck_assert_ptr_null(listing_codec_decode(&again, root, &found));
    entries_release(decoded);
    entries_release(entries);
    node_release(root);
    buffer_clear(&bytes);
}
END_TEST

START_TEST(units_larger_than_a_block_are_charged_up_to_the_size_of_the_file)
{
    const struct budget budget = {.unit = 128 * KIB};
    uint64_t size = 64 * MIB;

    /* Scattered blocks may each take a unit. */
    ck_assert_uint_ge(budget_charge(&budget, size, 10 * BLOCK_BYTES), 10 * budget.unit);
    ck_assert_uint_ge(budget_charge(&budget, size, size), size);
    ck_assert_uint_le(budget_charge(&budget, size, size), size + size / 100);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        a_flipped_byte_anywhere_in_a_block_fails_a_read_of_any_part,
        a_kept_checksum_refuses_other_bytes_for_a_dropped_block,
        the_index_stays_within_its_allowance_and_refuses_the_rest,
        the_oldest_listing_that_holds_nothing_cached_makes_room,
        a_record_whose_version_was_altered_is_absent,
        a_saved_listing_comes_back_the_same_and_a_cut_one_not_at_all,
        units_larger_than_a_block_are_charged_up_to_the_size_of_the_file,
        NULL,
    };

    return runner_suite("store", tests);
}
