#include "base/log.h"
#include "base/numbers.h"
#include "cli/commands.h"
#include "options/options.h"

#include <ctype.h>
#include <errno.h>
#include <fcntl.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static const struct {
    const char *name;
    int (*run)(int argc, char **argv);
} COMMANDS[] = {
    {"cast", command_cast},       {"keygen", command_keygen},     {"receive", command_unmounted},
    {"peer", command_unmounted},  {"check", command_check},       {"evict", command_paths},
    {"fetch", command_paths},     {"pin", command_paths},         {"unpin", command_paths},
    {"set", command_set},         {"sim", command_sim},           {"status", command_status},
    {"ls", command_ls},           {"manifest", command_manifest}, {"refresh", command_refresh},
    {"unmount", command_unmount},
};

int command_help(void)
{
    puts("Usage: larderfs [-f] [-o OPTION,...] URL MOUNTPOINT\n"
         "       larderfs status MOUNTPOINT|PATH... [--json | --prometheus] [--watch]\n"
         "       larderfs ls [-R] [--json] [PATH]...\n"
         "       larderfs refresh PATH...\n"
         "       larderfs pin | unpin | fetch | evict PATH...\n"
         "       larderfs unpin --all MOUNTPOINT\n"
         "       larderfs set MOUNTPOINT OPTION=VALUE...\n"
         "       larderfs unmount [--lazy] MOUNTPOINT...\n"
         "       larderfs check CACHE_DIR\n"
         "       larderfs keygen manifest|cast|peer FILE\n"
         "       larderfs manifest DIR --key FILE\n"
         "       larderfs cast DIR --as URL FLAG...   (see larderfs cast --help)\n"
         "       larderfs receive | peer [-o OPTION,...] URL\n"
         "       larderfs sim EXPERIMENT [FLAG]...    (see larderfs sim --help)\n"
         "\n"
         "Mounts an HTTP folder read-only, with a cache on disk.\n"
         "\n"
         "  -f, --foreground  stay in the foreground and log to standard error\n"
         "  -h, --help        show this help\n"
         "  -V, --version     show the version\n"
         "\n"
         "Options:");
    options_print_help(stdout);
    return EXIT_SUCCESS;
}

/* How many letters must be added, dropped, changed or swapped with a neighbour; at most `most` + 1.
 */
static unsigned edits_between(const char *a, const char *b, unsigned most)
{
    for (; *a && tolower((unsigned char)*a) == *b; a++)
        b++;
    if (!*a && !*b)
        return 0;
    if (!most)
        return 1;
    unsigned fewest = most;

    if (*a)
        fewest = MIN(fewest, edits_between(a + 1, b, most - 1));
    if (*b)
        fewest = MIN(fewest, edits_between(a, b + 1, most - 1));
    if (*a && *b)
        fewest = MIN(fewest, edits_between(a + 1, b + 1, most - 1));
    if (*a && *b && a[0] == b[1] && a[1] == b[0])
        fewest = MIN(fewest, edits_between(a + 2, b + 2, most - 1));
    return fewest + 1;
}

int command_unknown(const char *word)
{
    enum { MOST_EDITS = 2 };
    const char *nearest = NULL;
    unsigned fewest = (unsigned)MIN(MOST_EDITS, strlen(word) / 2) + 1;

    for (size_t i = 0; i < COUNT_OF(COMMANDS); i++) {
        unsigned edits = edits_between(word, COMMANDS[i].name, MOST_EDITS);

        nearest = edits < fewest ? COMMANDS[i].name : nearest;
        fewest = MIN(fewest, edits);
    }
    if (nearest)
        log_error("%s: neither a command nor a URL (did you mean larderfs %s?)", word, nearest);
    else
        log_error("%s: neither a command nor a URL (see larderfs --help)", word);
    return EXIT_USAGE;
}

int command_bad_option(int code, char **argv)
{
    const char *word = argv[optind - 1];

    if (code == ':')
        log_error("%s: needs a value (see larderfs --help)", word);
    else if (optopt && strncmp(word, "--", 2) != 0)
        log_error("-%c: unknown option (see larderfs --help)", optopt);
    else
        log_error("%.*s: unknown option (see larderfs --help)", (int)strcspn(word, "="), word);
    return EXIT_USAGE;
}

int command_operands_after(int argc, char **argv, const char *flag, int *given, int least, int most,
                           const char *expected)
{
    const struct option flags[] = {
        {"help", no_argument, NULL, 'h'}, {flag, no_argument, given, true}, {0}};
    int code = 0;

    while (code == 0)
        code = getopt_long(argc, argv, ":h", flags, NULL);
    if (code != -1)
        return code == 'h' ? command_help() : command_bad_option(code, argv);
    if (argc - optind >= least && argc - optind <= most)
        return -1;
    log_error("%s: expected %s (see larderfs --help)", argv[0], expected);
    return EXIT_USAGE;
}

int command_operands(int argc, char **argv, int least, int most, const char *expected)
{
    return command_operands_after(argc, argv, NULL, NULL, least, most, expected);
}

/* Otherwise a cache file could become standard error, and get log lines written into it. */
static void fill_standard_descriptors(void)
{
    int file = open("/dev/null", O_RDWR);

    while (file >= 0 && file <= STDERR_FILENO)
        file = open("/dev/null", O_RDWR);
    if (file >= 0)
        close(file);
}

static int dispatch(int argc, char **argv)
{
    for (size_t i = 0; argc > 1 && i < COUNT_OF(COMMANDS); i++)
        if (strcmp(argv[1], COMMANDS[i].name) == 0)
            return COMMANDS[i].run(argc - 1, argv + 1);
    /* Before the flags that follow the word are refused as a mount's. */
    if (argc > 1 && isalpha((unsigned char)*argv[1]) && !strpbrk(argv[1], ":/."))
        return command_unknown(argv[1]);
    return command_mount(argc, argv);
}

int main(int argc, char **argv)
{
    fill_standard_descriptors();
    int status = dispatch(argc, argv);

    if (fflush(stdout) == 0 && !ferror(stdout))
        return status;
    log_error("cannot write the output: %s", strerror(errno));
    return EXIT_FAILURE;
}
