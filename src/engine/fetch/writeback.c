#include "engine/fetch/writeback.h"

#include "base/block.h"
#include "base/memory.h"
#include "engine/fetch/inflight.h"

static size_t length_of(const struct open_object *opened, uint64_t block)
{
    return block_length(open_object_size(opened), block);
}

static void set_state(const struct open_object *opened, uint64_t block, enum block_state state)
{
    if (opened->object->stream)
        stream_set_state(opened->object->stream, block, state);
}

struct piece *writeback_new_piece(struct open_object *opened, uint64_t block)
{
    struct piece *piece = memory_resize(NULL, 1, sizeof(*piece) + length_of(opened, block));

    *piece = (struct piece){.opened = opened};
    return piece;
}

static void drop_spilled(struct fetcher *fetcher, struct piece *piece)
{
    list_remove(&piece->spilled_link);
    fetcher->spilled_bytes -= length_of(piece->opened, piece->write.block);
    open_object_lose_block(piece->opened, piece->write.block);
    free(piece);
}

static void spill(struct piece *piece)
{
    struct fetcher *fetcher = piece->opened->fetcher;
    size_t length = length_of(piece->opened, piece->write.block);

    piece->opened->spills++;
    set_state(piece->opened, piece->write.block, BLOCK_INVALID);
    list_for_each(link, &fetcher->spilled) {
        if (fetcher->spilled_bytes + length <= WRITEBACK_SPILL_BYTES)
            break;
        drop_spilled(fetcher, container_of(link, struct piece, spilled_link));
    }
    fetcher->spilled_bytes += length;
    list_append(&fetcher->spilled, &piece->spilled_link);
}

void writeback_forget(struct open_object *opened)
{
    struct fetcher *fetcher = opened->fetcher;

    list_for_each(link, &fetcher->spilled) {
        struct piece *piece = container_of(link, struct piece, spilled_link);

        if (piece->opened == opened)
            drop_spilled(fetcher, piece);
    }
}

static void refund(struct open_object *opened, uint64_t block)
{
    eviction_refund(opened->fetcher->cache, opened->object, length_of(opened, block));
    open_object_recount(opened);
}

static void on_written(struct store_write *write, int result)
{
    struct piece *piece = container_of(write, struct piece, write);
    struct open_object *opened = piece->opened;

    if (result == 0) {
        blockfile_settle(opened->blocks, write->block);
        set_state(opened, write->block, BLOCK_READY);
        free(piece);
    } else {
        refund(opened, write->block);
        spill(piece);
    }
    inflight_note_written(opened->fetcher);
    waiter_wake_all(&opened->fillers, 0);
    open_object_release(opened);
}

static void keep(struct piece *piece, uint64_t expected)
{
    struct open_object *opened = piece->opened;
    struct fetcher *fetcher = opened->fetcher;
    uint64_t block = piece->write.block;

    if (eviction_charge(fetcher->cache, opened->object, length_of(opened, block), expected) < 0) {
        spill(piece);
    } else if (store_write_block(fetcher->core->store, &piece->write) < 0) {
        refund(opened, block);
        spill(piece);
    } else {
        set_state(open_object_hold(opened), block, BLOCK_IO);
        open_object_recount(opened);
    }
}

int writeback_take(struct piece *piece, const struct delivery *delivery)
{
    struct open_object *opened = piece->opened;
    uint64_t block = delivery->block, checksum = 0;
    int result = blockfile_check(opened->blocks, block, piece->bytes, &checksum);
    bool absent = blockfile_place(opened->blocks, block) == BLOCK_ABSENT;

    if (result == 0 && absent &&
        (delivery->wanted || eviction_has_free_space(opened->fetcher->cache, opened->object,
                                                     length_of(opened, block)))) {
        blockfile_put(opened->blocks, block, checksum, piece->bytes, delivery->credit);
        piece->write = (struct store_write){opened->blocks, &opened->record, block,
                                            checksum,       piece->bytes,    on_written};
        keep(piece, delivery->expected);
        return 0;
    }
    if (result == 0 && absent && !opened->version.trusted)
        blockfile_put(opened->blocks, block, checksum, NULL, delivery->credit);
    free(piece);
    return result;
}

void writeback_discard(struct open_object *opened, uint64_t block)
{
    open_object_lose_block(opened, block);
    set_state(opened, block, BLOCK_INVALID);
    refund(opened, block);
    store_drop_blocks(opened->fetcher->core->store, opened->object->summary.id, block, 1,
                      length_of(opened, block));
}
