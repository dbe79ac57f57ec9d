#include "base/log.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"
#include "cli/weights.h"
#include "mobile/cast/send/interleaver.h"
#include "mobile/cast/send/sender.h"
#include "mobile/cast/wire/fec.h"
#include "origin/s3/bucket_url.h"

#include <errno.h>
#include <getopt.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum flag {
    AS,
    GROUP,
    IFACE,
    KEY,
    RATE,
    OVERHEAD,
    INTERLEAVE,
    WEIGHTS,
    LOG,
    DISKS,
    TTL,
    MTU,
    CYCLES,
    FLAGS
};

static const struct {
    const char *name, *shape, *standard, *help;
} TABLE[FLAGS] = {
    {"as", "URL", NULL, "the URL that receivers mount"},
    {"group", "ADDR:PORT", NULL, "the multicast group; an IPv6 address goes in brackets"},
    {"iface", "IF", NULL, "the only interface to send on"},
    {"key", "FILE", NULL, "the secret key, from larderfs keygen cast"},
    {"rate", "RATE", "100mbit", "all that is sent, headers included"},
    {"overhead", "PERCENT", "15%", "repair packets for each hundred of data, up to 100"},
    {"interleave", "COUNT", NULL, "stripes on the air at once (default: a second's, up to 32)"},
    {"weights", "FILE", NULL, "lines of WEIGHT PATH; popular files are sent more often"},
    {"log", "FILE", NULL, "take the weights from a web server's access log"},
    {"disks", "COUNT", "3", "with weights: how many speeds, each twice the last, up to 5"},
    {"ttl", "HOPS", "1", "how many routers a packet may cross, plus one"},
    {"mtu", "BYTES", NULL, "the path's MTU, if less than the interface's"},
    {"cycles", "COUNT", NULL, "stop after this many"},
};

enum { LEAST_RATE = 8000 };

/* A signal handler has no other way to say it. */
static volatile sig_atomic_t stop; /* NOLINT(cppcoreguidelines-avoid-non-const-global-variables) */

static void on_signal(int number)
{
    stop = number;
}

static int help(void)
{
    puts("Usage: larderfs cast DIR --as URL --group ADDR:PORT --iface IF --key FILE [FLAG]...\n\n"
         "Repeats a folder to any number of receivers, until it is interrupted.\n");
    for (enum flag flag = 0; flag < FLAGS; flag++) {
        printf("  --%s %-*s %s", TABLE[flag].name, 17 - (int)strlen(TABLE[flag].name),
               TABLE[flag].shape, TABLE[flag].help);
        if (TABLE[flag].standard)
            printf(" (default: %s)", TABLE[flag].standard);
        putchar('\n');
    }
    return EXIT_SUCCESS;
}

static void on_began(const struct catalogue *catalogue)
{
    uint64_t files = 0, bytes = 0;

    for (size_t i = 0; i < catalogue->manifest.count; i++) {
        files += !catalogue->manifest.entries[i].folder;
        bytes += catalogue->manifest.entries[i].size;
    }
    printf("Casting %" PRIu64 " file%s, %s, in a cycle of %.2f s\n", files, text_plural(files),
           units_format_size(bytes).text, (double)catalogue->cycle_microseconds / 1e6);
    fflush(stdout);
}

static int parse_url(const char *text, char **url, struct error *error)
{
    struct address address = {0};
    int result = bucket_url_parse(text, &(struct s3_config){0}, &address, error);

    if (result == 0 && (address.user || address.password || address.query))
        result =
            error_set(error, -EINVAL, "a password or a query would be broadcast (leave it out)");
    if (result == 0)
        *url = url_as_folder(address.url);
    address_clear(&address);
    return result;
}

static int parse_value(enum flag flag, const char *value, struct sender_config *config, char **url,
                       struct error *error)
{
    uint64_t disks = 0;
    int result = 0;

