/* The key that signs requests, kept current. Loop thread only.
 *
 * A key from a credential_process is renewed in the background when a request finds it near its
 * end. One from a file is read again when it is refused. */
#pragma once

#include "origin/s3/credential_process.h"

struct credentials {
    const struct s3_config *config;
    uv_loop_t *loop;
    struct access_key key; /* zeroed if requests are unsigned */
    unsigned generation;   /* rises when the key changes */
    bool from_file;

    char *command; /* the credential_process, or NULL */
    struct credential_process *run;
    int64_t renew_at, expires_at; /* milliseconds since 1970 */
    double ran_at;                /* when the last run ended, by clock_seconds(); or 0 */
    struct error error;           /* of that run */
};

/* Takes over the profile's key. One from the environment is wiped there, where ps would show it. */
void credentials_open(struct credentials *credentials, uv_loop_t *loop,
                      const struct s3_config *config, struct profile *profile);
void credentials_close(struct credentials *credentials);

/* Returns 0 if a request can be sent, -EINPROGRESS while a key is being got, or -EHOSTUNREACH. A
 * process gets `seconds`. */
int credentials_await(struct credentials *credentials, double seconds, struct error *error);

/* The server has refused the present key. Returns whether there may be another. */
bool credentials_renew(struct credentials *credentials);
