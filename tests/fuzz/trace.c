/* Whatever the bytes, a trace reader yields sound requests and counts them, or says why not.
 *
 * The settings are the format, the id column and the size column. */
#include "sim/trace/decoders.h"
#include "sim/trace/reader.h"
#include "tests/fuzz/target.h"

#include <assert.h>

/* Enough to refill the window, and few enough requests to meet the end of a batch often. */
enum { MAX_UNPACKED = 2 * INPUT_WINDOW, MAX_LAYERS = 3, BATCH = 3 };

static enum trace_format format_named(const char *name)
{
    for (size_t i = 0; name && trace_format_name(i); i++)
        if (strcmp(name, trace_format_name(i)) == 0)
            return (enum trace_format)i;
    return TRACE_AUTO;
}

static struct input *unpack(const struct sample *sample, int layers)
{
    struct input *input = input_from_memory(sample->bytes, sample->length);

    for (int i = 0; i < layers && input_fill(input, NULL) == 0; i++) {
        struct input *decoder = gzip_decoder(input);

        if (!decoder && !(decoder = zstd_decoder(input)))
            break;
        input = decoder;
    }
    return input;
}

/* A few bytes can unpack to gigabytes, which take long enough to pass for a hang. */
static bool unpacks_too_far(const struct sample *sample)
{
    size_t total = 0;

    for (int layers = 1; layers <= MAX_LAYERS; layers++) {
        struct input *input = unpack(sample, layers);
        bool packed = input->below != NULL;

        for (total = 0; total <= MAX_UNPACKED && input_fill(input, NULL) == 0 && !input->ended;) {
            total += input_length(input);
            input->at = input->end;
        }
        input_destroy(input);
        if (!packed || total > MAX_UNPACKED)
            break;
    }
    return total > MAX_UNPACKED;
}

static ssize_t read_to_the_end(struct trace_reader *reader, struct error *error)
{
    struct trace_request requests[BATCH];
    uint64_t total = 0;
    ssize_t count;

    while ((count = trace_reader_next(reader, requests, BATCH, error)) > 0) {
        assert(count <= BATCH);
        for (ssize_t i = 0; i < count; i++)
            assert(requests[i].size >= 1 && requests[i].size <= TRACE_MAX_SIZE);
        total += (uint64_t)count;
    }
    if (count == 0) {
        const struct trace_tally *tally = trace_reader_tally(reader);

        assert(total > 0 && tally->requests == total);
        assert((tally->skipped > 0) == (*tally->first_skipped != '\0'));
    }
    return count;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    struct sample sample;
    struct trace_reader *reader;
    struct error error = {""};

    sample_split(&sample, data, size);
    if (unpacks_too_far(&sample))
        return 0;

    struct trace_options options = {
        .format = format_named(sample.settings[0]),
        .id_column = sample.settings[1],
        .size_column = sample.settings[2],
    };
    ssize_t result = trace_reader_open(input_from_memory(sample.bytes, sample.length), &options,
                                       &reader, &error);

    if (result == 0) {
        result = read_to_the_end(reader, &error);
        trace_reader_close(reader);
    }
    assert(result == 0 || *error.text);
    return 0;
}
