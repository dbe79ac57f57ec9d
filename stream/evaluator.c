#include "stream/evaluator.h"

#include "base/memory.h"
#include "base/numbers.h"

/* Sorting is by bucket, so that a run is linear in the blocks. */
enum { BUCKETS_PER_LEVEL = 256, BUCKETS = (POOL_LEVELS - 1) * BUCKETS_PER_LEVEL };

struct evaluator {
    struct pool *pool;
    struct priority_function function;
    struct list buckets[BUCKETS];
};

/* -1 for priority 0. */
static int bucket_of(const struct evaluator *evaluator, const struct pool_block *block)
{
    const struct priority_function *function = &evaluator->function;
    double priority = function->priority(function->context, block->stream, block->index);

    return priority > 0 ? MIN((int)(priority * BUCKETS), BUCKETS - 1) : -1;
}

static struct grade grade_in(const struct evaluator *evaluator, const struct pool_block *block,
                             int bucket)
{
    const struct priority_function *function = &evaluator->function;

    if (bucket >= 0)
        return (struct grade){.level = 1 + (unsigned)bucket / BUCKETS_PER_LEVEL};
    return (struct grade){.spared =
                              function->spares &&
                              function->spares(function->context, block->stream, block->index)};
}

static struct grade grade(void *context, const struct pool_block *block)
{
    return grade_in(context, block, bucket_of(context, block));
}

struct evaluator *evaluator_register(struct pool *pool, const struct priority_function *function)
{
    struct evaluator *evaluator = memory_new(struct evaluator);

    evaluator->pool = pool;
    evaluator->function = *function;
    for (int i = 0; i < BUCKETS; i++)
        list_init(&evaluator->buckets[i]);
    pool->grade = grade;
    pool->grade_context = evaluator;
    return evaluator;
}

void evaluator_destroy(struct evaluator *evaluator)
{
    evaluator->pool->grade = NULL;
    free(evaluator);
}

static void evaluate(void *context, uint64_t index, void *item)
{
    struct evaluator *evaluator = context;
    struct pool_block *block = item;

    (void)index;
    if (block->state != BLOCK_READY && block->state != BLOCK_USE)
        return;
    int bucket = bucket_of(evaluator, block);
    /* One that stays at level 0 keeps its place in the order of use. */
    if (bucket < 0 && block->level == 0)
        return;
    struct grade grade = grade_in(evaluator, block, bucket);
    if (grade.level != block->level)
        pool_regrade(block, grade);
    if (bucket >= 0 && block->state == BLOCK_READY) {
        list_remove(&block->link);
        list_append(&evaluator->buckets[bucket], &block->link);
    }
}

void evaluator_run(struct evaluator *evaluator)
{
    struct pool *pool = evaluator->pool;

    list_for_each(link, &pool->watched) {
        struct stream *stream = container_of(link, struct stream, watched_link);

        stream->top_rate = 0;
        for (size_t i = 0; i < stream->viewer_count; i++)
            stream->top_rate = MAX(stream->top_rate, stream->viewers[i]->rate);
        sparse_visit(&stream->blocks, evaluate, evaluator);
    }
    /* What is still listed above level 0 belongs to streams that have lost their last viewer. */
    for (int level = 1; level < POOL_LEVELS; level++) {
        list_for_each(link, &pool->levels[level]) {
            struct pool_block *block = container_of(link, struct pool_block, link);

            pool_regrade(block, grade_in(evaluator, block, -1));
        }
    }
    for (int i = 0; i < BUCKETS; i++)
        list_splice(&pool->levels[1 + i / BUCKETS_PER_LEVEL], &evaluator->buckets[i]);
}
