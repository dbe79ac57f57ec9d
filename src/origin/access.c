#include "origin/access.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/secret_file.h"

#include <errno.h>
#include <string.h>

struct secrets {
    char *user, *password;
    struct curl_slist *headers;
};

struct access {
    const struct access_config *config;
    const struct address *address;
    struct secrets secrets;
    unsigned long schemes;
    bool identified; /* the default netrc file may have been used, or requests are signed */
    char *netrc;     /* where other hosts' entries are looked up, or NULL */
};

static void clear_secrets(struct secrets *secrets)
{
    free(secrets->user);
    free(secrets->password);
    curl_slist_free_all(secrets->headers);
}

static int take_credentials(void *context, char *line, struct error *error)
{
    struct secrets *secrets = context;
    char *colon = strchr(line, ':');

    if (!colon || secrets->user)
        return error_set(error, -EINVAL, "expected one line of user:password");
    secrets->user = text_format("%.*s", (int)(colon - line), line);
    secrets->password = text_copy(colon + 1);
    return 0;
}

static bool has_header(const struct curl_slist *headers, const char *name)
{
    while (headers && strncasecmp(headers->data, name, strlen(name)) != 0)
        headers = headers->next;
    return headers != NULL;
}

static int take_token(void *context, char *line, struct error *error)
{
    struct secrets *secrets = context;

    line += strspn(line, " \t");
    if (strncasecmp(line, "Bearer ", 7) == 0)
        line += 7;
    size_t length = strcspn(line, " \t");

    if (!length || line[length + strspn(line + length, " \t")] ||
        has_header(secrets->headers, "Authorization:"))
        return error_set(error, -EINVAL, "expected one token, and no other Authorization header");
    char *header = text_format("Authorization: Bearer %.*s", (int)length, line);

    secrets->headers = memory_require(curl_slist_append(secrets->headers, header));
    free(header);
    return 0;
}

static int take_header(void *context, char *line, struct error *error)
{
    struct secrets *secrets = context;
    static const char *const ours[] = {
        "Range:", "If-", "Accept-Encoding:", "Content-Length:", "Transfer-Encoding:", "Depth:"};
    size_t name = strcspn(line, ": \t\"(),/;<=>?@[\\]{}");

    if (*line == '#')
        return 0;
    if (!name || line[name] != ':')
        return error_set(error, -EINVAL, "expected \"Name: value\"");
    for (size_t i = 0; i < COUNT_OF(ours); i++)
        if (strncasecmp(line, ours[i], strlen(ours[i])) == 0)
            return error_set(error, -EINVAL, "%.*s is larderfs's own to set", (int)name, line);
    secrets->headers = memory_require(curl_slist_append(secrets->headers, line));
    return 0;
}

static int read_file(const char *option, const char *path, secret_line_fn *take,
                     struct secrets *secrets, struct error *error)
{
    int lines = path ? secret_file_read(path, ACCESS_MAX_FILE_BYTES, take, secrets, error) : 1;

    if (lines == 0)
        lines = error_set(error, -EINVAL, "the file is empty");
    return lines < 0 ? error_set(error, lines, "%s=%s: %s", option, path, error->text) : 0;
}

static int read_secrets(const struct access_config *config, struct secrets *secrets,
                        struct error *error)
{
    *secrets = (struct secrets){0};
    int result =
        read_file("credentials_file", config->credentials_file, take_credentials, secrets, error);

    if (result == 0)
        result = read_file("header_file", config->header_file, take_header, secrets, error);
    if (result == 0)
        result = read_file("bearer_file", config->bearer_file, take_token, secrets, error);
    if (result < 0)
        clear_secrets(secrets);
    return result;
}

/* False if the file cannot be read. Its lines may be secret. */
static bool any_line(const char *path, bool (*matches)(const char *line, const char *context),
                     const char *context)
{
    FILE *file = fopen(path, "re");
    char line[4096];
    bool found = false;

    while (file && !found && fgets(line, sizeof(line), file))
        found = matches(line, context);
    if (file)
        fclose(file);
    explicit_bzero(line, sizeof(line));
    return found;
}

