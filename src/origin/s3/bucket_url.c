#include "origin/s3/bucket_url.h"

#include "base/text.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SCHEME "s3://"
#define AWS_HOST "s3.amazonaws.com"
#define HOST_CHARACTERS "abcdefghijklmnopqrstuvwxyz0123456789-"

enum { LONGEST_NAME = 255, LONGEST_PREFIX = 1024 };

char *bucket_url_root(const char *name, const char *endpoint, const char *style)
{
    /* AWS's certificate does not cover a name with a dot. */
    if (!endpoint)
        return name[strspn(name, HOST_CHARACTERS)] ? text_format("https://" AWS_HOST "/%s/", name)
                                                   : text_format("https://%s." AWS_HOST "/", name);
    const char *host = strstr(endpoint, "://") + 3;
    const char *slash = text_ends_with(endpoint, "/") ? "" : "/";
    /* "s3.example.org" is a store, even to a bucket named "s3". */
    bool has_name =
        text_starts_with(host, name) && host[strlen(name)] == '.' && strcmp(name, "s3") != 0;

    bool virtual_hosted = style && strcmp(style, "virtual") == 0;

    if (has_name && !(style && strcmp(style, "path") == 0))
        return text_format("%s%s", endpoint, slash);
    return virtual_hosted
               ? text_format("%.*s%s.%s%s", (int)(host - endpoint), endpoint, name, host, slash)
               : text_format("%s%s%s/", endpoint, slash, name);
}

char *bucket_url_in_region(const char *url, const char *region)
{
    const char *host = strstr(url, AWS_HOST);

    return text_format("%.*ss3.%s.amazonaws.com%s%s", (int)(host - url), url, region,
                       text_starts_with(region, "cn-") ? ".cn" : "", host + strlen(AWS_HOST));
}

/* A prefix is taken as typed, with nothing decoded, as AWS's tools take it. */
static int append_prefix(struct address *address, char *prefix, struct error *error)
{
    while (prefix && *prefix) {
        const char *name = strsep(&prefix, "/");

        if (strlen(name) <= 2 && !name[strspn(name, ".")])
            return error_set(error, -EINVAL, "bad URL: the prefix has an empty part, or . or ..");
        char *longer = url_child(address->url, name, prefix != NULL);

        free(address->url);
        address->url = longer;
    }
    return 0;
}

static int find_root(const char *name, const struct s3_config *config, struct address *address,
                     struct error *error)
{
    struct profile profile;
    struct address endpoint = {0};
    int result = profile_load(config, &profile, error);

    if (result == 0 && profile.endpoint && address_parse(profile.endpoint, &endpoint, error) < 0)
        result = error_set(error, -EINVAL, "s3_endpoint: %s", error->text);
    if (result == 0 && (endpoint.user || endpoint.password || endpoint.query))
        result = error_set(error, -EINVAL, "s3_endpoint: it cannot have credentials or a query");
    if (result == 0) {
        address->bucket = bucket_url_root(name, endpoint.url, profile.addressing_style);
        address->url = text_copy(address->bucket);
    }
    address_clear(&endpoint);
    profile_clear(&profile);
    return result;
}

int bucket_url_parse(const char *text, const struct s3_config *config, struct address *address,
                     struct error *error)
{
    *address = (struct address){0};
    if (strncasecmp(text, SCHEME, strlen(SCHEME)) != 0)
        return config->endpoint || config->region || config->profile
                   ? error_set(error, -EINVAL,
                               "s3_endpoint, s3_region and s3_profile need an s3:// URL")
                   : address_parse(text, address, error);
    char *copy = text_copy(text + strlen(SCHEME)), *prefix = copy;
    const char *name = strsep(&prefix, "/");
    int result = 0;

    if (!*name || strchr(".-", *name) || strlen(name) > LONGEST_NAME ||
        name[strspn(name, HOST_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZ._")])
        result =
            error_set(error, -EINVAL, "bad URL: expected s3://BUCKET/PREFIX, with no credentials");
    else if (prefix && strlen(prefix) > LONGEST_PREFIX)
        result = error_set(error, -EINVAL, "bad URL: the prefix is over %d bytes", LONGEST_PREFIX);
    else if ((result = find_root(name, config, address, error)) == 0)
        result = append_prefix(address, prefix, error);
    address->typed = text_copy(text);
    free(copy);
    if (result < 0)
        address_clear(address);
    return result;
}
