#include "base/log.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"
#include "cli/prometheus.h"
#include "cli/target.h"
#include "engine/control.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <limits.h>
#include <string.h>
#include <unistd.h>

enum format { FORMAT_TEXT = 0, FORMAT_JSON = 1, FORMAT_PROMETHEUS = 2 };
enum { WATCH_SECONDS = 1 };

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

static bool flag(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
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
           flag(reader, "riding") ? ", riding on another's fetch" : "");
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
    printf("Network      %s%s",
           flag(report, "offline_forced") ? "offline by option"
           : flag(report, "offline")      ? "offline"
                                          : "online",
           flag(report, "metered") ? ", metered" : "");
    if (count(report, "max_rate"))
        printf(", at most %s/s", size(report, "max_rate").text);
    putchar('\n');
    printf("Policy       %s for files, %s for streams\n", text(report, "policy").text,
           text(report, "stream_policy").text);
    printf("Space        %s of %s: files %s, streams %s, pinned %s, index %s\n",
           size(report, "used_bytes").text, size(report, "cache_size").text,
           size(report, "file_bytes").text, size(report, "stream_bytes").text,
           size(report, "pinned_bytes").text, size(report, "index_bytes").text);
    printf("Objects      %" PRIu64 "\n", count(report, "objects"));
    printf("Hits         %" PRIu64 " of %" PRIu64 " opens (%.1f%%)\n", count(report, "hits"),
           count(report, "accesses"), 100 * number(report, "hit_ratio"));
    printf("Bytes read   %s from the cache, %s from the origin\n", size(sources, "cache").text,
           size(sources, "origin").text);
    printf("Downloaded   %s in %" PRIu64 " requests\n", size(report, "downloaded_bytes").text,
           count(report, "requests"));
    printf("Mean access  %.1f ms\n", 1000 * number(report, "mean_access_s"));
    json_array_foreach(json_object_get(report, "pins"), i, stream)
        printf("Pinned       %s\n", json_string_value(stream));
    json_array_foreach(json_object_get(report, "streams"), i, stream)
        print_stream(stream);
}

static void print_path(const json_t *report)
{
    bool file = json_object_get(report, "size");

    printf("%s: %s", text(report, "path").text, size(report, "cached_bytes").text);
    if (file)
        printf(" of %s cached (%" PRIu64 "%%)", size(report, "size").text,
               count(report, "size")
                   ? (uint64_t)(100 * number(report, "cached_bytes") / number(report, "size"))
                   : 100);
    printf("%s, %s%s\n", file ? "" : " cached", flag(report, "pinned") ? "pinned" : "not pinned",
           flag(report, "stale") ? ", stale" : "");
}

static int show(const struct target *target, enum format format, bool watching, struct error *error)
{
    json_t *request = json_pack("{sss[s]}", "command", *target->path ? "describe" : "status",
                                "paths", target->path);
    json_t *report = NULL;
    int result = control_ask(target->socket, request, NULL, NULL, &report, error);

    json_decref(request);
    if (result < 0)
        return result;
    if (watching && format != FORMAT_JSON)
        fputs(isatty(STDOUT_FILENO) ? "\033[H\033[J" : "\n", stdout);
    if (format == FORMAT_JSON) {
        json_dumpf(report, stdout, (watching ? 0 : JSON_INDENT(2)) | JSON_REAL_PRECISION(6));
        putchar('\n');
    } else if (format == FORMAT_PROMETHEUS) {
        prometheus_print(report, stdout);
    } else {
        (*target->path ? print_path : print_report)(report);
    }
    json_decref(report);
    return 0;
}

int command_status(int argc, char **argv)
{
    static const struct option flags[] = {{"json", no_argument, NULL, FORMAT_JSON},
                                          {"prometheus", no_argument, NULL, FORMAT_PROMETHEUS},
                                          {"watch", no_argument, NULL, 'w'},
                                          {"help", no_argument, NULL, 'h'},
                                          {0}};
    struct target target;
    struct error error;
    int format = FORMAT_TEXT;
    bool watching = false;

    for (int code; (code = getopt_long(argc, argv, ":h", flags, NULL)) != -1;) {
        if (code == 'w')
            watching = true;
        else if (code == FORMAT_JSON || code == FORMAT_PROMETHEUS)
            format |= code;
        else
            return code == 'h' ? command_help() : command_bad_option(code, argv);
    }
    if (argc - optind != 1 || format == (FORMAT_JSON | FORMAT_PROMETHEUS)) {
        log_error("status: expected one path, and at most one format (see larderfs --help)");
        return EXIT_USAGE;
    }
    int result = target_find(argv[optind], false, &target, &error);
    while (result == 0 && (result = show(&target, (enum format)format, watching, &error)) == 0 &&
           watching && fflush(stdout) == 0)
        sleep(WATCH_SECONDS);
    if (result < 0)
        log_error("%s: %s", argv[optind], error.text);
    return result < 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
