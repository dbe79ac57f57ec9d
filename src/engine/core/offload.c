#include "engine/core/offload.h"

#include "base/block.h"
#include "base/memory.h"

#include <assert.h>
#include <errno.h>

struct block_reader {
    struct offload offload;
    const struct block_reader_operations *operations;
    void *file;
    struct deferred *wake; /* NULL once closed */
    enum { READER_IDLE, READER_BUSY, READER_DONE } phase;
    uint64_t block;
    int result;
    char bytes[BLOCK_BYTES];
};

static void on_work(uv_work_t *work)
{
    struct offload *offload = container_of(work, struct offload, work);

    offload->run(offload);
}

static void on_worked(uv_work_t *work, int status)
{
    struct offload *offload = container_of(work, struct offload, work);
    struct core *core = offload->core;

    (void)status;
    offload->done(offload);
    if (--core->offloaded == 0 && core->after_offloaded)
        mailbox_post(&core->mailbox, core->after_offloaded);
}

void offload_start(struct core *core, struct offload *offload)
{
    assert(!core->closing);
    offload->core = core;
    core->offloaded++;
    uv_queue_work(&core->loop, &offload->work, on_work, on_worked);
}

static void read_block(struct offload *offload)
{
    struct block_reader *reader = container_of(offload, struct block_reader, offload);

    reader->result = reader->operations->read(reader->file, reader->block, reader->bytes);
}

static void on_block_read(struct offload *offload)
{
    struct block_reader *reader = container_of(offload, struct block_reader, offload);

    reader->phase = READER_DONE;
    if (reader->wake)
        deferred_soon(reader->wake);
    else
        block_reader_close(reader);
}

struct block_reader *block_reader_open(struct core *core,
                                       const struct block_reader_operations *operations, void *file,
                                       struct deferred *wake)
{
    struct block_reader *reader = memory_new(struct block_reader);

    reader->offload = (struct offload){read_block, on_block_read, .core = core};
    reader->operations = operations;
    reader->file = file;
    reader->wake = wake;
    return reader;
}

void block_reader_close(struct block_reader *reader)
{
    if (!reader)
        return;
    reader->wake = NULL;
    if (reader->phase == READER_BUSY)
        return;
    reader->operations->close(reader->file);
    free(reader);
}

int block_reader_get(struct block_reader *reader, uint64_t block, const char **bytes)
{
    if (reader->phase == READER_DONE && reader->block == block) {
        reader->phase = READER_IDLE;
        *bytes = reader->bytes;
        return reader->result;
    }
    if (reader->phase != READER_BUSY && !reader->offload.core->closing) {
        reader->phase = READER_BUSY;
        reader->block = block;
        offload_start(reader->offload.core, &reader->offload);
    }
    return -EAGAIN;
}
