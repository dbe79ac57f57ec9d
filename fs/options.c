#include "fs/options.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "base/units.h"
#include "store/store.h"

#include <errno.h>
#include <math.h>
#include <pwd.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

struct option;

typedef int parse_fn(const struct option *option, const char *value, void *field,
                     struct error *error);

struct option {
    const char *name;
    const char *shape;    /* of the value, for --help; NULL for a switch */
    const char *standard; /* the default, parsed like any value; NULL for none */
    parse_fn *parse;
    size_t field;
    double low, high;
    const char *help;
};

/* The position of `value` among the words of "a|b|c", or -1. */
static int find_word(const char *words, const char *value)
{
    size_t length = strlen(value);

    for (int position = 0; *words; position++) {
        size_t word = strcspn(words, "|");

        if (word == length && strncmp(words, value, length) == 0)
            return position;
        words += word + (words[word] == '|');
    }
    return -1;
}

static int parse_switch(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    int position = find_word("no|yes|0|1|off|on|false|true", value);

    (void)option;
    if (position < 0)
        return error_set(error, -EINVAL, "unknown value (use yes or no)");
    *(bool *)field = position % 2;
    return 0;
}

/* For an enum whose constants are in the order of the shape's words. */
static int parse_choice(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    int position = find_word(option->shape, value);

    if (position < 0)
        return error_set(error, -EINVAL, "unknown value (use %s)", option->shape);
    *(unsigned *)field = (unsigned)position;
    return 0;
}

static int parse_size(const struct option *option, const char *value, void *field,
                      struct error *error)
{
    int result = units_parse_size(value, field, error);

    if (result == 0 && (double)*(uint64_t *)field < option->low) {
        struct units_text least = units_format_size((uint64_t)option->low);

        return error_set(error, -EINVAL, "too small (use at least %s)", least.text);
    }
    return result;
}

static int parse_number(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    return units_parse_number(value, option->low, option->high, field, error);
}

static int parse_count(const struct option *option, const char *value, void *field,
                       struct error *error)
{
    return units_parse_count(value, (uint64_t)option->low, (uint64_t)option->high, field, error);
}

/* "30", "30%" and "0.3" are the same; a bare 1 could be either, and is refused. */
static int parse_share(const struct option *option, const char *value, void *field,
                       struct error *error)
{
    bool percent = text_ends_with(value, "%");
    char *digits = text_format("%.*s", (int)strlen(value) - percent, value);
    double number = 0;
    int result = units_parse_number(digits, 0, 100, &number, error);

    (void)option;
    free(digits);
    if (result == 0 && !percent && number == 1)
        return error_set(error, -EINVAL, "ambiguous (write 1%% or 100%%)");
    *(double *)field = percent || number > 1 ? number / 100 : number;
    return result;
}

/* Made absolute, because the process changes its working folder. */
static int parse_path(const struct option *option, const char *value, void *field,
                      struct error *error)
{
    const char *home = getenv("HOME");
    char **path = field;
    char *base = NULL;

    (void)option;
    if (!*value)
        return error_set(error, -EINVAL, "the path is empty");
    /* A shell does not expand the tilde after "name=" in an argument. */
    if (text_starts_with(value, "~/") && home) {
        base = text_copy(home);
        value += 2;
    } else if (*value != '/' && !(base = getcwd(NULL, 0))) {
        return error_set(error, -EINVAL, "no working folder: %s", strerror(errno));
    }
    free(*path);
    *path = base ? text_format("%s/%s", base, value) : text_copy(value);
    free(base);
    return 0;
}

static int parse_file(const struct option *option, const char *value, void *field,
                      struct error *error)
{
    struct stat status;
    int result = parse_path(option, value, field, error);

    if (result < 0)
        return result;
    if (stat(*(char **)field, &status) != 0 || access(*(char **)field, R_OK) != 0)
        return error_set(error, -EINVAL, "cannot read it: %s", strerror(errno));
    return S_ISDIR(status.st_mode) ? error_set(error, -EINVAL, "a folder, not a file") : 0;
}

static int parse_policy(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    size_t index = 0;
    int result = units_parse_name(value, policy_name, &index, error);

    (void)option;
    *(const char **)field = policy_name(index);
    return result;
}

#define FIELD(member) offsetof(struct options, member)

