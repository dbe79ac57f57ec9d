#include "stream/pool.h"

#include "base/block.h"
#include "base/memory.h"

#include <assert.h>
#include <string.h>

void pool_init(struct pool *pool)
{
    *pool = (struct pool){0};
    for (int level = 0; level < POOL_LEVELS; level++)
        list_init(&pool->levels[level]);
    list_init(&pool->spared);
    list_init(&pool->watched);
}

static bool is_stored(const struct pool_block *block)
{
    return block->state == BLOCK_READY || block->state == BLOCK_USE;
}

static void withdraw(struct pool_block *block)
{
    if (!is_stored(block))
        return;
    block->stream->counts[block->level]--;
    block->stream->pool->counts[block->level]--;
    list_remove(&block->link);
}

static void enter(struct pool_block *block, struct grade grade)
{
    struct pool *pool = block->stream->pool;

    block->state = block->holds || block->stream->pinned ? BLOCK_USE : BLOCK_READY;
    block->level = grade.level & (POOL_LEVELS - 1);
    block->stream->counts[grade.level]++;
    pool->counts[grade.level]++;
    if (block->state == BLOCK_READY)
        list_append(grade.level == 0 && grade.spared ? &pool->spared : &pool->levels[grade.level],
                    &block->link);
}

static struct grade grade_of(const struct pool_block *block)
{
    const struct pool *pool = block->stream->pool;

    return pool->grade ? pool->grade(pool->grade_context, block) : (struct grade){0};
}

void pool_regrade(struct pool_block *block, struct grade grade)
{
    withdraw(block);
    enter(block, grade);
}

/* After a use, or a change to the block's holds. */
static void refresh(struct pool_block *block)
{
    if (is_stored(block))
        pool_regrade(block, grade_of(block));
    else if (block->state == BLOCK_INVALID && !block->holds)
        sparse_erase(&block->stream->blocks, block->index);
}

static struct pool_block *touch(struct stream *stream, uint64_t index)
{
    struct pool_block *block = sparse_touch(&stream->blocks, index);

    block->stream = stream;
    block->index = (uint32_t)index;
    return block;
}

enum block_state stream_state(const struct stream *stream, uint64_t block)
{
    const struct pool_block *found = sparse_find(&stream->blocks, block);

    return found ? (enum block_state)found->state : BLOCK_INVALID;
}

void stream_set_state(struct stream *stream, uint64_t block, enum block_state state)
{
    struct pool_block *found = touch(stream, block);

    assert(state != BLOCK_USE);
    withdraw(found);
    if (state == BLOCK_READY) {
        enter(found, grade_of(found));
    } else {
        found->state = state & 7U;
        refresh(found);
    }
}

bool pool_steal(struct pool *pool, unsigned max_level, struct stream **stream, uint64_t *block)
{
    struct list *list = list_is_empty(&pool->levels[0]) ? &pool->spared : &pool->levels[0];

    for (unsigned level = 1; list_is_empty(list) && level <= max_level; level++)
        list = &pool->levels[level];
    if (list_is_empty(list))
        return false;

    const struct pool_block *victim = container_of(list->next, struct pool_block, link);
    pool->urgent_steals += victim->level > 1;
    *stream = victim->stream;
    *block = victim->index;
    stream_set_state(*stream, *block, BLOCK_INVALID);
    return true;
}

struct stream *stream_create(struct pool *pool, uint64_t size, void *owner)
{
    struct stream *stream = memory_new(struct stream);

    assert(block_count(size) <= STREAM_MAX_BLOCKS);
    *stream = (struct stream){.pool = pool, .size = size, .owner = owner};
    sparse_init(&stream->blocks, sizeof(struct pool_block), block_count(size));
    return stream;
}

static void withdraw_visited(void *context, uint64_t index, void *block)
{
    (void)context;
    (void)index;
    withdraw(block);
}

void stream_destroy(struct stream *stream)
{
    assert(stream->viewer_count == 0);
    sparse_visit(&stream->blocks, withdraw_visited, NULL);
    sparse_clear(&stream->blocks);
    free(stream->viewers);
    free(stream);
}

