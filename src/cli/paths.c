/* pin, unpin, fetch and evict. */
#include "base/clock.h"
#include "base/log.h"
#include "base/progress.h"
#include "base/report.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/target.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

struct display {
    struct progress progress;
};

static struct units_text rate_of(const struct display *display, const json_t *figures)
{
    double seconds = clock_seconds() - display->progress.started_at;

    return units_format_size(
        (uint64_t)((double)report_get_count(figures, "downloaded_bytes") / seconds));
}

static void on_progress(void *context, const json_t *figures)
{
    struct display *display = context;
    uint64_t total = report_get_count(figures, "bytes"),
             done = report_get_count(figures, "done_bytes");
    uint64_t downloaded = report_get_count(figures, "downloaded_bytes");
    struct units_text done_text = units_format_size(done), total_text = units_format_size(total),
                      rate = rate_of(display, figures);

    if (json_is_true(json_object_get(figures, "surveying")))
        progress_show(&display->progress, 0, "%" PRIu64 " files found",
                      report_get_count(figures, "files"));
    else if (total > done)
        progress_show(&display->progress, (double)downloaded / (double)(downloaded + total - done),
                      "%s of %s, %s/s", done_text.text, total_text.text, rate.text);
}

static int print_outcome(const char *command, const struct display *display, const json_t *reply)
{
    uint64_t files = report_get_count(reply, "files"),
             pinned = report_get_count(reply, "pinned_files");
    struct units_text bytes = units_format_size(report_get_count(reply, "bytes")),
                      rate = rate_of(display, reply);
    struct units_text downloaded = units_format_size(report_get_count(reply, "downloaded_bytes"));
    const char *plural = text_plural(files);

    if (strcmp(command, "unpin") == 0)
        printf("Removed %" PRIu64 " pin%s\n", files, plural);
    else if (strcmp(command, "evict") == 0)
        printf("Evicted %" PRIu64 " file%s, %s\n", files, plural, bytes.text);
    else
        printf("%s %" PRIu64 " file%s, %s; downloaded %s at %s/s\n",
               strcmp(command, "pin") == 0 ? "Pinned" : "Fetched", files, plural, bytes.text,
               downloaded.text, rate.text);
    if (pinned)
        log_error("evict: kept %" PRIu64 " pinned file%s (unpin first)", pinned,
                  text_plural(pinned));
    return pinned ? EXIT_FAILURE : EXIT_SUCCESS;
}

static int ask(const char *command, const char *socket, json_t *paths, bool all)
{
    json_t *request = json_pack("{sssOsb}", "command", command, "paths", paths, "all", all),
           *reply = NULL;
    struct display display;
    struct error error;

    progress_start(&display.progress);
    int result = control_ask(socket, request, on_progress, &display, &reply, &error);
    progress_end(&display.progress);
    json_decref(request);
    if (result < 0) {
        log_error("%s: %s", command, error.text);
        return EXIT_FAILURE;
    }
    int status = print_outcome(command, &display, reply);
    json_decref(reply);
    return status;
}

/* The paths of one mount go together, so that they fit or are refused together. */
int command_paths(int argc, char **argv)
{
    bool unpins = strcmp(argv[0], "unpin") == 0;
    int all = 0;
    int status = command_operands_after(argc, argv, unpins ? "all" : NULL, &all, 1, argc,
                                        "one or more paths in a mount");
    const char *socket = NULL;
    json_t *paths = NULL;

    if (status >= 0)
        return status;
    json_t *by_mount =
        target_group(argv + optind, argc - optind, unpins ? target_find_unasked : target_find);

    status = by_mount ? EXIT_SUCCESS : EXIT_FAILURE;
    json_object_foreach(by_mount, socket, paths)
        status |= ask(argv[0], socket, paths, all);
    json_decref(by_mount);
    return status;
}
