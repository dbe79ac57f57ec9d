/* What the fuzz targets share. An input is a line of settings, then the bytes under test. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum { MAX_SETTINGS = 3, SETTINGS_BYTES = 128 };

struct sample {
    const char *settings[MAX_SETTINGS]; /* they were separated by "|"; an empty one is NULL */
    const char *bytes;                  /* ends where the input does, so an overrun is seen */
    size_t length;
    char line[SETTINGS_BYTES];
};

/* Called by libFuzzer. */
int LLVMFuzzerInitialize(int *count, char ***arguments);
int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static inline void sample_split(struct sample *sample, const uint8_t *data, size_t size)
{
    const uint8_t *end = memchr(data, '\n', size < SETTINGS_BYTES ? size : SETTINGS_BYTES);
    size_t taken = end ? (size_t)(end - data) + 1 : 0;
    char *rest = sample->line;

    *sample = (struct sample){.bytes = (const char *)data + taken, .length = size - taken};
    if (end)
        memcpy(sample->line, data, taken - 1);
    for (size_t i = 0; i < MAX_SETTINGS && rest; i++) {
        const char *setting = strsep(&rest, "|");

        sample->settings[i] = *setting ? setting : NULL;
    }
}
