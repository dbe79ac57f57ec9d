#include "base/clock.h"
#include "base/log.h"
#include "base/progress.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"
#include "manifest/writer.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

struct display {
    struct progress progress;
    double shown_at;
};

static void on_progress(void *context, uint64_t done, uint64_t bytes)
{
    struct display *display = context;

    if (clock_seconds() < display->shown_at + PROGRESS_PERIOD_MS / 1e3)
        return;
    display->shown_at = clock_seconds();
    progress_show(&display->progress, (double)done / (double)bytes, "%s of %s hashed",
                  units_format_size(done).text, units_format_size(bytes).text);
}

int command_manifest(int argc, char **argv)
{
    static const struct option flags[] = {
        {"key", required_argument, NULL, 'k'}, {"help", no_argument, NULL, 'h'}, {0}};
    struct display display = {0};
    struct writer_report report;
    struct error error;
    const char *key = NULL;

    for (int code; (code = getopt_long(argc, argv, ":h", flags, NULL)) != -1;) {
        if (code != 'k')
            return code == 'h' ? command_help() : command_bad_option(code, argv);
        key = optarg;
    }
    if (argc - optind != 1 || !key) {
        log_error(
            "manifest: expected a folder and --key FILE (make one with larderfs keygen manifest)");
        return EXIT_USAGE;
    }
    progress_start(&display.progress);
    int result = writer_run(argv[optind], key, on_progress, &display, &report, &error);

    progress_end(&display.progress);
    if (result < 0) {
        log_error("%s", error.text);
        return EXIT_FAILURE;
    }
    printf("%s " SIGNED_TREE_NAME " (%s, serial %" PRIu64 ") for %" PRIu64
           " file%s, %s; hashed %" PRIu64 " file%s, %s\n",
           report.written ? "Wrote" : "Kept", units_format_size(report.manifest_bytes).text,
           report.serial, report.files, text_plural(report.files),
           units_format_size(report.bytes).text, report.hashed_files,
           text_plural(report.hashed_files), units_format_size(report.hashed_bytes).text);
    return EXIT_SUCCESS;
}
