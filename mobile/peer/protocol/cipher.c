#include "mobile/peer/protocol/cipher.h"

#include "base/wire.h"

#include <string.h>

enum {
    MAGIC = 'L' << 24 | 'F' << 16 | 'P' << 8 | CIPHER_VERSION,
    MAGIC_BYTES = 4,
    PROOF_BYTES = 16,
    PROVEN_BYTES = CIPHER_HELLO_BYTES - PROOF_BYTES,
    BEACON_NONCE_BYTES = crypto_aead_xchacha20poly1305_ietf_NPUBBYTES,
    BEACON_PLAIN_BYTES = CIPHER_BEACON_BYTES - MAGIC_BYTES - BEACON_NONCE_BYTES - CIPHER_TAG_BYTES,
};

struct nonce {
    uint8_t bytes[crypto_aead_chacha20poly1305_ietf_NPUBBYTES];
};

void cipher_derive(const uint8_t key[KEY_BYTES], const char *url, struct group_keys *keys)
{
    uint8_t *const subkeys[] = {keys->hello, keys->session, keys->beacon};
    uint8_t master[crypto_kdf_KEYBYTES];

    crypto_generichash(master, sizeof(master), (const uint8_t *)url, strlen(url), key, KEY_BYTES);
    for (size_t i = 0; i < sizeof(subkeys) / sizeof(*subkeys); i++)
        crypto_kdf_derive_from_key(subkeys[i], KEY_BYTES, i, "larderfs", master);
    sodium_memzero(master, sizeof(master));
}

bool cipher_is_familiar(const uint8_t *bytes, size_t length)
{
    struct wire wire = wire_open(bytes, length);

    return wire_take(&wire, MAGIC_BYTES) == MAGIC;
}

/* The role is proven too, so that a hello cannot be sent back to its maker. */
static void prove(const struct group_keys *keys, const uint8_t *hello, bool dialled, uint8_t *proof)
{
    uint8_t message[PROVEN_BYTES + 1] = {dialled};

    memcpy(message + 1, hello, PROVEN_BYTES);
    crypto_generichash(proof, PROOF_BYTES, message, sizeof(message), keys->hello, KEY_BYTES);
}

void cipher_begin(struct session *session, const struct group_keys *keys, bool dialled)
{
    *session = (struct session){.dialled = dialled};
    randombytes_buf(session->secret, sizeof(session->secret));
    wire_store(session->hello, MAGIC, MAGIC_BYTES);
    crypto_scalarmult_base(session->hello + MAGIC_BYTES, session->secret);
    prove(keys, session->hello, dialled, session->hello + PROVEN_BYTES);
}

bool cipher_agree(struct session *session, const struct group_keys *keys, const uint8_t *hello)
{
    uint8_t proof[PROOF_BYTES], both[2][KEY_BYTES];
    uint8_t transcript[2 * CIPHER_HELLO_BYTES + crypto_scalarmult_BYTES],
        *shared = transcript + (size_t)2 * CIPHER_HELLO_BYTES;

    prove(keys, hello, !session->dialled, proof);
    if (memcmp(hello, session->hello, MAGIC_BYTES) != 0 ||
        crypto_verify_16(proof, hello + PROVEN_BYTES) != 0 ||
        crypto_scalarmult(shared, session->secret, hello + MAGIC_BYTES) != 0)
        return false;
    memcpy(transcript, session->dialled ? session->hello : hello, CIPHER_HELLO_BYTES);
    memcpy(transcript + CIPHER_HELLO_BYTES, session->dialled ? hello : session->hello,
           CIPHER_HELLO_BYTES);
    crypto_generichash((uint8_t *)both, sizeof(both), transcript, sizeof(transcript), keys->session,
                       KEY_BYTES);
    memcpy(session->sending, both[!session->dialled], KEY_BYTES);
    memcpy(session->receiving, both[session->dialled], KEY_BYTES);
    struct wire rank = wire_open(transcript + PROVEN_BYTES, PROOF_BYTES);

    session->rank = wire_take(&rank, 8);
    sodium_memzero(session->secret, sizeof(session->secret));
    sodium_memzero(transcript, sizeof(transcript));
    sodium_memzero(both, sizeof(both));
    return true;
}

static struct nonce nonce_of(uint64_t count)
{
    struct nonce nonce = {{0}};

    wire_store(nonce.bytes + sizeof(nonce.bytes) - sizeof(count), count, sizeof(count));
    return nonce;
}

void cipher_seal(struct session *session, const void *plain, size_t length, uint8_t *record)
{
    struct nonce nonce = nonce_of(session->sent++);

    wire_store(record, length, CIPHER_HEAD_BYTES);
    crypto_aead_chacha20poly1305_ietf_encrypt(record + CIPHER_HEAD_BYTES, NULL, plain, length,
                                              record, CIPHER_HEAD_BYTES, NULL, nonce.bytes,
                                              session->sending);
}

size_t cipher_length(const uint8_t *record)
{
    struct wire head = wire_open(record, CIPHER_HEAD_BYTES);

    return (size_t)wire_take(&head, CIPHER_HEAD_BYTES);
}

const uint8_t *cipher_open(struct session *session, uint8_t *record)
{
    struct nonce nonce = nonce_of(session->received++);
    uint8_t *body = record + CIPHER_HEAD_BYTES;

    return crypto_aead_chacha20poly1305_ietf_decrypt(
               body, NULL, NULL, body, cipher_length(record) + CIPHER_TAG_BYTES, record,
               CIPHER_HEAD_BYTES, nonce.bytes, session->receiving) == 0
               ? body
               : NULL;
}

void cipher_seal_beacon(const struct group_keys *keys, const struct beacon *beacon,
                        uint8_t out[CIPHER_BEACON_BYTES])
{
    uint8_t plain[BEACON_PLAIN_BYTES], *nonce = out + MAGIC_BYTES;

    wire_store(plain, beacon->host, 8);
    wire_store(plain + 8, beacon->count, 8);
    wire_store(plain + 16, beacon->port, 2);
    wire_store(out, MAGIC, MAGIC_BYTES);
    randombytes_buf(nonce, BEACON_NONCE_BYTES);
    crypto_aead_xchacha20poly1305_ietf_encrypt(nonce + BEACON_NONCE_BYTES, NULL, plain,
                                               sizeof(plain), out, MAGIC_BYTES, NULL, nonce,
                                               keys->beacon);
}

bool cipher_open_beacon(const struct group_keys *keys, const uint8_t *bytes, size_t length,
                        struct beacon *beacon)
{
    uint8_t plain[BEACON_PLAIN_BYTES] = {0};
    struct wire wire = wire_open(plain, sizeof(plain));

    if (length != CIPHER_BEACON_BYTES || !cipher_is_familiar(bytes, length) ||
        crypto_aead_xchacha20poly1305_ietf_decrypt(
            plain, NULL, NULL, bytes + MAGIC_BYTES + BEACON_NONCE_BYTES,
            sizeof(plain) + CIPHER_TAG_BYTES, bytes, MAGIC_BYTES, bytes + MAGIC_BYTES,
            keys->beacon) != 0)
        return false;
    beacon->host = wire_take(&wire, 8);
    beacon->count = wire_take(&wire, 8);
    beacon->port = (uint16_t)wire_take(&wire, 2);
    return true;
}
