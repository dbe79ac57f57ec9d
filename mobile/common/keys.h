/* Key files: one line of a kind's name and 32 bytes in Base64. No error repeats a key. */
#pragma once

#include "base/error.h"

#include <stdint.h>

enum { KEY_BYTES = 32 };

enum key_kind {
    KEY_CAST_SECRET, /* an Ed25519 seed */
    KEY_CAST_PUBLIC,
    KEY_PEER,
};

/* Writes a new secret key, and for a broadcast its public half to `path`.pub. Overwrites nothing.
 */
int keys_generate(enum key_kind kind, const char *path, struct error *error);

/* Also readies the cryptographic library. */
int keys_load(enum key_kind kind, const char *path, uint8_t key[KEY_BYTES], struct error *error);
