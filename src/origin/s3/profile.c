#include "origin/s3/profile.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/secret_file.h"

#include <errno.h>
#include <string.h>

enum { LONGEST_REGION = 63, LONGEST_SECRET = 16384 };

struct reading {
    const char *wanted;
    const char *title; /* before a section's name: "", "profile " or "services " */
    bool inside, found;
    enum { UNDER_NOTHING, UNDER_S3, UNDER_OTHER } under; /* what indented settings belong to */
    struct profile *profile;
    char *services, *any_endpoint; /* the second is for every service, and so comes last */
    struct access_key key;         /* as this file has it */
    char *other_way; /* a setting that gets credentials in a way that is not supported */
};

static char *trim(char *text)
{
    size_t length = strlen(text);

    while (length && strchr(" \t", text[length - 1]))
        text[--length] = '\0';
    return text + strspn(text, " \t");
}

static void keep_first(char **setting, const char *value)
{
    if (!*setting && value && *value)
        *setting = text_copy(value);
}

static void enter_section(struct reading *reading, char *name)
{
    bool titled = text_starts_with(name, reading->title);

    reading->under = UNDER_NOTHING;
    name = trim(name + (titled ? strlen(reading->title) : 0));
    if (*name == '"' && text_ends_with(++name, "\""))
        name[strlen(name) - 1] = '\0';
    reading->inside =
        strcmp(name, reading->wanted) == 0 && (titled || strcmp(name, "default") == 0);
    reading->found |= reading->inside;
}

static void take_setting(struct reading *reading, const char *name, const char *value)
{
    static const char *const other_ways[] = {"role_arn", "sso_session", "sso_start_url"};
    struct profile *profile = reading->profile;
    const struct {
        const char *name;
        char **value;
    } settings[] = {
        {"aws_access_key_id", &reading->key.id},
        {"aws_secret_access_key", &reading->key.secret},
        {"aws_session_token", &reading->key.token},
        {"credential_process", &profile->process},
        {"region", &profile->region},
        {"services", &reading->services},
        {"endpoint_url", reading->under == UNDER_S3 ? &profile->endpoint : &reading->any_endpoint},
        {"addressing_style", &profile->addressing_style}};

    for (size_t i = 0; i < COUNT_OF(settings); i++)
        if (strcasecmp(name, settings[i].name) == 0)
            keep_first(settings[i].value, value);
    for (size_t i = 0; i < COUNT_OF(other_ways); i++)
        if (strcasecmp(name, other_ways[i]) == 0)
            keep_first(&reading->other_way, other_ways[i]);
}

static int take_line(void *context, char *line, struct error *error)
{
    struct reading *reading = context;
    char *rest = trim(line);

    if (*rest == '#' || *rest == ';')
        return 0;
    if (*rest == '[' && strchr(rest++, ']')) {
        enter_section(reading, trim(strsep(&rest, "]")));
    } else if (reading->inside) {
        char *name = strsep(&rest, "=:");

        if (!rest)
            return error_set(error, -EINVAL, "expected \"name = value\"");
        rest = trim(rest);
        name = trim(name);
        if (name == line)
            reading->under = *rest                     ? UNDER_NOTHING
                             : strcmp(name, "s3") == 0 ? UNDER_S3
                                                       : UNDER_OTHER;
        if (reading->under != UNDER_OTHER)
            take_setting(reading, name, rest);
    }
    return 0;
}

static const char *variable(const char *name)
{
    const char *value = getenv(name);

    return value && *value ? value : NULL;
}

/* The parts of a key never come from two places. */
static int read_file(struct reading *reading, const char *variable_name, const char *usual,
                     struct error *error)
{
    const char *named = variable(variable_name);
    char *path = !named                          ? secret_file_at_home(usual)
                 : text_starts_with(named, "~/") ? secret_file_at_home(named + 2)
                                                 : text_copy(named);

    reading->inside = false;
    int result = secret_file_read(path, PROFILE_MAX_FILE_BYTES, take_line, reading, error);

    if (reading->profile->key.id || reading->profile->key.secret)
        access_key_clear(&reading->key);
    else
        reading->profile->key = reading->key;
    reading->key = (struct access_key){0};
    result = result >= 0 || result == -ENOENT
                 ? 0
                 : error_set(error, result, "%s: %s", path, error->text);
    free(path);
    return result;
}

