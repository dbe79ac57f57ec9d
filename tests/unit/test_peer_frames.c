#include "base/random.h"
#include "mobile/peer/protocol/cipher.h"
#include "mobile/peer/protocol/topology.h"
#include "tests/unit/runner.h"

#include <string.h>

enum { RECORD_BYTES = CIPHER_HEAD_BYTES + 5 + CIPHER_TAG_BYTES };

static struct group_keys keys_for(uint8_t key, const char *url)
{
    struct group_keys keys;

    ck_assert(sodium_init() >= 0);
    cipher_derive((const uint8_t[KEY_BYTES]){key}, url, &keys);
    return keys;
}

static bool meet(struct session *caller, const struct group_keys *callers, struct session *called,
                 const struct group_keys *calleds)
{
    cipher_begin(caller, callers, true);
    cipher_begin(called, calleds, false);
    return cipher_agree(called, calleds, caller->hello) &&
           cipher_agree(caller, callers, called->hello);
}

/* Changes neither the session nor the record. */
static bool opens(struct session session, const uint8_t *record)
{
    uint8_t copy[RECORD_BYTES];

    memcpy(copy, record, sizeof(copy));
    const uint8_t *plain = cipher_open(&session, copy);

    return plain && memcmp(plain, "hello", 5) == 0;
}

START_TEST(only_the_same_key_and_url_agree_and_no_hello_can_be_sent_back)
{
    struct group_keys ours = keys_for(1, "u"), others[] = {keys_for(2, "u"), keys_for(1, "v")};
    struct session caller, called;

    for (size_t i = 0; i < COUNT_OF(others); i++)
        ck_assert(!meet(&caller, &others[i], &called, &ours));
    cipher_begin(&caller, &ours, true);
    ck_assert(!cipher_agree(&caller, &ours, caller.hello));
    ck_assert(meet(&caller, &ours, &called, &ours));
    ck_assert_uint_eq(caller.rank, called.rank);
}
END_TEST

START_TEST(a_record_opens_only_once_in_its_place_and_unchanged)
{
    struct group_keys keys = keys_for(1, "u");
    struct session caller, called, later;
    uint8_t first[RECORD_BYTES], second[RECORD_BYTES];

    ck_assert(meet(&caller, &keys, &called, &keys));
    cipher_seal(&caller, "hello", 5, first);
    cipher_seal(&caller, "hello", 5, second);
    ck_assert(opens(called, first));
    ck_assert(!opens(called, second));
    ck_assert(!opens(caller, first));
    for (size_t i = CIPHER_HEAD_BYTES; i < RECORD_BYTES; i++) {
        first[i] ^= 1;
        ck_assert(!opens(called, first));
        first[i] ^= 1;
    }
    cipher_begin(&later, &keys, false);
    ck_assert(cipher_agree(&later, &keys, caller.hello));
    ck_assert(!opens(later, first));
    called.received++;
    ck_assert(!opens(called, first));
    ck_assert(opens(called, second));
}
END_TEST

START_TEST(a_beacon_is_read_only_by_members)
{
    struct group_keys ours = keys_for(1, "u"), theirs = keys_for(2, "u");
    struct beacon heard;
    uint8_t bytes[CIPHER_BEACON_BYTES];

    cipher_seal_beacon(&ours, &(struct beacon){7, 8, 9}, bytes);
    ck_assert(!cipher_open_beacon(&theirs, bytes, sizeof(bytes), &heard));
    ck_assert(cipher_open_beacon(&ours, bytes, sizeof(bytes), &heard));
    ck_assert(heard.host == 7 && heard.count == 8 && heard.port == 9);
}
END_TEST

START_TEST(a_reply_comes_back_whole_and_no_part_of_one_passes)
{
    struct frame sent = {FRAME_MESSAGE,
                         .message = {PEER_REPLY, 3,
                                     .search = {1, 2, 3, {4, 5}, .holder = 6, .original = true}},
                         .offer = {.stored = true,
                                   .busy = true,
                                   .version = {70, -8, true, "\"tag\""},
                                   .age = 1.5}},
                 got;
    struct buffer bytes = {0};

    span_set(&sent.offer.coming, FRAME_SPAN - 1);
    frame_encode(&sent, &bytes);
    for (size_t length = 0; length < bytes.length; length++)
        ck_assert(!frame_decode((const uint8_t *)bytes.bytes, length, &got));
    ck_assert(frame_decode((const uint8_t *)bytes.bytes, bytes.length, &got));
    ck_assert(got.message.search.holder == 6 && got.message.search.original &&
              got.message.hops == 3);
    ck_assert(got.offer.stored && got.offer.busy && !got.offer.gone && got.offer.age == 1.5 &&
              got.offer.version.modified == -8);
    ck_assert_str_eq(got.offer.version.etag, "\"tag\"");
    ck_assert(span_has(&got.offer.coming, FRAME_SPAN - 1) &&
              !span_has(&got.offer.have, FRAME_SPAN - 1));
    buffer_clear(&bytes);

    strcpy(sent.offer.version.etag, "x\r\nHeader: y");
    frame_encode(&sent, &bytes);
    ck_assert(!frame_decode((const uint8_t *)bytes.bytes, bytes.length, &got));
    buffer_clear(&bytes);
}
END_TEST

