#include "base/memory.h"
#include "sim/trace/decoders.h"

#include <errno.h>
#include <zstd.h>
#include <zstd_errors.h>

struct zstd {
    ZSTD_DStream *stream;
    bool between_frames;
};

static int explain(size_t code, struct error *error)
{
    if (ZSTD_getErrorCode(code) == ZSTD_error_frameParameter_windowTooLarge)
        return error_set(error, -EFBIG,
                         "the zstd data needs a window over 128 MiB (pipe it in through "
                         "zstd -dc --long=31)");
    return error_set(error, -EBADMSG, "the zstd data is damaged: %s", ZSTD_getErrorName(code));
}

static ssize_t zstd_produce(struct input *input, char *out, size_t room, struct error *error)
{
    struct zstd *zstd = input->state;
    struct input *below = input->below;
    ZSTD_outBuffer made = {out, room, 0};

    while (made.pos == 0) {
        int result = input_length(below) ? 0 : input_fill(below, error);
        ZSTD_inBuffer given = {below->at, input_length(below), 0};

        if (result < 0 || (zstd->between_frames && given.size == 0))
            return result;

        size_t code = ZSTD_decompressStream(zstd->stream, &made, &given);

        if (ZSTD_isError(code))
            return explain(code, error);
        below->at += given.pos;
        zstd->between_frames = code == 0;
        if (!zstd->between_frames && given.size == 0 && made.pos == 0)
            return error_set(error, -EBADMSG,
                             "the zstd data is cut off (to replay what is there, pipe it in "
                             "through zstd -dc)");
    }
    return (ssize_t)made.pos;
}

static void zstd_finish(void *state)
{
    ZSTD_freeDStream(((struct zstd *)state)->stream);
}

struct input *zstd_decoder(struct input *below)
{
    static const struct input_operations operations = {zstd_produce, zstd_finish};
    /* pzstd starts with a frame of this kind. */
    bool skippable = input_has(below, 1, "\x2a\x4d\x18", 3) && (*below->at & 0xf0) == 0x50;

    if (!skippable && !input_has(below, 0, "\x28\xb5\x2f\xfd", 4))
        return NULL;

    struct zstd *zstd = memory_new(struct zstd);

    zstd->stream = memory_require(ZSTD_createDStream());
    return input_create(&operations, zstd, below);
}
