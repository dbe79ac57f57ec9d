#include "policies/departed.h"

#include "base/memory.h"
#include "base/random.h"

#include <string.h>

/* Even a cache of a few objects gains from knowing many thousands. */
enum { WAYS = 8, FEWEST_BUCKETS = 4096, RECORDS_PER_OBJECT = 4 };

struct record {
    uint32_t hash;
    tally count; /* as of `step`; 0 in an empty record */
    uint16_t step;
};

struct departed_bucket {
    struct record records[WAYS]; /* newest first */
};

static uint32_t hash_of(uint64_t key)
{
    return (uint32_t)random_mix(key);
}

static struct record *bucket_of(const struct departed *departed, uint32_t hash)
{
    return departed->buckets[hash & (departed->bucket_count - 1)].records;
}

static tally current_count(const struct departed *departed, const struct record *record)
{
    return tally_age(record->count, (uint16_t)(departed->step - record->step));
}

static void store(struct departed *departed, struct record record)
{
    struct record *records = bucket_of(departed, record.hash);
    size_t lowest = 0;
    tally lowest_count = UINT16_MAX;

    for (size_t way = 0; way < WAYS; way++) {
        tally count = current_count(departed, &records[way]);

        if (count <= lowest_count) {
            lowest = way;
            lowest_count = count;
        }
    }
    memmove(records + 1, records, lowest * sizeof(record));
    records[0] = record;
}

static void grow(struct departed *departed, size_t population)
{
    struct departed old = *departed;

    departed->bucket_count = FEWEST_BUCKETS;
    while (departed->bucket_count * WAYS < population * RECORDS_PER_OBJECT)
        departed->bucket_count *= 2;
    departed->buckets = memory_zeroed(departed->bucket_count, sizeof(*departed->buckets));
    for (size_t bucket = 0; bucket < old.bucket_count; bucket++)
        for (size_t way = WAYS; way-- > 0;)
            if (old.buckets[bucket].records[way].count > 0)
                store(departed, old.buckets[bucket].records[way]);
    free(old.buckets);
}

void departed_clear(struct departed *departed)
{
    free(departed->buckets);
    *departed = (struct departed){0};
}

void departed_put(struct departed *departed, uint64_t key, tally count, size_t population)
{
    if (!departed->buckets || departed->bucket_count * WAYS < population * RECORDS_PER_OBJECT)
        grow(departed, population);
    store(departed, (struct record){hash_of(key), count, departed->step});
}

tally departed_take(struct departed *departed, uint64_t key)
{
    if (!departed->buckets)
        return 0;

    uint32_t hash = hash_of(key);
    struct record *records = bucket_of(departed, hash);

    for (size_t way = 0; way < WAYS; way++) {
        if (records[way].hash == hash && records[way].count > 0) {
            tally count = current_count(departed, &records[way]);

            records[way].count = 0;
            return count;
        }
    }
    return 0;
}

void departed_age(struct departed *departed)
{
    departed->step++;
}
