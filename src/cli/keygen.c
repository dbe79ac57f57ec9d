#include "base/log.h"
#include "cli/commands.h"
#include "mobile/common/keys.h"

#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

int command_keygen(int argc, char **argv)
{
    int status = command_operands(argc, argv, 2, 2, "manifest, cast or peer, and a file to write");
    struct error error;

    if (status >= 0)
        return status;
    const char *kind = argv[optind], *path = argv[optind + 1];
    bool signs = strcmp(kind, "cast") == 0 || strcmp(kind, "manifest") == 0;

    if (!signs && strcmp(kind, "peer") != 0) {
        log_error("keygen: %s: unknown kind of key (use manifest, cast or peer)", kind);
        return EXIT_USAGE;
    }
    if (keys_generate(signs ? KEY_CAST_SECRET : KEY_PEER, path, &error) < 0) {
        log_error("%s", error.text);
        return EXIT_FAILURE;
    }
    puts(signs ? "Wrote the signing key, and beside it the .pub file to give to readers"
               : "Wrote the key; give a copy to each member of the group");
    return EXIT_SUCCESS;
}
