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
        (*target->path ? status_print_path : status_print_mount)(report);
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
