/* The cryptography of peer mode, all of it libsodium's. No I/O.
 *
 * Every key comes from the group's key and the URL. A connection has keys of its own, from a fresh
 * X25519 exchange, and numbers its records; so nothing recorded can be played again, in it or in
 * another. */
#pragma once

#include "mobile/common/keys.h"

#include <sodium.h>
#include <stdbool.h>

enum {
    CIPHER_VERSION = 1,
    CIPHER_HELLO_BYTES = 4 + crypto_scalarmult_BYTES + 16,
    CIPHER_HEAD_BYTES = 4, /* a record's length, before it */
    CIPHER_TAG_BYTES = crypto_aead_chacha20poly1305_ietf_ABYTES,
    CIPHER_BEACON_BYTES = 4 + crypto_aead_xchacha20poly1305_ietf_NPUBBYTES + 18 + CIPHER_TAG_BYTES,
};

struct group_keys {
    uint8_t hello[KEY_BYTES], session[KEY_BYTES], beacon[KEY_BYTES];
};

struct session {
    bool dialled; /* this end began it */
    uint8_t secret[crypto_scalarmult_SCALARBYTES], hello[CIPHER_HELLO_BYTES];
    uint8_t sending[KEY_BYTES], receiving[KEY_BYTES];
    uint64_t sent, received;
    uint64_t rank; /* random, and the same at both ends */
};

struct beacon {
    uint64_t host, count;
    uint16_t port;
};

void cipher_derive(const uint8_t key[KEY_BYTES], const char *url, struct group_keys *keys);

/* Whether a hello or a beacon starts as those of any group do. */
bool cipher_is_familiar(const uint8_t *bytes, size_t length);

/* Makes this end's `hello`. */
void cipher_begin(struct session *session, const struct group_keys *keys, bool dialled);

/* Takes the other end's. False if it is not a member's. */
bool cipher_agree(struct session *session, const struct group_keys *keys, const uint8_t *hello);

/* Writes a record, which is CIPHER_HEAD_BYTES + CIPHER_TAG_BYTES longer than `length`. */
void cipher_seal(struct session *session, const void *plain, size_t length, uint8_t *record);

/* The length of the bytes in a record, from its head. */
size_t cipher_length(const uint8_t *record);

/* Decrypts the next record where it is. Returns its bytes, or NULL if it is not genuine. */
const uint8_t *cipher_open(struct session *session, uint8_t *record);

void cipher_seal_beacon(const struct group_keys *keys, const struct beacon *beacon,
                        uint8_t out[CIPHER_BEACON_BYTES]);
bool cipher_open_beacon(const struct group_keys *keys, const uint8_t *bytes, size_t length,
                        struct beacon *beacon);
