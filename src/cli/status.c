#include "base/log.h"
#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/prometheus.h"
#include "cli/status_text.h"
#include "cli/target.h"

#include <errno.h>
#include <getopt.h>
#include <stdlib.h>
#include <unistd.h>

enum format { FORMAT_TEXT = 0, FORMAT_JSON = 1, FORMAT_PROMETHEUS = 2 };
enum { WATCH_SECONDS = 1 };

/* NULL after a failure, which has been logged. */
static json_t *ask(const char *path, enum format format)
{
    struct target target;
    struct error error;
    json_t *report = NULL;
    int result = target_find(path, &target, &error);

    if (result == 0) {
        json_t *request = json_pack("{sss[s]sb}", "command", *target.path ? "describe" : "status",
                                    "paths", target.path, "draw", format == FORMAT_TEXT);

        result = control_ask(target.socket, request, NULL, NULL, &report, &error);
        json_decref(request);
    }
    if (result < 0)
        log_error("%s: %s", path, error.text);
    return result < 0 ? NULL : report;
}

/* Returns whether every path could be shown. */
static bool show(char **paths, int count, enum format format, bool watching)
{
    json_t *reports = json_array(), *report = NULL;
    size_t i = 0;

    for (int given = 0; given < count; given++)
        if ((report = ask(paths[given], format)))
            json_array_append_new(reports, report);
    if (watching && format != FORMAT_JSON && json_array_size(reports))
        fputs(isatty(STDOUT_FILENO) ? "\033[H\033[J" : "\n", stdout);
    if (format == FORMAT_PROMETHEUS)
        prometheus_print(reports, stdout);
    json_array_foreach(reports, i, report) {
        if (format == FORMAT_JSON) {
            json_dumpf(report, stdout,
                       (watching || count > 1 ? 0 : JSON_INDENT(2)) | JSON_REAL_PRECISION(6));
            putchar('\n');
        } else if (format == FORMAT_TEXT) {
            (json_object_get(report, "url") ? status_print_mount : status_print_path)(report);
        }
    }
    json_decref(reports);
    return i == (size_t)count;
}

int command_status(int argc, char **argv)
{
    static const struct option flags[] = {{"json", no_argument, NULL, FORMAT_JSON},
                                          {"prometheus", no_argument, NULL, FORMAT_PROMETHEUS},
                                          {"watch", no_argument, NULL, 'w'},
                                          {"help", no_argument, NULL, 'h'},
                                          {0}};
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
    if (argc == optind || format == (FORMAT_JSON | FORMAT_PROMETHEUS)) {
        log_error(
            "status: expected one or more paths, and at most one format (see larderfs --help)");
        return EXIT_USAGE;
    }
    while (show(argv + optind, argc - optind, (enum format)format, watching)) {
        if (!watching || fflush(stdout) != 0)
            return EXIT_SUCCESS;
        sleep(WATCH_SECONDS);
    }
    return EXIT_FAILURE;
}
