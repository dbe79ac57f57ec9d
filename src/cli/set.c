#include "base/buffer.h"
#include "base/log.h"
#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/target.h"
#include "options/options.h"

#include <errno.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>

/* A mistake in the settings themselves is a usage error, whatever is mounted. */
static int check_settings(const char *list, struct error *error)
{
    struct options options;

    options_init(&options);
    options.running = true;
    int result = options_parse(&options, list, error);

    options_clear(&options);
    return result;
}

int command_set(int argc, char **argv)
{
    int status =
        command_operands(argc, argv, 2, argc, "a mount point and one or more OPTION=VALUE");
    struct buffer options = {0};
    struct target target;
    struct error error;
    json_t *reply = NULL;

    if (status >= 0)
        return status;
    for (int i = optind + 1; i < argc; i++) {
        buffer_append(&options, ",", i > optind + 1);
        buffer_append(&options, argv[i], strlen(argv[i]));
    }
    json_t *request = json_pack("{ssss}", "command", "set", "options", options.bytes);
    int result = request ? check_settings(options.bytes, &error)
                         : error_set(&error, -EINVAL, "the options are not UTF-8");

    status = result < 0 ? EXIT_USAGE : EXIT_FAILURE;
    if (result == 0)
        result = target_find(argv[optind], &target, &error);
    if (result == 0)
        result = control_ask(target.socket, request, NULL, NULL, &reply, &error);
    if (result == 0)
        json_decref(reply);
    else
        log_error("%s: %s", argv[optind], error.text);
    json_decref(request);
    buffer_clear(&options);
    return result == 0 ? EXIT_SUCCESS : status;
}
