#include "base/log.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"
#include "engine/control.h"
#include "fs/mount.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <limits.h>
#include <string.h>
#include <sys/xattr.h>

struct shown {
    char text[TEXT_ESCAPED_SIZE(PATH_MAX)];
};

static uint64_t count(const json_t *object, const char *key)
{
    return (uint64_t)json_integer_value(json_object_get(object, key));
}

static double number(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

static struct units_text size(const json_t *object, const char *key)
{
    return units_format_size(count(object, key));
}

static struct shown text(const json_t *object, const char *key)
{
    const char *value = json_string_value(json_object_get(object, key));
    struct shown shown;

    text_escape(shown.text, sizeof(shown.text), value ? value : "");
    return shown;
}

static void print_reader(const json_t *reader)
{
    printf("  reader     pid %" PRIu64 " %s at %s, %.1f Mbit/s, %.1f s buffered%s\n",
           count(reader, "pid"), text(reader, "mode").text, size(reader, "position").text,
           number(reader, "bytes_per_s") * 8 / 1e6, number(reader, "buffered_s"),
           json_is_true(json_object_get(reader, "riding")) ? ", riding on another's fetch" : "");
}

static void print_stream(const json_t *stream)
{
    const json_t *item = NULL;
    size_t i = 0;

    printf("\nStream       %s\n  cached     %s of %s\n  levels 0-7", text(stream, "path").text,
           size(stream, "cached_bytes").text, size(stream, "size").text);
    json_array_foreach(json_object_get(stream, "blocks_per_level"), i, item)
        printf(" %" JSON_INTEGER_FORMAT, json_integer_value(item));
    puts(" blocks");
    json_array_foreach(json_object_get(stream, "readers"), i, item)
        print_reader(item);
}

static void print_report(const json_t *report)
{
    const json_t *sources = json_object_get(report, "bytes_by_source"), *stream = NULL;
    size_t i = 0;

    printf("URL          %s\n", text(report, "url").text);
    printf("Cache        %s\n", text(report, "cache_dir").text);
    printf("Policy       %s for files, %s for streams\n", text(report, "policy").text,
           text(report, "stream_policy").text);
    printf("Space        %s of %s: files %s, streams %s, index %s\n",
           size(report, "used_bytes").text, size(report, "cache_size").text,
           size(report, "file_bytes").text, size(report, "stream_bytes").text,
           size(report, "index_bytes").text);
    printf("Objects      %" PRIu64 "\n", count(report, "objects"));
    printf("Hits         %" PRIu64 " of %" PRIu64 " opens (%.1f%%)\n", count(report, "hits"),
           count(report, "accesses"), 100 * number(report, "hit_ratio"));
    printf("Bytes read   %s from the cache, %s from the origin\n", size(sources, "cache").text,
           size(sources, "origin").text);
    printf("Downloaded   %s in %" PRIu64 " requests\n", size(report, "downloaded_bytes").text,
           count(report, "requests"));
    printf("Mean access  %.1f ms\n", 1000 * number(report, "mean_access_s"));
    json_array_foreach(json_object_get(report, "streams"), i, stream)
        print_stream(stream);
}

static int fetch_report(const char *path, json_t **report, struct error *error)
{
    char socket[PATH_MAX] = "";

    if (getxattr(path, MOUNT_CONTROL_ATTRIBUTE, socket, sizeof(socket) - 1) >= 0)
        return control_ask(socket, "status", report, error);
    if (errno == ENODATA || errno == ENOTSUP)
        return error_set(error, -EINVAL, "not a larderfs mount");
    return error_set(error, -EIO, "%s", strerror(errno));
}

int command_status(int argc, char **argv)
{
    static const struct option flags[] = {
        {"json", no_argument, NULL, 'j'}, {"help", no_argument, NULL, 'h'}, {0}};
    json_t *report = NULL;
    struct error error;
    bool json = false;

    for (int code; (code = getopt_long(argc, argv, ":h", flags, NULL)) != -1;) {
        if (code != 'j')
            return code == 'h' ? command_help() : command_bad_option(code, argv);
        json = true;
    }
    if (argc - optind != 1) {
        log_error("status: expected one mount point (see larderfs --help)");
        return EXIT_USAGE;
    }
    if (fetch_report(argv[optind], &report, &error) < 0) {
        log_error("%s: %s", argv[optind], error.text);
        return EXIT_FAILURE;
    }
    if (json) {
        json_dumpf(report, stdout, JSON_INDENT(2) | JSON_REAL_PRECISION(6));
        putchar('\n');
    } else {
        print_report(report);
    }
    json_decref(report);
    return EXIT_SUCCESS;
}