START_TEST(a_listing_with_a_name_that_leaves_its_folder_is_refused)
{
    static const char *const names[] = {"fine", "..", "a/b", ""};

    for (size_t i = 0; i < COUNT_OF(names); i++) {
        struct listing_entry entry = {(char *)names[i], ENTRY_FILE, 1, 2, .mtime_step = 1};
        struct listing got;
        struct buffer bytes = {0};
        double age = 0;

        frame_put_listing(&(struct listing){&entry, .count = 1}, 3, &bytes);
        ck_assert_int_eq(frame_take_listing(bytes.bytes, bytes.length, &got, &age), i == 0);
        listing_clear(&got);
        buffer_clear(&bytes);
    }
}
END_TEST

enum { HOSTS = 12, FAR = 99 };

/* Floyd and Warshall's. Every host claims some links that the other end does not. */
static void random_network(uint64_t seed, struct advert *adverts, unsigned hops[HOSTS][HOSTS])
{
    struct random random = {seed};
    bool claims[HOSTS][HOSTS];

    for (size_t a = 0; a < HOSTS; a++) {
        adverts[a] = (struct advert){a + 1, .serial = 5};
        for (size_t b = 0; b < HOSTS; b++)
            if ((claims[a][b] = a != b && random_below(&random, 100) < 45))
                adverts[a].neighbours[adverts[a].count++] = b + 1;
    }
    for (size_t a = 0; a < HOSTS; a++)
        for (size_t b = 0; b < HOSTS; b++)
            hops[a][b] = a == b ? 0 : claims[a][b] && claims[b][a] ? 1 : FAR;
    for (size_t by = 0; by < HOSTS; by++)
        for (size_t a = 0; a < HOSTS; a++)
            for (size_t b = 0; b < HOSTS; b++)
                hops[a][b] = MIN(hops[a][b], hops[a][by] + hops[by][b]);
}

START_TEST(routes_are_shortest_over_links_that_both_ends_list)
{
    for (uint64_t seed = 0; seed < 100; seed++) {
        struct advert adverts[HOSTS];
        struct topology topology;
        unsigned hops[HOSTS][HOSTS];

        random_network(seed, adverts, hops);
        topology_init(&topology, 1, false);
        for (size_t i = 0; i < adverts[0].count; i++)
            topology_set_link(&topology, adverts[0].neighbours[i], true, 0);
        for (size_t i = 1; i < HOSTS; i++) {
            ck_assert(topology_learn(&topology, &adverts[i], 0));
            ck_assert(!topology_learn(&topology, &(struct advert){i + 1, .serial = 4}, 0));
        }
        for (size_t i = 1; i < HOSTS; i++) {
            const struct host *host = topology_find(&topology, i + 1);

            ck_assert_uint_eq(host ? host->hops : FAR, hops[0][i]);
            ck_assert(!host ||
                      (hops[0][host->via - 1] == 1 && hops[host->via - 1][i] == host->hops - 1));
        }
        topology_clear(&topology);
    }
}
END_TEST

START_TEST(hosts_out_of_reach_make_way_for_new_ones)
{
    struct topology topology;

    topology_init(&topology, 1, false);
    topology_set_link(&topology, 2, true, 0);
    topology_learn(&topology, &(struct advert){2, 1, false, 1, {1}}, 0);
    for (uint64_t host = 3; host < 1000; host++)
        ck_assert(topology_learn(&topology, &(struct advert){host, .serial = 1}, (double)host));
    ck_assert_uint_eq(topology.hosts.count, TOPOLOGY_MAX_HOSTS);
    ck_assert_ptr_nonnull(topology_find(&topology, 2));
    topology_clear(&topology);
}
END_TEST

Suite *test_suite(void)
{
    const TTest *const tests[] = {
        only_the_same_key_and_url_agree_and_no_hello_can_be_sent_back,
        a_record_opens_only_once_in_its_place_and_unchanged,
        a_beacon_is_read_only_by_members,
        a_reply_comes_back_whole_and_no_part_of_one_passes,
        a_listing_with_a_name_that_leaves_its_folder_is_refused,
        routes_are_shortest_over_links_that_both_ends_list,
        hosts_out_of_reach_make_way_for_new_ones,
        NULL,
    };

    return runner_suite("peer frames", tests);
}
