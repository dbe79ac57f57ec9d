#include "fs/mount.h"

#include "base/log.h"
#include "base/text.h"
#include "cli/background.h"
#include "cli/commands.h"
#include "cli/mount_table.h"
#include "cli/unmounted.h"

#include <getopt.h>
#include <malloc.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

/* From parse_arguments(): there is no exit status yet. */
enum { GO_ON = -1 };

struct arguments {
    struct options options;
    bool foreground;
    bool helper;         /* run by mount(8), whose flags differ */
    bool fake;           /* check the arguments and do nothing */
    const char *command; /* "receive" or "peer", which take no mount point; or NULL */
    const char *mountpoint;
};

/* ps shows the arguments' own memory, so the URL there is replaced by its public form. */
static void hide_secrets(char *argument, const struct address *address)
{
    if (address->user || address->password || address->query)
        strncpy(argument, address->url, strlen(argument));
}

static void hide_proxy_password(char *list)
{
    for (char *value = list; (value = strstr(value, "proxy="));) {
        char *at = strchr(value += strlen("proxy="), '@');

        if (at)
            memset(value, '*', (size_t)(at - value));
    }
}

/* A second mount would hide the first. One of another kind, such as an automounter's or a tmpfs, is
 * there to be mounted on. Returns GO_ON or the exit status. */
static int check_vacant(const struct arguments *arguments, const char *url, const char *mountpoint)
{
    struct mount_entry entry;

    if (!mount_table_find(mountpoint, &entry) || !text_starts_with(entry.type, "fuse"))
        return GO_ON;
    bool own = strcmp(entry.type, MOUNT_TABLE_OWN_TYPE) == 0;

    /* mount -a cannot tell that a line is mounted if the table has only its URL's public form. */
    if (arguments->helper && own && strcmp(entry.source, url) != 0 &&
        strcmp(entry.source, address_shown(&arguments->options.engine.address)) == 0)
        return EXIT_SUCCESS;
    log_error("mount point %s: %s is mounted there already (run %s on it first)", mountpoint,
              entry.source, own ? "larderfs unmount" : "fusermount3 -u");
    return EXIT_FAILURE;
}

static int finish_options(struct options *options, const char *url)
{
    struct error error;

    if (options_finish(options, url, &error) == 0 &&
        sources_configure(&options->sources, &options->engine, &error) == 0)
        return GO_ON;
    log_error("%s", error.text);
    return EXIT_USAGE;
}

static int take_url(int count, char **operands, struct arguments *arguments)
{
    struct options *options = &arguments->options;

    if (count != 1) {
        log_error("%s: expected a URL (see larderfs --help)", arguments->command);
        return EXIT_USAGE;
    }
    bool peer = strcmp(arguments->command, "peer") == 0;

    if (!(peer ? options->sources.mobile.peer_key : options->sources.mobile.receive)) {
        log_error("%s: needs -o %s", arguments->command,
                  peer ? "peer_key=FILE,iface=IF" : "receive=ADDR:PORT,receive_key=FILE");
        return EXIT_USAGE;
    }
    int status = finish_options(options, operands[0]);

    if (status == GO_ON)
        hide_secrets(operands[0], &options->engine.address);
    return status;
}

static int take_operands(int count, char **operands, struct arguments *arguments)
{
    if (count > 0 && !arguments->helper && !strpbrk(operands[0], count == 2 ? ":/." : ":"))
        return command_unknown(operands[0]);
    if (count != 2) {
        log_error("expected a URL and a mount point (see larderfs --help)");
        return EXIT_USAGE;
    }
    if (finish_options(&arguments->options, operands[0]) != GO_ON)
        return EXIT_USAGE;
    int status = arguments->fake ? GO_ON : check_vacant(arguments, operands[0], operands[1]);

    if (status != GO_ON)
        return status;
    hide_secrets(operands[0], &arguments->options.engine.address);
    arguments->mountpoint = operands[1];
    arguments->options.sources.mobile.mountpoint = realpath(operands[1], NULL);
    return GO_ON;
}

static int parse_arguments(int argc, char **argv, struct arguments *arguments)
{
    static const struct option flags[] = {{"foreground", no_argument, NULL, 'f'},
                                          {"help", no_argument, NULL, 'h'},
                                          {"version", no_argument, NULL, 'V'},
                                          {0}};
    struct error error;

    for (int code; (code = getopt_long(argc, argv, arguments->helper ? ":fho:Vnsvt:" : ":fho:V",
                                       flags, NULL)) != -1;) {
        switch (code) {
        case 'f':
            *(arguments->helper ? &arguments->fake : &arguments->foreground) = true;
            break;
        case 'n':
        case 's':
        case 't':
        case 'v':
            break;
        case 'h':
            return command_help();
        case 'V':
            puts(PACKAGE_STRING);
            return EXIT_SUCCESS;
        case 'o':
            if (options_parse(&arguments->options, optarg, &error) < 0) {
                log_error("%s", error.text);
                return EXIT_USAGE;
            }
            hide_proxy_password(optarg);
            break;
        default:
            return command_bad_option(code, argv);
        }
    }
    return (arguments->command ? take_url : take_operands)(argc - optind, argv + optind, arguments);
}

/* Every open file takes a descriptor of ours too. */
static void raise_descriptor_limit(void)
{
    struct rlimit limit;

    if (getrlimit(RLIMIT_NOFILE, &limit) == 0) {
        limit.rlim_cur = limit.rlim_max;
        setrlimit(RLIMIT_NOFILE, &limit);
    }
}

/* Blocks come and go by the thousand a second. Memory given back to the kernel after each would
 * cost a page fault for every 4 KiB that arrives. */
static void keep_freed_memory(void)
{
    mallopt(M_TRIM_THRESHOLD, 8 << 20);
    mallopt(M_MMAP_THRESHOLD, 2 << 20);
}

static void stay(void *context)
{
    (void)context;
}

static int run(const struct arguments *arguments)
{
    struct background background = {0};
    struct error error;
    int status = arguments->foreground ? GO_ON : background_fork(&background);

    if (status != GO_ON)
        return status;
    log_show_debug(arguments->options.debug);
    raise_descriptor_limit();
    keep_freed_memory();
    /* Both come back as errors from the call that caused them. */
    signal(SIGPIPE, SIG_IGN);
    signal(SIGXFSZ, SIG_IGN);
    int result = arguments->command ? unmounted_serve(&arguments->options.engine, &error)
                                    : mount_serve(&arguments->options, arguments->mountpoint,
                                                  arguments->foreground ? stay : background_ready,
                                                  &background, &error);

    if (result == 0)
        return EXIT_SUCCESS;
    log_error("%s", error.text);
    return EXIT_FAILURE;
}

static int parse_and_run(int argc, char **argv, struct arguments arguments)
{
    options_init(&arguments.options);
    int status = parse_arguments(argc, argv, &arguments);

    if (status == GO_ON)
        status = arguments.fake ? EXIT_SUCCESS : run(&arguments);
    options_clear(&arguments.options);
    return status;
}

int command_mount(int argc, char **argv)
{
    return parse_and_run(
        argc, argv, (struct arguments){.helper = text_starts_with(basename(argv[0]), "mount.")});
}

int command_unmounted(int argc, char **argv)
{
    return parse_and_run(argc, argv, (struct arguments){.command = argv[0], .foreground = true});
}
