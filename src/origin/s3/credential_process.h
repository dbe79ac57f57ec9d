/* One run of a profile's credential_process: a program that prints a key as JSON.
 *
 * It is run with no shell. What it prints never reaches an error. Loop thread only. */
#pragma once

#include "origin/s3/profile.h"

#include <uv.h>

enum { CREDENTIAL_PROCESS_MAX_BYTES = 65536 };

struct credential_process;

/* With 0, the callee takes over `key`. `expires_at` is in seconds since 1970, or 0 for never. */
typedef void credential_process_fn(void *owner, int result, struct access_key *key,
                                   int64_t expires_at, const struct error *error);

/* `done` is called on a later turn of the loop, and
 * the run is then freed. */
struct credential_process *credential_process_start(uv_loop_t *loop, const char *command,
                                                    double seconds, credential_process_fn *done,
                                                    void *owner);

/* Kills it. `done` is not called. */
void credential_process_cancel(struct credential_process *run);
