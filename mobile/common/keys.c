#include "mobile/common/keys.h"

#include "base/log.h"
#include "base/numbers.h"
#include "base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <sodium.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { MOST_FILE_BYTES = 1024 };

static const struct {
    const char *name, *description;
} KINDS[] = {
    [KEY_CAST_SECRET] = {"larderfs-cast-secret ", "a sender's secret key"},
    [KEY_CAST_PUBLIC] = {"larderfs-cast-public ", "a sender's public key, the .pub file"},
    [KEY_PEER] = {"larderfs-peer-secret ", "a peer group's key"},
};

static int start_library(struct error *error)
{
    return sodium_init() < 0 ? error_set(error, -EIO, "cannot start libsodium") : 0;
}

static int write_key(enum key_kind kind, const char *path, const uint8_t *key, struct error *error)
{
    char text[sodium_base64_ENCODED_LEN(KEY_BYTES, sodium_base64_VARIANT_ORIGINAL)];
    int file =
        open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, kind == KEY_CAST_PUBLIC ? 0644 : 0600);
    int result = 0;

    sodium_bin2base64(text, sizeof(text), key, KEY_BYTES, sodium_base64_VARIANT_ORIGINAL);
    if (file < 0 || dprintf(file, "%s%s\n", KINDS[kind].name, text) < 0 || fsync(file) != 0)
        result = error_set(error, -errno, "%s: %s", path,
                           errno == EEXIST ? "already exists (remove it, or choose another name)"
                                           : strerror(errno));
    if (file >= 0)
        close(file);
    if (file >= 0 && result < 0)
        unlink(path);
    sodium_memzero(text, sizeof(text));
    return result;
}

int keys_generate(enum key_kind kind, const char *path, struct error *error)
{
    uint8_t key[KEY_BYTES], public[crypto_sign_PUBLICKEYBYTES], secret[crypto_sign_SECRETKEYBYTES];
    int result = start_library(error);

    if (result < 0)
        return result;
    randombytes_buf(key, sizeof(key));
    result = write_key(kind, path, key, error);
    if (result == 0 && kind == KEY_CAST_SECRET) {
        char *public_path = text_format("%s.pub", path);

        crypto_sign_seed_keypair(public, secret, key);
        result = write_key(KEY_CAST_PUBLIC, public_path, public, error);
        if (result < 0)
            unlink(path);
        free(public_path);
    }
    sodium_memzero(key, sizeof(key));
    sodium_memzero(secret, sizeof(secret));
    return result;
}

static int parse(enum key_kind kind, const char *text, uint8_t *key, struct error *error)
{
    size_t length = 0;

    for (size_t other = 0; other < COUNT_OF(KINDS); other++)
        if (other != kind && text_starts_with(text, KINDS[other].name))
            return error_set(error, -EINVAL, "%s, where %s is needed", KINDS[other].description,
                             KINDS[kind].description);
    const char *encoded =
        text_starts_with(text, KINDS[kind].name) ? text + strlen(KINDS[kind].name) : "";

    if (sodium_base642bin(key, KEY_BYTES, encoded, strlen(encoded), " \r\n", &length, NULL,
                          sodium_base64_VARIANT_ORIGINAL) != 0 ||
        length != KEY_BYTES)
        return error_set(error, -EINVAL, "not a key (make one with larderfs keygen %s)",
                         kind == KEY_PEER ? "peer" : "cast or manifest");
    return 0;
}

int keys_load(enum key_kind kind, const char *path, uint8_t key[KEY_BYTES], struct error *error)
{
    char text[MOST_FILE_BYTES] = "";
    struct stat status;
    int file = open(path, O_RDONLY | O_CLOEXEC);
    int result = file < 0 || read(file, text, sizeof(text) - 1) < 0
                     ? error_set(error, -errno, "%s", strerror(errno))
                     : start_library(error);

    if (result == 0)
        result = parse(kind, text, key, error);
    if (result == 0 && kind != KEY_CAST_PUBLIC && fstat(file, &status) == 0 &&
        S_ISREG(status.st_mode) && status.st_mode & S_IROTH)
        log_warning("%s: every user can read this key (chmod 600 it)", path);
    if (file >= 0)
        close(file);
    sodium_memzero(text, sizeof(text));
    return result < 0 ? error_set(error, result, "%s: %s", path, error->text) : 0;
}