/* As libcurl sees it, with no brackets; empty for a bad URL. The caller frees it. */
static char *host_of(const char *url)
{
    CURLU *parts = memory_require(curl_url());
    char *found = NULL;

    if (curl_url_set(parts, CURLUPART_URL, url, 0) == CURLUE_OK)
        curl_url_get(parts, CURLUPART_HOST, &found, 0);
    const char *start = found ? found + (*found == '[') : "";
    char *host = text_format("%.*s", (int)strcspn(start, "]"), start);

    curl_free(found);
    curl_url_cleanup(parts);
    return host;
}

static bool may_name_host(const char *line, const char *host)
{
    return strcasestr(line, host) || strcasestr(line, "default");
}

/* libcurl reads the file itself, and does not say what it found. This errs towards yes. */
static bool netrc_may_apply(const char *path, const struct address *address)
{
    char *host = host_of(address->url);
    bool applies = any_line(path, may_name_host, host);

    free(host);
    return applies;
}

/* OpenSSL would ask for the passphrase at every connection, with nobody there to answer. */
static bool marks_encryption(const char *line, const char *unused)
{
    (void)unused;
    return text_starts_with(line, "-----BEGIN ENCRYPTED ") ||
           text_starts_with(line, "Proc-Type: 4,ENCRYPTED");
}

/* libcurl finds no entry in such a file, and says nothing. */
static bool is_plain_text(const char *path)
{
    FILE *file = fopen(path, "re");
    unsigned char start[3] = "   ";

    if (file) {
        size_t length = fread(start, 1, sizeof(start), file);

        memset(start + length, ' ', sizeof(start) - length);
        fclose(file);
    }
    return start[0] < 0xef && !memchr(start, '\0', sizeof(start));
}

int access_load(const struct access_config *config, const struct address *address,
                struct access **loaded, struct error *error)
{
    const char *key = config->key_file ? config->key_file : config->cert_file;
    struct secrets secrets;

    if (config->netrc_file && !is_plain_text(config->netrc_file))
        return error_set(error, -EINVAL,
                         "netrc_file=%s: not plain text (save it as UTF-8 with no byte-order mark)",
                         config->netrc_file);
    if (config->key_file && !config->cert_file)
        return error_set(error, -EINVAL, "key_file needs cert_file");
    if (key && any_line(key, marks_encryption, NULL))
        return error_set(error, -EINVAL,
                         "%s=%s: the key has a passphrase (openssl pkey writes a copy with none)",
                         config->key_file ? "key_file" : "cert_file", key);
    int result = read_secrets(config, &secrets, error);
    if (result < 0)
        return result;
    /* Without TLS, Basic waits to be asked for, since it would give away a Digest password. */
    bool basic_first = config->auth == AUTH_BASIC || text_starts_with(address->url, "https:");

    char *netrc =
        config->netrc_file ? text_copy(config->netrc_file) : secret_file_at_home(".netrc");

    if (!is_plain_text(netrc))
        log_warning("%s is ignored: not plain text (save it as UTF-8 with no byte-order mark)",
                    netrc);
    *loaded = memory_new(struct access);
    **loaded = (struct access){config,
                               address,
                               secrets,
                               CURLAUTH_BASIC | (basic_first ? 0 : CURLAUTH_DIGEST),
                               netrc_may_apply(netrc, address),
                               netrc};
    return 0;
}

void access_destroy(struct access *access)
{
    clear_secrets(&access->secrets);
    free(access->netrc);
    free(access);
}

/* Whether the file has a `machine` entry for the host, before any `default`. */
static bool netrc_names(const char *path, const char *host)
{
    FILE *file = fopen(path, "re");
    char word[256], last[sizeof(word)] = "";
    bool found = false;

    while (file && !found && fscanf(file, "%255s", word) == 1 && strcasecmp(word, "default") != 0) {
        found = strcasecmp(last, "machine") == 0 && strcasecmp(word, host) == 0;
        memcpy(last, word, sizeof(word));
    }
    if (file)
        fclose(file);
    explicit_bzero(word, sizeof(word));
    explicit_bzero(last, sizeof(last));
    return found;
}

/* A host that a redirect leads to, such as a login service, gets only an entry that names it, and
 * only once it asks. Another port of the mounted host gets none. */
