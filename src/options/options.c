#include "options/options.h"

#include "base/list.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "base/units.h"
#include "mobile/cast/receive/assembler.h"
#include "options/option_values.h"
#include "origin/s3/bucket_url.h"
#include "store/hash.h"
#include "store/store.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <pwd.h>
#include <string.h>
#include <unistd.h>

static const char *mountable_policy(size_t index)
{
    return policy_name(index)                    ? policy_name(index)
           : index > 0 && policy_name(index - 1) ? "coop"
                                                 : NULL;
}

static int parse_policy(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    size_t index = 0;
    struct engine_config *config = container_of(field, struct engine_config, policy.name);
    int result = units_parse_name(value, mountable_policy, &index, error);

    (void)option;
    /* Recency decides among what the peers have no opinion on. */
    config->cooperative = !policy_name(index);
    config->policy.name = config->cooperative ? "lru" : policy_name(index);
    return result;
}

/* A player waits out an outage of this many seconds, unless a timeout is given. */
enum { DEFAULT_OUTAGE_TIMEOUT = 600 };

static int parse_timeout(const struct option *option, const char *value, void *field,
                         struct error *error)
{
    struct engine_config *config = container_of(field, struct engine_config, timeout);
    int result = option_parse_seconds(option, value, field, error);

    config->outage_timeout = config->timeout;
    return result;
}

static int parse_metered(const struct option *option, const char *value, void *field,
                         struct error *error)
{
    bool automatic = strcmp(value, "auto") == 0, metered = false;

    if (!automatic && option_parse_switch(option, value, &metered, error) < 0)
        return error_set(error, -EINVAL, "unknown value (use auto, yes or no)");
    *(enum metered_mode *)field = automatic ? METERED_AUTO : metered ? METERED_YES : METERED_NO;
    return 0;
}

static int parse_data_limit(const struct option *option, const char *value, void *field,
                            struct error *error)
{
    struct data_limit *limit = field;
    const char *slash = strchr(value, '/');
    int period = slash ? option_find_word("day|month", slash + 1) : -1;

    *limit = (struct data_limit){0};
    if (strcmp(value, "none") == 0)
        return 0;
    if (period < 0)
        return error_set(error, -EINVAL, "%s period (use SIZE/day, SIZE/month or none)",
                         slash ? "unknown" : "no");
    char *size = text_format("%.*s", (int)(slash - value), value);
    int result = option_parse_size(option, size, &limit->bytes, error);

    limit->period = (enum data_period)period;
    free(size);
    return result;
}

static int parse_mirror(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    struct sources_config *config = field;
    struct address *address = &config->mirrors[config->mirror_count];

    (void)option;
    if (config->mirror_count == SOURCES_MAX_MIRRORS)
        return error_set(error, -EINVAL, "over %d mirrors", SOURCES_MAX_MIRRORS);
    int result = address_parse(value, address, error);

    config->mirror_count += result == 0;
    if (result == 0 && (address->user || address->password || address->query))
        return error_set(error, -EINVAL,
                         "other users could see a password or a query here (give the mirror an "
                         "entry in netrc_file)");
    return result;
}

#define FIELD(member) offsetof(struct options, member)