static const struct option OPTIONS[] = {
    {"cache_dir", "DIR", NULL, parse_path, FIELD(engine.cache_dir), 0, 0,
     "where to cache (default: one folder per URL under ~/.cache/larderfs)"},
    {"cache_size", "SIZE", "10G", parse_size, FIELD(engine.cache_size), STORE_MIN_SIZE, 0,
     "hard limit on the cache, index included"},
    {"ttl", "SECONDS", "300", parse_number, FIELD(engine.ttl), 0, INFINITY,
     "how long listings and files count as current"},
    {"policy", "NAME", "pnorm-auto", parse_policy, FIELD(engine.policy.name), 0, 0,
     "which files to evict: also pnorm, slru, lru, gdsf, sieve, s3-fifo"},
    {"pnorm_form", "and|or", "and", parse_choice, FIELD(engine.policy.pnorm_form), 0, 0,
     "keep files that are recent and large, or either"},
    {"pnorm_p", "NUMBER", "2", parse_number, FIELD(engine.policy.pnorm_p), 1, INFINITY,
     "the norm's exponent, from 1 to inf"},
    {"pnorm_size_weight", "NUMBER", "0.5", parse_number, FIELD(engine.policy.pnorm_size_weight), 0,
     1, "the weight of size against recency, from 0 to 1"},
    {"pnorm_refill", "yes|no", "yes", parse_switch, FIELD(engine.policy.pnorm_refill), 0, 0,
     "put back victims that still fit"},
    {"stream_policy", "pbc|lru", "pbc", parse_choice, FIELD(engine.stream_policy), 0, 0,
     "which blocks of streams to evict"},
    {"stream_share", "PERCENT", "50%", parse_share, FIELD(engine.stream_share), 0, 0,
     "the streams' part of a full cache"},
    {"pbc_period", "SECONDS", "300", parse_number, FIELD(engine.pbc_period), 0.001, 1e6,
     "how far ahead of a viewer blocks have priority"},
    {"stream_mmap", NULL, NULL, parse_switch, FIELD(engine.stream_mmap), 0, 0,
     "allow shared mmap of partly cached streams"},
    {"max_connections", "COUNT", "8", parse_count, FIELD(engine.max_connections), 1, 256,
     "most connections open at once"},
    {"timeout", "SECONDS", "30", parse_number, FIELD(engine.timeout), 0.1, 86400,
     "how long a request may go without progress"},
    {"ca_file", "FILE", NULL, parse_file, FIELD(engine.ca_file), 0, 0,
     "trust these certificate authorities instead of the system's"},
    {"trace", "FILE", NULL, parse_path, FIELD(engine.trace), 0, 0,
     "record each open, for larderfs sim trace"},
    {"allow_other", NULL, NULL, parse_switch, FIELD(allow_other), 0, 0,
     "let other users read the mount"},
    {"debug", NULL, NULL, parse_switch, FIELD(debug), 0, 0, "log every HTTP request"},
};

/* What mount(8) passes on, and means nothing here: the mount is always ro, nosuid and nodev. */
static const char GENERIC_OPTIONS[] = "defaults|ro|rw|dev|nodev|suid|nosuid|atime|noatime|relatime|"
                                      "norelatime|strictatime|lazytime|nolazytime|diratime|"
                                      "nodiratime|async|sync|default_permissions";

static int apply(struct options *options, char *setting, struct error *error)
{
    char *value = strchr(setting, '=');

    if (value)
        *value++ = '\0';
    if (!value && (!*setting || find_word(GENERIC_OPTIONS, setting) >= 0))
        return 0;
    for (const struct option *option = OPTIONS; option < OPTIONS + COUNT_OF(OPTIONS); option++) {
        if (strcmp(option->name, setting) != 0)
            continue;
        if (!value && option->parse != parse_switch)
            return error_set(error, -EINVAL, "%s: needs a value (%s=%s)", setting, setting,
                             option->shape);
        if (option->parse(option, value ? value : "yes", (char *)options + option->field, error) <
            0)
            return error_set(error, -EINVAL, "%s=%s: %s", setting, value, error->text);
        options->policy_named |= option->parse == parse_policy;
        options->pnorm_tuned |= text_starts_with(setting, "pnorm_");
        if (options->pnorm_tuned && !options->policy_named)
            options->engine.policy.name = "pnorm";
        return 0;
    }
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

        for (; *list && *list != ','; list++) {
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

void options_init(struct options *options)
{
    *options = (struct options){.engine.policy = policy_defaults()};
    for (const struct option *option = OPTIONS; option < OPTIONS + COUNT_OF(OPTIONS); option++)
        if (option->standard)
            option->parse(option, option->standard, (char *)options + option->field, NULL);
}

void options_clear(struct options *options)
{
    address_clear(&options->engine.address);
    free(options->engine.cache_dir);
    free(options->engine.ca_file);
    free(options->engine.trace);
}

int options_finish(struct options *options, const char *url, struct error *error)
{
    struct engine_config *config = &options->engine;
    int result = address_parse(url, &config->address, error);

    if (result < 0 || config->cache_dir)
        return result;

    const char *caches = getenv("XDG_CACHE_HOME"), *home = getenv("HOME");
    const struct passwd *user = home && *home == '/' ? NULL : getpwuid(geteuid());
    bool has_caches = caches && *caches == '/';

    if (user)
        home = user->pw_dir;
    if (!has_caches && (!home || *home != '/'))
        return error_set(error, -EINVAL, "no home folder to keep the cache in (set cache_dir)");
    char *name = engine_cache_name(&config->address);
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
