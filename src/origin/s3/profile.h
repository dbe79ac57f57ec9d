/* The settings that AWS's tools share. Each is taken from a mount option, or else a variable, or
 * else the profile in the credentials file and the config file. No error repeats a secret. */
#pragma once

#include "base/error.h"

#include <stdbool.h>

#define PROFILE_MAX_FILE_BYTES (4 * 1024 * 1024)

/* The mount options. Each is NULL if not given. */
struct s3_config {
    char *endpoint, *region, *profile;
};

/* Each is NULL if not set. */
struct access_key {
    char *id, *secret, *token;
};

struct profile {
    char *endpoint, *region, *addressing_style;
    struct access_key key;
    bool key_from_environment;
    char *process; /* the credential_process, if there is no key */
};

/* profile_clear() follows, also after a failure. */
int profile_load(const struct s3_config *config, struct profile *profile, struct error *error);
void profile_clear(struct profile *profile);

/* Whether it can be part of a host's name. */
bool profile_is_region(const char *text);

/* Whether it has an id and a secret, and is fit to go into headers. */
bool access_key_is_sound(const struct access_key *key);
void access_key_clear(struct access_key *key);
