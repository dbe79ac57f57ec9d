/* libcurl's multi interface, driven by a libuv loop. Loop thread only. */
#pragma once

#include "origin/http_connection.h"

#include <uv.h>

struct multi;

/* Called outside libcurl's callbacks, so it may remove and add transfers. */
typedef void multi_finished_fn(CURL *transfer, CURLcode code);

/* It notes in `connections` when each is heard. */
struct multi *multi_open(uv_loop_t *loop, unsigned max_connections,
                         struct http_connections *connections, multi_finished_fn *finished);

/* Every transfer must have been removed. The memory goes when the loop next turns. */
void multi_close(struct multi *multi);

/* Neither may be called from a transfer's callback. */
void multi_add(struct multi *multi, CURL *transfer);
void multi_remove(struct multi *multi, CURL *transfer);
