#include "origin/s3/credentials.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/numbers.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

/* A key is renewed this long before its end, or half way if it has less than twice that. */
enum { RENEWAL_MS = 10 * 60 * 1000 };

/* Between runs, after one that failed, and after one whose key was refused. */
static const double FAILED_PAUSE = 5, REFUSED_PAUSE = 1;

static void wipe_variable(const char *name)
{
    char *value = getenv(name);

    if (value)
        explicit_bzero(value, strlen(value));
}

void credentials_open(struct credentials *credentials, uv_loop_t *loop,
                      const struct s3_config *config, struct profile *profile)
{
    *credentials = (struct credentials){
        config, loop, profile->key, .from_file = profile->key.id && !profile->key_from_environment,
        .command = profile->process};
    profile->key = (struct access_key){0};
    profile->process = NULL;
    if (profile->key_from_environment) {
        wipe_variable("AWS_SECRET_ACCESS_KEY");
        wipe_variable("AWS_SESSION_TOKEN");
    }
}

void credentials_close(struct credentials *credentials)
{
    if (credentials->run)
        credential_process_cancel(credentials->run);
    access_key_clear(&credentials->key);
    free(credentials->command);
}

static void take_key(struct credentials *credentials, struct access_key *key)
{
    access_key_clear(&credentials->key);
    credentials->key = *key;
    credentials->generation++;
    *key = (struct access_key){0};
}

static void on_ran(void *owner, int result, struct access_key *key, int64_t expires_at,
                   const struct error *error)
{
    struct credentials *credentials = owner;
    int64_t now = clock_wall_ms(), end = expires_at ? expires_at * 1000 : INT64_MAX;

    credentials->run = NULL;
    credentials->ran_at = clock_seconds();
    if (result == 0 && end > now) {
        take_key(credentials, key);
        credentials->expires_at = end;
        credentials->renew_at = end - MIN(RENEWAL_MS, (end - now) / 2);
        credentials->error.text[0] = '\0';
        return;
    }
    error_format(&credentials->error, "credential_process: %s",
                 result < 0 ? error->text : "its key has expired already, by this machine's clock");
    access_key_clear(key);
    if (now < credentials->expires_at)
        log_warning("%s", credentials->error.text);
}

int credentials_await(struct credentials *credentials, double seconds, struct error *error)
{
    int64_t now = clock_wall_ms();
    bool failed =
        credentials->error.text[0] && clock_seconds() < credentials->ran_at + FAILED_PAUSE;

    if (!credentials->command)
        return 0;
    if (now >= credentials->renew_at && !credentials->run && !failed)
        credentials->run = credential_process_start(credentials->loop, credentials->command,
                                                    seconds, on_ran, credentials);
    if (now < credentials->expires_at)
        return 0;
    return credentials->run ? -EINPROGRESS
                            : error_set(error, -EHOSTUNREACH, "%s", credentials->error.text);
}

bool credentials_renew(struct credentials *credentials)
{
    struct profile profile = {0};
    struct error unused;

    if (credentials->command) {
        bool is_new =
            credentials->generation > 1 && clock_seconds() < credentials->ran_at + REFUSED_PAUSE;

        if (!is_new)
            credentials->renew_at = credentials->expires_at = 0;
        return !is_new;
    }
    const struct access_key *old = &credentials->key, *fresh = &profile.key;
    bool differs = credentials->from_file &&
                   profile_load(credentials->config, &profile, &unused) == 0 && fresh->id &&
                   (strcmp(fresh->id, old->id) != 0 || strcmp(fresh->secret, old->secret) != 0 ||
                    strcmp(fresh->token ? fresh->token : "", old->token ? old->token : "") != 0);

    if (differs)
        take_key(credentials, &profile.key);
    profile_clear(&profile);
    return differs;
}