    switch (flag) {
    case AS:
        return parse_url(value, url, error);
    case GROUP:
        return network_parse_group(value, &config->group, error);
    case RATE:
        result = units_parse_rate(value, &config->rate, error);
        return result == 0 && config->rate < LEAST_RATE
                   ? error_set(error, -EINVAL, "too slow (use at least 64kbit)")
                   : result;
    case OVERHEAD:
        return units_parse_share(value, &config->overhead, error);
    case INTERLEAVE:
        return units_parse_count(value, 1, INTERLEAVER_MOST_DEPTH, &config->interleave, error);
    case DISKS:
        result = units_parse_count(value, 1, CATALOGUE_DISKS, &disks, error);
        config->programme.disks = (unsigned)disks;
        return result;
    case TTL:
        return units_parse_count(value, 1, 255, &config->hops, error);
    case MTU:
        return units_parse_count(value, SENDER_LEAST_MTU, 65536, &config->mtu, error);
    case CYCLES:
        return units_parse_count(value, 1, UINT32_MAX, &config->cycles, error);
    default:
        return 0;
    }
}

static int configure(const char *const *values, struct sender_config *config, char **url,
                     struct error *error)
{
    for (enum flag flag = 0; flag < FLAGS; flag++) {
        const char *value = values[flag] ? values[flag] : TABLE[flag].standard;

        if (!value && flag <= KEY)
            return error_set(error, -EINVAL, "cast: --%s %s is needed (see larderfs cast --help)",
                             TABLE[flag].name, TABLE[flag].shape);
        if (value && parse_value(flag, value, config, url, error) < 0)
            return error_set(error, -EINVAL, "--%s%s%s: %s", TABLE[flag].name,
                             flag == AS ? "" : " ", flag == AS ? "" : value, error->text);
    }
    config->url = *url;
    config->interface = values[IFACE];
    config->key_path = values[KEY];
    return values[WEIGHTS] && values[LOG]
               ? error_set(error, -EINVAL, "cast: give --weights or --log, not both")
               : 0;
}

static int run(const char *folder, const char *const *values)
{
    struct sigaction action = {.sa_handler = on_signal};
    struct weights weights = {0};
    struct sender_config config = {
        .folder = folder, .began = on_began, .stop = &stop, .programme.weigh_context = &weights};
    struct error error;
    char *url = NULL;
    int result = configure(values, &config, &url, &error),
        status = result < 0 ? EXIT_USAGE : EXIT_FAILURE;

    if (result == 0 && (values[WEIGHTS] || values[LOG])) {
        result = values[LOG] ? weights_read_log(&weights, values[LOG], url, &error)
                             : weights_read(&weights, values[WEIGHTS], &error);
        config.programme.weigh = weights_of;
    }
    if (result == 0 && config.overhead > 0 && !fec_is_available()) {
        log_warning(
            "built without ISA-L, so no repair packets are sent (--overhead 0 accepts that)");
        config.overhead = 0;
    }
    sigaction(SIGINT, &action, NULL);
    sigaction(SIGTERM, &action, NULL);
    if (result == 0)
        result = sender_run(&config, &error);
    if (result < 0)
        log_error("%s", error.text);
    weights_clear(&weights);
    free(url);
    return result < 0 ? status : EXIT_SUCCESS;
}

int command_cast(int argc, char **argv)
{
    enum { FIRST_CODE = 256 };
    struct option flags[FLAGS + 2] = {[FLAGS] = {"help", no_argument, NULL, 'h'}};
    const char *values[FLAGS] = {0};

    for (int flag = 0; flag < FLAGS; flag++)
        flags[flag] = (struct option){TABLE[flag].name, required_argument, NULL, FIRST_CODE + flag};
    for (int code; (code = getopt_long(argc, argv, ":h", flags, NULL)) != -1;) {
        if (code < FIRST_CODE)
            return code == 'h' ? help() : command_bad_option(code, argv);
        values[code - FIRST_CODE] = optarg;
    }
    if (argc - optind == 1)
        return run(argv[optind], values);
    log_error("cast: expected one folder (see larderfs cast --help)");
    return EXIT_USAGE;
}