static const struct option OPTIONS[] = {
    {"cache_dir", "DIR", NULL, option_parse_path, FIELD(engine.cache_dir), 0, 0, FIXED,
     "where to cache (default: one folder per URL under ~/.cache/larderfs)"},
    {"cache_size", "SIZE", "10G", option_parse_size, FIELD(engine.cache_size), STORE_MIN_SIZE, 0,
     LIVE, "hard limit on the cache, index included"},
    {"ttl", "TIME", "300", option_parse_seconds, FIELD(engine.ttl), 0, INFINITY, LIVE,
     "how long listings and files count as current: seconds, or 5m, 1h, 2d"},
    {"passthrough", NULL, NULL, option_parse_switch, FIELD(engine.passthrough), 0, 0, FIXED,
     "let the kernel read whole files by itself, without checksums"},
    {"offline", NULL, NULL, option_parse_switch, FIELD(engine.offline_forced), 0, 0, LIVE,
     "never use the server"},
    {"metered", "auto|yes|no", "auto", parse_metered, FIELD(engine.metered_mode), 0, 0, LIVE,
     "fetch only what is asked for; auto follows NetworkManager"},
    {"data_limit", "SIZE/PERIOD", NULL, parse_data_limit, FIELD(engine.data_limit), 1024, 0, LIVE,
     "most that servers may send: 2G/month, 100M/day or none"},
    {"hide_uncached", NULL, NULL, option_parse_switch, FIELD(engine.hide_uncached), 0, 0, LIVE,
     "while offline, list only what can be read whole"},
    {"prefetch", "yes|no", "yes", option_parse_switch, FIELD(engine.prefetch), 0, 0, LIVE,
     "fetch the files that are likely to be opened next"},
    {"max_rate", "RATE", NULL, option_parse_rate, FIELD(engine.max_rate), 1000, 0, LIVE,
     "cap on bandwidth: 2mbit, or 250K for bytes a second"},
    {"policy", "NAME", "pnorm-auto", parse_policy, FIELD(engine.policy.name), 0, 0, LIVE,
     "which files to evict: also pnorm, slru, lru, gdsf, sieve, s3-fifo, coop"},
    {"pnorm_form", "and|or", "and", option_parse_choice, FIELD(engine.policy.pnorm_form), 0, 0,
     LIVE, "keep files that are recent and large, or either"},
    {"pnorm_p", "NUMBER", "2", option_parse_number, FIELD(engine.policy.pnorm_p), 1, INFINITY, LIVE,
     "the norm's exponent, from 1 to inf"},
    {"pnorm_size_weight", "NUMBER", "0.5", option_parse_number,
     FIELD(engine.policy.pnorm_size_weight), 0, 1, LIVE,
     "the weight of size against recency, from 0 to 1"},
    {"pnorm_refill", "yes|no", "yes", option_parse_switch, FIELD(engine.policy.pnorm_refill), 0, 0,
     LIVE, "put back victims that still fit"},
    {"stream_policy", "pbc|lru", "pbc", option_parse_choice, FIELD(engine.stream_policy), 0, 0,
     LIVE, "which blocks of streams to evict"},
    {"stream_share", "PERCENT", "50%", option_parse_share, FIELD(engine.stream_share), 0, 0, LIVE,
     "the streams' part of a full cache"},
    {"pbc_period", "TIME", "300", option_parse_seconds, FIELD(engine.pbc_period), 0.001, 1e6, LIVE,
     "how far ahead of a viewer blocks have priority"},
    {"stream_mmap", NULL, NULL, option_parse_switch, FIELD(engine.stream_mmap), 0, 0, LIVE,
     "before Linux 6.6, allow shared mmap of partly cached streams"},
    {"s3_endpoint", "URL", NULL, option_parse_text, FIELD(sources.s3.endpoint), 0, 0, FIXED,
     "the store that has the s3:// URL's bucket (default: AWS)"},
    {"s3_region", "NAME", NULL, option_parse_text, FIELD(sources.s3.region), 0, 0, FIXED,
     "the bucket's region (default: found from the reply)"},
    {"s3_profile", "NAME", NULL, option_parse_text, FIELD(sources.s3.profile), 0, 0, FIXED,
     "the AWS profile to sign with (default: from AWS_PROFILE and its kin)"},
    {"manifest_key", "FILE", NULL, option_parse_file, FIELD(sources.manifest_key), 0, 0, FIXED,
     "mount by the folder's manifest, signed for this public key"},
    {"mirror", "URL", NULL, parse_mirror, FIELD(sources), 0, 0, FIXED,
     "another server of the same tree; may be repeated"},
    {"max_connections", "COUNT", "16", option_parse_count, FIELD(sources.max_connections), 1, 256,
     FIXED, "most connections open at once"},
    {"timeout", "TIME", "30", parse_timeout, FIELD(engine.timeout), 0.1, 86400, LIVE,
     "how long a request may go without progress"},
    {"links", "inside|any", "inside", option_parse_choice, FIELD(engine.links), 0, 0, FIXED,
     "list only what lies inside a folder, or any file that its page links to"},
    {"proxy", "URL", NULL, option_parse_proxy, FIELD(sources.access.proxy), 0, 0, FIXED,
     "a proxy, or nothing for none (default: from http_proxy and its kin)"},
    {"auth", "any|basic", "any", option_parse_choice, FIELD(sources.access.auth), 0, 0, FIXED,
     "over plain HTTP, send the password once asked, or with every request"},
    {"credentials_file", "FILE", NULL, option_parse_file, FIELD(sources.access.credentials_file), 0,
     0, FIXED, "a line of user:password, for Basic or Digest"},
    {"netrc_file", "FILE", NULL, option_parse_file, FIELD(sources.access.netrc_file), 0, 0, FIXED,
     "where to look up credentials (default: ~/.netrc)"},
    {"bearer_file", "FILE", NULL, option_parse_file, FIELD(sources.access.bearer_file), 0, 0, FIXED,
     "a bearer token"},
    {"header_file", "FILE", NULL, option_parse_file, FIELD(sources.access.header_file), 0, 0, FIXED,
     "extra request headers, one a line"},
    {"ca_file", "FILE", NULL, option_parse_file, FIELD(sources.access.ca_file), 0, 0, FIXED,
     "trust these certificate authorities instead of the system's"},
    {"cert_file", "FILE", NULL, option_parse_file, FIELD(sources.access.cert_file), 0, 0, FIXED,
     "a client certificate, in PEM"},
    {"key_file", "FILE", NULL, option_parse_file, FIELD(sources.access.key_file), 0, 0, FIXED,
     "its private key, if that is a separate file"},
    {"iface", "IF", NULL, option_parse_list, FIELD(sources.mobile.interfaces), 0, 8, FIXED,
     "where to listen for a broadcast and for peers; join several with +"},
    {"receive", "ADDR:PORT", NULL, option_parse_group, FIELD(sources.mobile.receive), 0, 0, FIXED,
     "fill the cache from the broadcast to this multicast group"},
    {"receive_key", "FILE", NULL, option_parse_file, FIELD(sources.mobile.receive_key), 0, 0, FIXED,
     "the sender's public key"},
    {"receive_policy", "pix|pt|cb-pt|rib-pt|rib-pt2", "rib-pt2", option_parse_choice,
     FIELD(sources.mobile.receive_policy), 0, 0, FIXED,
     "what to keep of a broadcast that does not fit"},
    {"receive_memory", "SIZE", "24M", option_parse_size, FIELD(sources.mobile.receive_memory),
     ASSEMBLER_LEAST_MEMORY, 0, FIXED, "for stripes that wait for their lost packets"},
    {"peer_key", "FILE", NULL, option_parse_file, FIELD(sources.mobile.peer_key), 0, 0, FIXED,
     "share the cache with the holders of this key"},
    {"peers", "HOST:PORT", NULL, option_parse_list, FIELD(sources.mobile.peers), 0, 64, FIXED,
     "peers to call; join several with +"},
    {"peer_listen", "ADDR:PORT", NULL, option_parse_address, FIELD(sources.mobile.peer_listen), 0,
     0, FIXED, "where peers can call (default: port 7670, on iface if given)"},
    {"peer_ttl", "HOPS", "8", option_parse_count, FIELD(sources.mobile.peer_ttl), 1, 64, FIXED,
     "how far queries go"},
    {"peer_rate", "RATE", NULL, option_parse_rate, FIELD(sources.mobile.peer_rate), 125000, 0,
     FIXED, "cap on what is served to peers"},
    {"peer_share_private", NULL, NULL, option_parse_switch,
     FIELD(sources.mobile.peer_share_private), 0, 0, FIXED,
     "serve peers what was fetched with credentials"},
    {"publish", "DIR", NULL, option_parse_path, FIELD(sources.mobile.publish), 0, 0, FIXED,
     "be the owner of the URL, with this folder as its content"},
    {"invalidation", "ub|cr", "cr", option_parse_choice, FIELD(sources.mobile.invalidation), 0, 0,
     FIXED, "report updates once, or also whenever peers meet"},
    {"on_stale", "FILE", NULL, option_parse_program, FIELD(sources.mobile.on_stale), 0, 0, FIXED,
     "a program to run with the path of each stale read"},
    {"placement", "none|saf|dafn|dcg", "none", option_parse_choice, FIELD(sources.mobile.placement),
     0, 0, FIXED, "how the group places replicas"},
    {"placement_period", "TIME", "60", option_parse_seconds, FIELD(sources.mobile.placement_period),
     0.2, 1e6, FIXED, "how often they are placed anew"},
    {"placement_share", "PERCENT", "50%", option_parse_share, FIELD(sources.mobile.placement_share),
     0, 0, FIXED, "their part of the cache"},
    {"uid", "NUMBER", NULL, option_parse_count, FIELD(owner), 0, UINT32_MAX - 1, FIXED,
     "the files' owner (default: who mounts)"},
    {"gid", "NUMBER", NULL, option_parse_count, FIELD(group), 0, UINT32_MAX - 1, FIXED,
     "the files' group (default: likewise)"},
    {"umask", "OCTAL", "022", option_parse_umask, FIELD(umask), 0, 0, FIXED,
     "permissions to take away"},
    {"executable", NULL, NULL, option_parse_switch, FIELD(executable), 0, 0, FIXED,
     "let every file be run"},
    {"allow_other", NULL, NULL, option_parse_switch, FIELD(allow_other), 0, 0, FIXED,
     "let other users read the mount"},
    {"trace", "FILE", NULL, option_parse_path, FIELD(engine.trace), 0, 0, FIXED,
     "record each open, for larderfs sim trace"},
    {"debug", NULL, NULL, option_parse_switch, FIELD(debug), 0, 0, FIXED, "log every HTTP request"},
};

