#define ZLIB_CONST

#include "base/memory.h"
#include "sim/trace/decoders.h"

#include <errno.h>
#include <zlib.h>

enum { EXPECT_GZIP_HEADER = 16 };

struct gzip {
    z_stream stream;
    bool between_members;
};

static ssize_t gzip_produce(struct input *input, char *out, size_t room, struct error *error)
{
    struct gzip *gzip = input->state;
    struct input *below = input->below;
    z_stream *stream = &gzip->stream;

    stream->next_out = (Bytef *)out;
    stream->avail_out = (uInt)room;
    while (stream->avail_out == room) {
        int result = input_length(below) ? 0 : input_fill(below, error);

        if (result < 0)
            return result;
        if (gzip->between_members && input_length(below) == 0)
            return 0;
        /* Like gzip itself, allow the zeros that pad a file to a block. */
        if (gzip->between_members && *below->at == '\0') {
            below->at++;
            continue;
        }
        stream->next_in = (const Bytef *)below->at;
        stream->avail_in = (uInt)input_length(below);
        result = inflate(stream, Z_NO_FLUSH);
        below->at = (const char *)stream->next_in;
        gzip->between_members = result == Z_STREAM_END;
        if (result == Z_STREAM_END)
            inflateReset(stream);
        else if (result == Z_BUF_ERROR)
            return error_set(error, -EBADMSG,
                             "the gzip data is cut off (to replay what is there, pipe it in "
                             "through gzip -dc)");
        else if (result != Z_OK)
            return error_set(error, -EBADMSG, "the gzip data is damaged: %s",
                             stream->msg ? stream->msg : zError(result));
    }
    return (ssize_t)(room - stream->avail_out);
}

static void gzip_finish(void *state)
{
    inflateEnd(&((struct gzip *)state)->stream);
}

struct input *gzip_decoder(struct input *below)
{
    static const struct input_operations operations = {gzip_produce, gzip_finish};

    if (!input_has(below, 0, "\x1f\x8b\x08", 3))
        return NULL;

    struct gzip *gzip = memory_new(struct gzip);
    bool ready = inflateInit2(&gzip->stream, MAX_WBITS + EXPECT_GZIP_HEADER) == Z_OK;

    return input_create(&operations, memory_require(ready ? gzip : NULL), below);
}
