#include "cli/weights.h"

#include "base/buffer.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "base/units.h"
#include "sim/trace/reader.h"
#include "store/hash.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum { MOST_LINE_BYTES = 8192, MOST_NAMES = 10000000 };

static int add(struct weights *weights, uint64_t key, double weight, struct error *error)
{
    double *sum = map_get(&weights->by_key, key);

    if (!sum && weights->by_key.count == MOST_NAMES)
        return error_set(error, -E2BIG, "over 10,000,000 different names");
    if (!sum)
        map_put(&weights->by_key, key, sum = memory_new(double));
    *sum += weight;
    return 0;
}

static int take_line(struct weights *weights, char *line, struct error *error)
{
    double weight = 0;

    line[strcspn(line, "\r\n")] = '\0';
    line += text_starts_with(line, "\xef\xbb\xbf") ? 3 : 0;
    line += strspn(line, " \t");
    if (!*line || *line == '#')
        return 0;
    const char *number = strsep(&line, " \t");

    if (!line || units_parse_number(number, 0, 1e18, &weight, error) < 0)
        return error_set(error, -EINVAL, "expected a weight of 0 or more, a space and a path");
    line += strspn(line, " \t");
    line += text_starts_with(line, "./") ? 2 : *line == '/';
    return add(weights, hash_text(line, 0), weight, error);
}

int weights_read(struct weights *weights, const char *path, struct error *error)
{
    FILE *file = fopen(path, "re");
    char line[MOST_LINE_BYTES + 1];
    size_t number = 0;
    int result = 0;

    if (!file)
        return error_set(error, -errno, "%s: %s", path, strerror(errno));
    while (result == 0 && fgets(line, sizeof(line), file)) {
        number++;
        result = strlen(line) < MOST_LINE_BYTES
                     ? take_line(weights, line, error)
                     : error_set(error, -EINVAL, "over %d bytes long", MOST_LINE_BYTES);
    }
    if (result < 0)
        error_format(error, "%s: line %zu: %s", path, number, error->text);
    else if (ferror(file))
        result = error_set(error, -errno, "%s: %s", path, strerror(errno));
    fclose(file);
    return result;
}

int weights_read_log(struct weights *weights, const char *path, const char *url,
                     struct error *error)
{
    struct trace_request requests[256];
    struct trace_reader *reader = NULL;
    int file = open(path, O_RDONLY | O_CLOEXEC);

    if (file < 0)
        return error_set(error, -errno, "%s: %s", path, strerror(errno));
    int result =
        trace_reader_open(input_from_descriptor(file), &(struct trace_options){0}, &reader, error);
    bool opened = result == 0;

    weights->url = url;
    for (ssize_t count = 1; result == 0 && count > 0;) {
        count = trace_reader_next(reader, requests, COUNT_OF(requests), error);
        result = (int)MIN(count, 0);
        for (ssize_t i = 0; i < count && result == 0; i++)
            result = add(weights, requests[i].key, 1, error);
    }
    if (opened)
        trace_reader_close(reader);
    close(file);
    return result < 0 ? error_set(error, result, "%s: %s", path, error->text) : 0;
}

void weights_clear(struct weights *weights)
{
    size_t cursor = 0;

    for (double *weight; (weight = map_next(&weights->by_key, &cursor));)
        free(weight);
    map_clear(&weights->by_key);
}

static double find(const struct weights *weights, const char *name)
{
    const double *weight = map_get(&weights->by_key, hash_text(name, 0));

    return weight ? *weight : 0;
}

/* The file's URL, with everything escaped but letters, digits and `plain`. */
static char *spell(const char *url, const char *path, const char *plain)
{
    struct buffer text = {0};
    char escape[4];

    buffer_append(&text, url, strlen(url));
    for (const unsigned char *at = (const unsigned char *)path; *at; at++) {
        snprintf(escape, sizeof(escape), isalnum(*at) || strchr(plain, *at) ? "%c" : "%%%02X", *at);
        buffer_append(&text, escape, strlen(escape));
    }
    return text.bytes;
}

/* A log has a name as the client spelt it: whole for a proxy, and escaped more or less. */
double weights_of(void *context, const char *path)
{
    const struct weights *weights = context;

    if (!weights->url)
        return find(weights, path);
    char *strict = spell(weights->url, path, "/-._~"),
         *lax = spell(weights->url, path, "/-._~!$&'()*+,;=:@[]");
    size_t site = (size_t)(strchr(strstr(weights->url, "://") + 3, '/') - weights->url);
    double weight = find(weights, strict) + find(weights, strict + site);

    if (strcmp(strict, lax) != 0)
        weight += find(weights, lax) + find(weights, lax + site);
    free(lax);
    free(strict);
    return weight;
}
