#include "options/option_values.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "base/units.h"
#include "mobile/common/config.h"
#include "mobile/common/network.h"

#include <curl/curl.h>
#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

int option_find_word(const char *words, const char *value)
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

int option_parse_switch(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    int position = option_find_word("no|yes|0|1|off|on|false|true", value);

    (void)option;
    if (position < 0)
        return error_set(error, -EINVAL, "unknown value (use yes or no)");
    *(bool *)field = position % 2;
    return 0;
}

int option_parse_choice(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    int position = option_find_word(option->shape, value);

    if (position < 0)
        return error_set(error, -EINVAL, "unknown value (use %s)", option->shape);
    *(unsigned *)field = (unsigned)position;
    return 0;
}

int option_parse_size(const struct option *option, const char *value, void *field,
                      struct error *error)
{
    int result = units_parse_size(value, field, error);

    if (result == 0 && (double)*(uint64_t *)field < option->low) {
        struct units_text least = units_format_size((uint64_t)option->low);

        return error_set(error, -EINVAL, "too small (use at least %s)", least.text);
    }
    return result;
}

int option_parse_number(const struct option *option, const char *value, void *field,
                        struct error *error)
{
    return units_parse_number(value, option->low, option->high, field, error);
}

int option_parse_seconds(const struct option *option, const char *value, void *field,
                         struct error *error)
{
    return units_parse_seconds(value, option->low, option->high, field, error);
}

int option_parse_count(const struct option *option, const char *value, void *field,
                       struct error *error)
{
    return units_parse_count(value, (uint64_t)option->low, (uint64_t)option->high, field, error);
}

int option_parse_share(const struct option *option, const char *value, void *field,
                       struct error *error)
{
    (void)option;
    return units_parse_share(value, field, error);
}

int option_parse_path(const struct option *option, const char *value, void *field,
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

int option_parse_file(const struct option *option, const char *value, void *field,
                      struct error *error)
{
    struct stat status;
    int result = option_parse_path(option, value, field, error);

    if (result < 0)
        return result;
    if (stat(*(char **)field, &status) != 0 || access(*(char **)field, R_OK) != 0)
        return error_set(error, -EINVAL, "cannot read it: %s", strerror(errno));
    return S_ISDIR(status.st_mode) ? error_set(error, -EINVAL, "a folder, not a file") : 0;
}

int option_parse_rate(const struct option *option, const char *value, void *field,
                      struct error *error)
{
    int result = units_parse_rate(value, field, error);

    if (result == 0 && *(uint64_t *)field && (double)*(uint64_t *)field < option->low)
        return error_set(error, -EINVAL, "too slow (use at least %.0fkbit, or 0 for no cap)",
                         option->low * 8 / 1000);
    return result;
}

int option_parse_umask(const struct option *option, const char *value, void *field,
                       struct error *error)
{
    (void)option;
    if (!*value || value[strspn(value, "01234567")] ||
        (*(uint64_t *)field = strtoull(value, NULL, 8)) > 0777)
        return error_set(error, -EINVAL, "not an octal mask (write it like 027)");
    return 0;
}

static void keep_text(char **field, const char *value)
{
    free(*field);
    *field = text_copy(value);
}

static bool has_proxy_scheme(const char *url)
{
    static const char *const schemes[] = {"http://",    "https://",  "socks://",  "socks4://",
                                          "socks4a://", "socks5://", "socks5h://"};

    for (size_t i = 0; i < COUNT_OF(schemes); i++)
        if (strncasecmp(url, schemes[i], strlen(schemes[i])) == 0)
            return true;
    return !strstr(url, "://");
}

int option_parse_text(const struct option *option, const char *value, void *field,
                      struct error *error)
{
    (void)option;
    keep_text(field, value);
    return *value ? 0 : error_set(error, -EINVAL, "the value is empty");
}

int option_parse_proxy(const struct option *option, const char *value, void *field,
                       struct error *error)
{
    CURLU *url = memory_require(curl_url());
    CURLUcode code = *value ? curl_url_set(url, CURLUPART_URL, value,
                                           CURLU_NON_SUPPORT_SCHEME | CURLU_GUESS_SCHEME)
                            : CURLUE_OK;

    (void)option;
    curl_url_cleanup(url);
    keep_text(field, value);
    if (code != CURLUE_OK)
        return error_set(error, -EINVAL, "bad URL: %s", curl_url_strerror(code));
    if (!has_proxy_scheme(value))
        return error_set(error, -EINVAL,
                         "unknown scheme (use http, https, socks4, socks4a, socks5 or socks5h)");
    return 0;
}

int option_parse_list(const struct option *option, const char *value, void *field,
                      struct error *error)
{
    struct text_list *list = field;

    do {
        size_t length = strcspn(value, "+");

        if (!length || (double)list->count == option->high)
            return error_set(error, -EINVAL, "expected 1 to %.0f names, joined by +", option->high);
        list->items = memory_resize(list->items, list->count + 1, sizeof(*list->items));
        list->items[list->count++] = text_format("%.*s", (int)length, value);
        value += length;
    } while (*value++);
    return 0;
}

int option_parse_group(const struct option *option, const char *value, void *field,
                       struct error *error)
{
    union endpoint group;

    (void)option;
    keep_text(field, value);
    return network_parse_group(value, &group, error);
}

int option_parse_address(const struct option *option, const char *value, void *field,
                         struct error *error)
{
    union endpoint address;

    (void)option;
    keep_text(field, value);
    return network_parse(value, 1, &address, error);
}

int option_parse_program(const struct option *option, const char *value, void *field,
                         struct error *error)
{
    int result = option_parse_file(option, value, field, error);

    return result == 0 && access(*(char **)field, X_OK) != 0
               ? error_set(error, -EINVAL, "cannot run it: %s", strerror(errno))
               : result;
}