/* What mount(8) passes on, and means nothing here: the mount is always ro, nosuid and nodev, and
 * only `executable` lets files be run. */
static const char GENERIC_OPTIONS[] =
    "defaults|ro|rw|dev|nodev|suid|nosuid|exec|noexec|atime|noatime|relatime|norelatime|"
    "strictatime|"
    "lazytime|nolazytime|diratime|nodiratime|async|sync|default_permissions|_netdev|auto|noauto|"
    "user|users|nouser|owner|group|nofail|comment";

static bool is_generic(const char *name)
{
    return !*name || option_find_word(GENERIC_OPTIONS, name) >= 0 ||
           strncasecmp(name, "x-", 2) == 0;
}

static int set(struct options *options, const struct option *option, const char *value,
               struct error *error)
{
    if (options->running && option->life != LIVE)
        return error_set(error, -EINVAL, "%s: cannot be changed while mounted", option->name);
    if (!value && option->parse != option_parse_switch && option->parse != parse_metered)
        return error_set(error, -EINVAL, "%s: needs a value (%s=%s)", option->name, option->name,
                         option->shape);
    if (option->parse(option, value ? value : "yes", (char *)options + option->field, error) < 0)
        return error_set(error, -EINVAL, "%s=%s: %s", option->name,
                         strcmp(option->shape ? option->shape : "", "URL") == 0 ? "..." : value,
                         error->text);
    options->policy_named |= option->parse == parse_policy;
    if (text_starts_with(option->name, "pnorm_") && !options->policy_named &&
        strcmp(options->engine.policy.name, policy_defaults().name) == 0)
        options->engine.policy.name = "pnorm";
    return 0;
}

