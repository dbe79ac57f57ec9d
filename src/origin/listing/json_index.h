/* A listing that is a JSON array with one object an entry. */
#pragma once

#include "origin/listing/formats.h"

#include <jansson.h>

struct json_dialect {
    const char *format;
    /* Adds the entry. Returns false, having added nothing, if `item` has another shape. */
    bool (*read_item)(const json_t *item, struct collector *collector);
};

extern const struct json_dialect json_caddy, json_nginx;

/* The item's string under `key`; NULL bytes if there is none. */
struct span json_index_string(const json_t *item, const char *key);

/* The item's "size", or LISTING_UNKNOWN_SIZE. */
int64_t json_index_size(const json_t *item);