static void apply_own_entry(struct access *access, CURL *transfer, const char *url)
{
    const char *path = access->netrc;
    char *host = host_of(url), *home = host_of(access->address->url);

    if (path && strcasecmp(host, home) != 0 && netrc_names(path, host)) {
        access->identified = true;
        curl_easy_setopt(transfer, CURLOPT_HTTPAUTH, CURLAUTH_BASIC | CURLAUTH_DIGEST);
        curl_easy_setopt(transfer, CURLOPT_NETRC, (long)CURL_NETRC_OPTIONAL);
        curl_easy_setopt(transfer, CURLOPT_NETRC_FILE, path);
    }
    free(home);
    free(host);
}

void access_apply(struct access *access, CURL *transfer, struct curl_slist **headers,
                  const char *elsewhere)
{
    const struct access_config *config = access->config;
    const struct secrets *secrets = &access->secrets;

    if (config->ca_file) {
        curl_easy_setopt(transfer, CURLOPT_CAINFO, config->ca_file);
        curl_easy_setopt(transfer, CURLOPT_CAPATH, NULL);
        curl_easy_setopt(transfer, CURLOPT_PROXY_CAINFO, config->ca_file);
    }
    if (config->proxy)
        curl_easy_setopt(transfer, CURLOPT_PROXY, config->proxy);
    if (elsewhere) {
        apply_own_entry(access, transfer, elsewhere);
        return;
    }
    curl_easy_setopt(transfer, CURLOPT_SSLCERT, config->cert_file);
    curl_easy_setopt(transfer, CURLOPT_SSLKEY, config->key_file);
    curl_easy_setopt(transfer, CURLOPT_KEYPASSWD, "");
    curl_easy_setopt(transfer, CURLOPT_HTTPAUTH, access->schemes);
    if (secrets->user || access->address->user) {
        curl_easy_setopt(transfer, CURLOPT_USERNAME,
                         secrets->user ? secrets->user : access->address->user);
        curl_easy_setopt(transfer, CURLOPT_PASSWORD,
                         secrets->user ? secrets->password : access->address->password);
    }
    curl_easy_setopt(transfer, CURLOPT_NETRC, (long)CURL_NETRC_OPTIONAL);
    curl_easy_setopt(transfer, CURLOPT_NETRC_FILE, config->netrc_file);
    for (const struct curl_slist *header = secrets->headers; header; header = header->next)
        *headers = memory_require(curl_slist_append(*headers, header->data));
}

bool access_learn(struct access *access, CURL *transfer, long status)
{
    const struct access_config *config = access->config;
    unsigned long before = access->schemes;
    struct secrets secrets;
    struct error error;
    long offered = 0;

    curl_easy_getinfo(transfer, CURLINFO_HTTPAUTH_AVAIL, &offered);
    if ((unsigned long)offered & (CURLAUTH_BASIC | CURLAUTH_DIGEST))
        access->schemes =
            (unsigned long)offered & CURLAUTH_DIGEST ? CURLAUTH_DIGEST : CURLAUTH_BASIC;
    if (status != 401)
        return false;
    /* Tokens expire, and whatever renews them rewrites the file. */
    bool reread = (config->credentials_file || config->bearer_file || config->header_file) &&
                  read_secrets(config, &secrets, &error) == 0;
    if (reread) {
        clear_secrets(&access->secrets);
        access->secrets = secrets;
    }
    return reread || !(before & access->schemes);
}

bool access_names_authorities(const struct access *access)
{
    return access->config->ca_file != NULL;
}

bool access_is_private(const struct access *access)
{
    const struct access_config *config = access->config;

    return access->identified || access->address->user || access->address->query ||
           config->credentials_file || config->netrc_file || config->bearer_file ||
           config->header_file || config->cert_file;
}

void access_note_signed(struct access *access)
{
    access->identified = true;
}

void access_keep_public(struct access *access)
{
    if (!access_is_private(access)) {
        free(access->netrc);
        access->netrc = NULL;
    }
}

void access_config_clear(struct access_config *config)
{
    char *texts[] = {config->credentials_file, config->netrc_file, config->bearer_file,
                     config->header_file,      config->ca_file,    config->cert_file,
                     config->key_file,         config->proxy};

    for (size_t i = 0; i < COUNT_OF(texts); i++)
        free(texts[i]);
}