static int apply(struct options *options, char *setting, struct error *error)
{
    char *value = strchr(setting, '=');

    if (value)
        *value++ = '\0';
    if (!options->running && is_generic(setting))
        return 0;
    if (strcmp(setting, "remount") == 0)
        return error_set(error, -EINVAL, "remount: use larderfs set, or unmount first");
    for (const struct option *option = OPTIONS; option < OPTIONS + COUNT_OF(OPTIONS); option++)
        if (strcmp(option->name, setting) == 0)
            return set(options, option, value, error);
    /* Its value is left out, since it may be a secret meant for some other program. */
    return error_set(error, -EINVAL, "%s: unknown option (see larderfs --help)", setting);
}

int options_parse(struct options *options, const char *list, struct error *error)
{
    if (strlen(list) > OPTIONS_MAX_LENGTH)
        return error_set(error, -EINVAL, "the options are over %d bytes long", OPTIONS_MAX_LENGTH);

    char *setting = text_copy(list);
    int result = 0;

    while (*list && result == 0) {
        char *out = setting;

        /* mount(8) leaves a comma between double quotes alone, as in x-systemd.after="a,b". */
        for (bool quoted = false; *list && (quoted || *list != ','); list++) {
            quoted ^= *list == '"' && (quoted || (out > setting && out[-1] == '='));
            list += list[0] == '\\' && list[1];
            *out++ = *list;
        }
        *out = '\0';
        list += *list == ',';
        result = apply(options, setting, error);
    }
    free(setting);
    return result;
}

