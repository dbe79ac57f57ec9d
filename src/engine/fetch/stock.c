#include "engine/fetch/stock.h"

#include "base/block.h"
#include "base/memory.h"
#include "engine/fetch/content.h"
#include "engine/fetch/fetch.h"
#include "engine/state.h"

static size_t length_of(const struct content *content, uint64_t block)
{
    return block_length((uint64_t)content->version.size, block);
}

static void set_state(const struct content *content, uint64_t block, enum block_state state)
{
    if (content->object->stream)
        stream_set_state(content->object->stream, block, state);
}

struct piece *stock_new_piece(struct content *content, uint64_t block)
{
    struct piece *piece = memory_resize(NULL, 1, sizeof(*piece) + length_of(content, block));

    *piece = (struct piece){.content = content};
    return piece;
}

static void drop_spilled(struct stock *stock, struct piece *piece)
{
    list_remove(&piece->spilled_link);
    stock->spilled_bytes -= length_of(piece->content, piece->write.block);
    content_lose_block(piece->content, piece->write.block);
    free(piece);
}

static void spill(struct piece *piece)
{
    struct stock *stock = &piece->content->engine->stock;
    size_t length = length_of(piece->content, piece->write.block);

    piece->content->spills++;
    set_state(piece->content, piece->write.block, BLOCK_INVALID);
    list_for_each(link, &stock->spilled) {
        if (stock->spilled_bytes + length <= STOCK_SPILL_BYTES)
            break;
        drop_spilled(stock, container_of(link, struct piece, spilled_link));
    }
    stock->spilled_bytes += length;
    list_append(&stock->spilled, &piece->spilled_link);
}

void stock_forget(struct content *content)
{
    struct stock *stock = &content->engine->stock;

    list_for_each(link, &stock->spilled) {
        struct piece *piece = container_of(link, struct piece, spilled_link);

        if (piece->content == content)
            drop_spilled(stock, piece);
    }
}

static void refund(struct content *content, uint64_t block)
{
    catalog_refund(content->engine, content->object, length_of(content, block));
    content_recount(content);
}

static void on_written(struct store_write *write, int result)
{
    struct piece *piece = container_of(write, struct piece, write);
    struct content *content = piece->content;

    if (result == 0) {
        blockfile_settle(content->blocks, write->block);
        set_state(content, write->block, BLOCK_READY);
        free(piece);
    } else {
        refund(content, write->block);
        spill(piece);
    }
    fetch_note_written(content->engine);
    waiter_wake_all(&content->fillers, 0);
    content_release(content);
}

static void keep(struct piece *piece, uint64_t expected)
{
    struct content *content = piece->content;
    struct engine *engine = content->engine;
    uint64_t block = piece->write.block;

    if (catalog_charge(engine, content->object, length_of(content, block), expected) < 0) {
        spill(piece);
    } else if (store_write_block(engine->store, &piece->write) < 0) {
        refund(content, block);
        spill(piece);
    } else {
        set_state(content_hold(content), block, BLOCK_IO);
        content_recount(content);
    }
}

int stock_take(struct piece *piece, const struct delivery *delivery)
{
    struct content *content = piece->content;
    uint64_t block = delivery->block, checksum = 0;
    int result = blockfile_check(content->blocks, block, piece->bytes, &checksum);
    bool absent = blockfile_place(content->blocks, block) == BLOCK_ABSENT;

    if (result == 0 && absent &&
        (delivery->wanted ||
         catalog_has_free_space(content->engine, content->object, length_of(content, block)))) {
        blockfile_put(content->blocks, block, checksum, piece->bytes, delivery->credit);
        piece->write = (struct store_write){content->blocks, &content->record, block,
                                            checksum,        piece->bytes,     on_written};
        keep(piece, delivery->expected);
        return 0;
    }
    if (result == 0 && absent && !content->version.trusted)
        blockfile_put(content->blocks, block, checksum, NULL, delivery->credit);
    free(piece);
    return result;
}

void stock_discard(struct content *content, uint64_t block)
{
    content_lose_block(content, block);
    set_state(content, block, BLOCK_INVALID);
    refund(content, block);
    store_drop_blocks(content->engine->store, content->object->summary.id, block, 1,
                      length_of(content, block));
}
