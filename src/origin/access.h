/* How requests get in: credentials, extra headers, certificates and the proxy.
 *
 * Its secrets go only to the mounted URL's own site, never to where a redirect leads. No error
 * repeats one. Loop thread only. */
#pragma once

#include "origin/address.h"

#include <curl/curl.h>

#define ACCESS_MAX_FILE_BYTES 65536

enum access_auth { AUTH_ANY, AUTH_BASIC };

/* Each text is NULL if not given. */
struct access_config {
    char *credentials_file, *netrc_file, *bearer_file, *header_file;
    char *ca_file, *cert_file, *key_file;
    char *proxy;
    enum access_auth auth;
};

struct access;

/* Reads the files. Both arguments must outlive the result. */
int access_load(const struct access_config *config, const struct address *address,
                struct access **loaded, struct error *error);
void access_destroy(struct access *access);

/* `elsewhere` is the transfer's URL, or NULL if it goes to the mounted URL's site. */
void access_apply(struct access *access, CURL *transfer, struct curl_slist **headers,
                  const char *elsewhere);

/* Learns from a reply of the home site. After a 401, returns whether the next attempt would send
 * something else: another scheme, or what a file holds now. */
bool access_learn(struct access *access, CURL *transfer, long status);

/* Whether `ca_file` takes the place of the system's authorities. */
bool access_names_authorities(const struct access *access);

/* Whether requests may carry credentials. */
bool access_is_private(const struct access *access);

/* They carry some that are not this module's. */
void access_note_signed(struct access *access);

/* Another host's entry in ~/.netrc makes content private once it is used. A mount that is public
 * and shares what it reads must therefore not use one. */
void access_keep_public(struct access *access);

void access_config_clear(struct access_config *config);