static void read_environment(const struct s3_config *config, struct profile *profile)
{
    keep_first(&profile->endpoint, config->endpoint);
    keep_first(&profile->endpoint, variable("AWS_ENDPOINT_URL_S3"));
    keep_first(&profile->endpoint, variable("AWS_ENDPOINT_URL"));
    keep_first(&profile->region, config->region);
    keep_first(&profile->region, variable("AWS_REGION"));
    keep_first(&profile->region, variable("AWS_DEFAULT_REGION"));
    profile->key_from_environment =
        !config->profile && (variable("AWS_ACCESS_KEY_ID") || variable("AWS_SECRET_ACCESS_KEY"));
    if (profile->key_from_environment)
        profile->key = (struct access_key){text_copy(variable("AWS_ACCESS_KEY_ID")),
                                           text_copy(variable("AWS_SECRET_ACCESS_KEY")),
                                           text_copy(variable("AWS_SESSION_TOKEN"))};
}

static int check(const struct reading *reading, bool named, struct error *error)
{
    const struct profile *profile = reading->profile;
    bool has_key = profile->key.id || profile->key.secret;

    if (named && !reading->found)
        return error_set(error, -EINVAL, "no AWS profile is named %s", reading->wanted);
    if (profile->region && !profile_is_region(profile->region))
        return error_set(error, -EINVAL, "bad region: expected a name such as eu-west-1");
    if (has_key && !access_key_is_sound(&profile->key))
        return error_set(
            error, -EINVAL, "%s: expected both an access key's id and its secret, with no spaces",
            profile->key_from_environment ? "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
                                          : "the AWS profile");
    if (reading->other_way && !profile->key_from_environment && !profile->process)
        return error_set(error, -ENOTSUP,
                         "the AWS profile %s uses %s (make one whose credential_process is aws "
                         "configure export-credentials --profile %s)",
                         reading->wanted, reading->other_way, reading->wanted);
    return 0;
}

int profile_load(const struct s3_config *config, struct profile *profile, struct error *error)
{
    const char *name = config->profile ? config->profile : variable("AWS_PROFILE");
    struct reading reading = {name ? name : "default", "", .profile = profile};

    *profile = (struct profile){0};
    read_environment(config, profile);
    int result = read_file(&reading, "AWS_SHARED_CREDENTIALS_FILE", ".aws/credentials", error);

    reading.title = "profile ";
    if (result == 0)
        result = read_file(&reading, "AWS_CONFIG_FILE", ".aws/config", error);
    if (result == 0)
        result = check(&reading, name != NULL, error);
    if (result == 0 && reading.services) {
        reading.wanted = reading.services;
        reading.title = "services ";
        result = read_file(&reading, "AWS_CONFIG_FILE", ".aws/config", error);
    }
    keep_first(&profile->endpoint, reading.any_endpoint);
    if (profile->key.id) {
        free(profile->process);
        profile->process = NULL;
    }
    free(reading.other_way);
    free(reading.services);
    free(reading.any_endpoint);
    return result;
}

void profile_clear(struct profile *profile)
{
    free(profile->endpoint);
    free(profile->region);
    free(profile->addressing_style);
    free(profile->process);
    access_key_clear(&profile->key);
    *profile = (struct profile){0};
}

bool profile_is_region(const char *text)
{
    size_t length =
        strspn(text, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_");

    return length && length <= LONGEST_REGION && !text[length];
}

static bool is_word(const char *text)
{
    for (const char *at = text; *at; at++)
        if ((unsigned char)*at <= ' ' || at - text >= LONGEST_SECRET)
            return false;
    return *text;
}

bool access_key_is_sound(const struct access_key *key)
{
    return key->id && is_word(key->id) && key->secret && is_word(key->secret) &&
           (!key->token || is_word(key->token));
}

void access_key_clear(struct access_key *key)
{
    char *parts[] = {key->id, key->secret, key->token};

    for (size_t i = 0; i < COUNT_OF(parts); i++) {
        if (parts[i])
            explicit_bzero(parts[i], strlen(parts[i]));
        free(parts[i]);
    }
    *key = (struct access_key){0};
}
