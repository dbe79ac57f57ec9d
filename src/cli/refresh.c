#include "base/log.h"
#include "base/report.h"
#include "base/text.h"
#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/target.h"

#include <getopt.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

/* The mount has escaped the paths. */
static void on_rows(void *context, const json_t *progress)
{
    const char *change = NULL, *path = NULL, *type = NULL;
    json_t *row = NULL;
    size_t i = 0;

    json_array_foreach(json_object_get(progress, "rows"), i, row) {
        if (json_unpack(row, "{ssssss}", "change", &change, "path", &path, "type", &type) != 0)
            continue;
        printf("%-8s %s%s\n", change, path, strcmp(type, "folder") == 0 ? "/" : "");
        ++*(uint64_t *)context;
    }
}

static int refresh(const char *socket, json_t *paths)
{
    json_t *request = json_pack("{sssO}", "command", "refresh", "paths", paths), *reply = NULL;
    uint64_t changes = 0;
    struct error error;
    int result = control_ask(socket, request, on_rows, &changes, &reply, &error);

    json_decref(request);
    if (result < 0) {
        log_error("refresh: %s", error.text);
        return EXIT_FAILURE;
    }
    uint64_t folders = report_get_count(reply, "folders");

    printf("Refreshed %" PRIu64 " folder%s; %" PRIu64 " difference%s\n", folders,
           text_plural(folders), changes, text_plural(changes));
    json_decref(reply);
    return EXIT_SUCCESS;
}

int command_refresh(int argc, char **argv)
{
    int status = command_operands(argc, argv, 1, argc, "one or more paths in a mount");
    const char *socket = NULL;
    json_t *paths = NULL;

    if (status >= 0)
        return status;
    json_t *by_mount = target_group(argv + optind, argc - optind, target_find_unasked);

    status = by_mount ? EXIT_SUCCESS : EXIT_FAILURE;
    json_object_foreach(by_mount, socket, paths)
        status |= refresh(socket, paths);
    json_decref(by_mount);
    return status;
}