static int change(struct engine_config *config, const char *list, struct error *error)
{
    struct options options = {.engine = *config, .running = true};
    int result = options_parse(&options, list, error);

    if (result == 0)
        *config = options.engine;
    return result;
}

void options_init(struct options *options)
{
    *options = (struct options){.engine = {.policy = policy_defaults(), .change = change},
                                .owner = getuid(),
                                .group = getgid()};
    for (const struct option *option = OPTIONS; option < OPTIONS + COUNT_OF(OPTIONS); option++)
        if (option->standard)
            option->parse(option, option->standard, (char *)options + option->field, NULL);
    options->engine.outage_timeout = DEFAULT_OUTAGE_TIMEOUT;
}

static void clear_list(struct text_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->items[i]);
    free(list->items);
}

void options_clear(struct options *options)
{
    struct mobile_config *mobile = &options->sources.mobile;
    char *texts[] = {mobile->receive, mobile->receive_key, mobile->peer_key,  mobile->peer_listen,
                     mobile->publish, mobile->on_stale,    mobile->mountpoint};

    for (size_t i = 0; i < COUNT_OF(texts); i++)
        free(texts[i]);
    clear_list(&mobile->interfaces);
    clear_list(&mobile->peers);
    free(options->sources.manifest_key);
    free(options->sources.s3.endpoint);
    free(options->sources.s3.region);
    free(options->sources.s3.profile);
    while (options->sources.mirror_count)
        address_clear(&options->sources.mirrors[--options->sources.mirror_count]);
    address_clear(&options->engine.address);
    free(options->engine.cache_dir);
    access_config_clear(&options->sources.access);
    free(options->engine.trace);
}

/* A query tells resources apart, but may be a secret, so only its hash shows. */
static char *default_cache_name(const struct address *address)
{
    enum { MOST_HOST_BYTES = 64 };
    const char *host = strstr(address->url, "://") + 3;
    size_t length = strlen(address->url) - url_is_folder(address->url);
    char *name = text_format(
        "%.*s-%016" PRIx64, (int)MIN(strcspn(host, "/"), MOST_HOST_BYTES), host,
        hash_bytes(address->url, length, address->query ? hash_text(address->query, 0) : 0));

    for (char *at = name; *at; at++)
        if (!isalnum((unsigned char)*at) && *at != '.' && *at != '-')
            *at = '_';
    return name;
}

int options_finish(struct options *options, const char *url, struct error *error)
{
    struct engine_config *config = &options->engine;
    int result = bucket_url_parse(url, &options->sources.s3, &config->address, error);

    if (result < 0 || config->cache_dir)
        return result;

    const char *caches = getenv("XDG_CACHE_HOME"), *home = getenv("HOME");
    const struct passwd *user = home && *home == '/' ? NULL : getpwuid(geteuid());
    bool has_caches = caches && *caches == '/';

    if (user)
        home = user->pw_dir;
    if (!has_caches && (!home || *home != '/'))
        return error_set(error, -EINVAL, "no home folder to keep the cache in (set cache_dir)");
    char *name = default_cache_name(&config->address);
    config->cache_dir = has_caches ? text_format("%s/larderfs/%s", caches, name)
                                   : text_format("%s/.cache/larderfs/%s", home, name);
    free(name);
    return 0;
}

void options_print_help(FILE *out)
{
    for (const struct option *option = OPTIONS; option < OPTIONS + COUNT_OF(OPTIONS); option++) {
        char *usage = text_format("%s%s%s", option->name, option->shape ? "=" : "",
                                  option->shape ? option->shape : "");

        fprintf(out, "    %-25s %s", usage, option->help);
        if (option->standard)
            fprintf(out, " (default: %s)", option->standard);
        fputc('\n', out);
        free(usage);
    }
}
