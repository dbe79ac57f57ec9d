/* The newest signed tree that a mount knows of, and looking for a newer. Loop thread only.
 *
 * 1. A tree is taken only with a good signature, and never after one with a higher serial.
 * 2. What is not taken leaves the old tree in force, and is reported.
 * 3. The tree is saved in the cache, unless it would take over a quarter of that. */
#pragma once

#include "engine/core/offload.h"
#include "manifest/load.h"
#include "manifest/signed_tree.h"
#include "mobile/common/serials.h"

/* What a look can find wrong with a manifest, beside -EBADMSG and -EFBIG. */
#define FOLLOWER_BAD_SIGNATURE (-EKEYREVOKED)
#define FOLLOWER_OLD_SERIAL (-EKEYEXPIRED)

struct follower {
    const struct layers *engine;
    uint8_t key[crypto_sign_PUBLICKEYBYTES];
    struct serials serials;
    void (*looked)(struct follower *follower); /* a look has ended */

    struct signed_tree tree;  /* its serial is 0 until there is one */
    struct version validator; /* the mounted server's, of the file that it last sent */
    int64_t confirmed_at;     /* when a server last had nothing newer; milliseconds since 1970 */
    struct buffer unsaved;    /* the tree's bytes, until the mount has succeeded */

    /* The present or last look. */
    bool looking;
    int64_t began_at; /* milliseconds since 1970 */
    double ended_at;  /* by clock_seconds() */
    int result;
    struct error error;
    struct load load;

    /* What has come, while it is checked off the loop. */
    struct offload offload;
    struct buffer bytes;
    struct version version;
    struct signed_tree candidate;
    int verdict; /* also of the file that `validator` is of */
    struct error reason;
};

/* Loads the key and the saved tree; blocks. */
int follower_open(struct follower *follower, const struct layers *engine, const char *key_path,
                  struct error *error);

/* Starts a look, unless one is under way. With `since`, a proxy's copy will not do. */
void follower_look(struct follower *follower, int64_t since, bool hasty);

/* The mount has succeeded. */
void follower_start(struct follower *follower);
void follower_close(struct follower *follower);
