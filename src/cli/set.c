#include "base/buffer.h"
#include "base/log.h"
#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/target.h"

#include <errno.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>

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
    int result = request ? target_find(argv[optind], false, &target, &error)
                         : error_set(&error, -EINVAL, "the options are not UTF-8");

    if (result == 0)
        result = control_ask(target.socket, request, NULL, NULL, &reply, &error);
    if (result == 0)
        json_decref(reply);
    else
        log_error("%s: %s", argv[optind], error.text);
    json_decref(request);
    buffer_clear(&options);
    return result == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
