#include "base/log.h"
#include "cli/commands.h"
#include "mobile/common/keys.h"

#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int command_keygen(int argc, char **argv)
{
    int status = command_operands(argc, argv, 2, 2, "cast or peer, and a file to write");
    struct error error;

    if (status >= 0)
        return status;
    const char *kind = argv[optind], *path = argv[optind + 1];
    bool cast = strcmp(kind, "cast") == 0;

    if (!cast && strcmp(kind, "peer") != 0) {
        log_error("keygen: %s: unknown kind of key (use cast or peer)", kind);
        return EXIT_USAGE;
    }
    if (keys_generate(cast ? KEY_CAST_SECRET : KEY_PEER, path, &error) < 0) {
        log_error("%s", error.text);
        return EXIT_FAILURE;
    }
    puts(cast ? "Wrote the sender's key, and beside it the .pub file to give to receivers"
              : "Wrote the key; give a copy to each member of the group");
    return EXIT_SUCCESS;
}