static void regrade_visited(void *context, uint64_t index, void *block)
{
    (void)context;
    (void)index;
    if (is_stored(block))
        pool_regrade(block, grade_of(block));
}

void stream_regrade(struct stream *stream)
{
    sparse_visit(&stream->blocks, regrade_visited, NULL);
}

void stream_pin(struct stream *stream, bool pinned)
{
    stream->pinned = pinned;
    stream_regrade(stream);
}

size_t stream_viewers_up_to(const struct stream *stream, uint64_t offset)
{
    size_t low = 0, high = stream->viewer_count;

    while (low < high) {
        size_t middle = (low + high) / 2;

        if (stream->viewers[middle]->position <= offset)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static void insert_viewer(struct stream *stream, struct viewer *viewer)
{
    size_t at = stream_viewers_up_to(stream, viewer->position);

    memmove(&stream->viewers[at + 1], &stream->viewers[at],
            (stream->viewer_count - at) * sizeof(*stream->viewers));
    stream->viewers[at] = viewer;
    stream->viewer_count++;
    stream->top_rate = MAX(stream->top_rate, viewer->rate);
}

static void remove_viewer(struct stream *stream, const struct viewer *viewer)
{
    size_t at = stream_viewers_up_to(stream, viewer->position) - 1;

    while (stream->viewers[at] != viewer)
        at--;
    stream->viewer_count--;
    memmove(&stream->viewers[at], &stream->viewers[at + 1],
            (stream->viewer_count - at) * sizeof(*stream->viewers));
}

static void hold(struct stream *stream, uint64_t first, uint64_t end)
{
    for (uint64_t index = first; index < end; index++) {
        struct pool_block *block = touch(stream, index);

        if (block->holds++ == 0)
            refresh(block);
    }
}

static void let_go(struct stream *stream, uint64_t first, uint64_t end)
{
    for (uint64_t index = first; index < end; index++) {
        struct pool_block *block = touch(stream, index);

        if (--block->holds == 0)
            refresh(block);
    }
}

/* Touches only the blocks by which the two windows differ. */
static void set_window(struct stream *stream, struct viewer *viewer, uint64_t first, uint64_t end)
{
    uint64_t old_first = viewer->held_first, old_end = viewer->held_end;

    hold(stream, first, MIN(end, old_first));
    hold(stream, MAX(first, old_end), end);
    let_go(stream, old_first, MIN(old_end, first));
    let_go(stream, MAX(old_first, end), old_end);
    viewer->held_first = first;
    viewer->held_end = end;
}

void stream_join(struct stream *stream, struct viewer *viewer)
{
    stream->viewers = memory_grow(stream->viewers, &stream->viewer_capacity,
                                  stream->viewer_count + 1, sizeof(*stream->viewers));
    viewer->held_first = viewer->held_end = 0;
    insert_viewer(stream, viewer);
    if (stream->viewer_count == 1)
        list_append(&stream->pool->watched, &stream->watched_link);
}

void stream_leave(struct stream *stream, struct viewer *viewer)
{
    remove_viewer(stream, viewer);
    set_window(stream, viewer, 0, 0);
    if (stream->viewer_count > 0)
        return;
    list_remove(&stream->watched_link);
    /* Its blocks are in no list, so no evaluation would lower them. */
    if (stream->pinned)
        stream_regrade(stream);
}

void stream_move(struct stream *stream, struct viewer *viewer, uint64_t read_from,
                 uint64_t position, uint64_t window_end)
{
    uint64_t first = position / BLOCK_BYTES;

    remove_viewer(stream, viewer);
    viewer->position = position;
    insert_viewer(stream, viewer);
    set_window(stream, viewer, first, MAX(first, block_count(MIN(window_end, stream->size))));
    for (uint64_t index = read_from / BLOCK_BYTES; index < first; index++) {
        struct pool_block *block = sparse_find(&stream->blocks, index);

        if (block && block->state == BLOCK_READY)
            refresh(block);
    }
}
