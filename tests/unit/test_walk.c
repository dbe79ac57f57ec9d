#include "base/numbers.h"
#include "base/random.h"
#include "policies/walk.h"
#include "tests/unit/runner.h"

#include <stdio.h>
#include <string.h>

static const char *listed_name(const void *context, size_t index)
{
    const char *name = ((const char *const *)context)[index];

    return strchr(name, '/') ? NULL : name;
}

/* The second half of the entries, backwards, and then the first. */
static uint64_t inode_of(const void *context, size_t index)
{
    (void)context;
    return index < 3 ? 1000 + index : 1000 - index;
}

/* Opens the entries whose numbers are the digits of `opens`, and gives those that would follow. */
static void expect(const char *const *names, size_t count, const char *opens, const char *expected)
{
    const struct walk_folder folder = {count, listed_name, names, inode_of};
    struct walk walk = {0};
    char next[16] = "";
    size_t index = 0;
    unsigned steps = 0;

    for (const char *at = opens; *at; at++)
        steps = walk_note_open(&walk, &folder, index = (size_t)(*at - '0'));
    while (steps >= 2 && walk_next(&walk, &folder, &index))
        next[strlen(next)] = (char)('0' + index);
    ck_assert_str_eq(next, expected);
    walk_clear(&walk);
}

START_TEST(a_walk_passes_over_folders_and_a_second_open_of_the_same_file)
{
    static const char *const names[] = {"a", "b", "c/", "d", "e", "f/", "g"};

    expect(names, COUNT_OF(names), "0113", "46");
    expect(names, COUNT_OF(names), "014", "");
}
END_TEST

START_TEST(a_walk_may_keep_to_one_ending)
{
    static const char *const names[] = {"1.jpg", "1.xmp", "2.jpg", "3.jpg",
                                        "3.xmp", "4.jpg", "5.jpg"};

    expect(names, COUNT_OF(names), "023", "56");
    expect(names, COUNT_OF(names), "0123", "456");
}
END_TEST

START_TEST(a_walk_may_be_in_a_dictionarys_order_or_by_number)
{
    static const char *const words[] = {"Bob", "Dan", "_eve", "ann", "cat", "fay"};
    static const char *const numbers[] = {"p1", "p10", "p11", "p2", "p3", "p9"};

    expect(words, COUNT_OF(words), "304", "125");
    expect(numbers, COUNT_OF(numbers), "034", "512");
}
END_TEST

START_TEST(a_walk_may_be_in_order_of_inode_numbers)
{
    static const char *const names[] = {"a", "b", "c", "d", "e", "f", "g"};

    expect(names, COUNT_OF(names), "654", "3012");
}
END_TEST

static const char *any_name(const void *context, size_t index)
{
    return ((const char(*)[8])context)[index];
}

START_TEST(random_opens_are_hardly_ever_taken_for_a_walk)
{
    char names[200][8];
    const struct walk_folder folder = {COUNT_OF(names), any_name, names, inode_of};
    struct random random = {1};
    struct walk walk = {0};
    unsigned walks = 0;

    for (unsigned i = 0; i < COUNT_OF(names); i++)
        snprintf(names[i], sizeof(names[i]), "%03u.%u", i, i % 3);
    for (int i = 0; i < 20000; i++)
        walks += walk_note_open(&walk, &folder, (size_t)random_below(&random, folder.count)) >= 2;
    ck_assert_uint_lt(walks, 10);
    walk_clear(&walk);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        a_walk_passes_over_folders_and_a_second_open_of_the_same_file,
        a_walk_may_keep_to_one_ending,
        a_walk_may_be_in_a_dictionarys_order_or_by_number,
        a_walk_may_be_in_order_of_inode_numbers,
        random_opens_are_hardly_ever_taken_for_a_walk,
        NULL,
    };

    return runner_suite("walk", tests);
}
