/* The record of opens that `-o trace=FILE` keeps, as CSV for `larderfs sim trace`. Loop thread
 * only; the writes happen off it. */
#pragma once

#include "base/error.h"

#include <stdbool.h>
#include <stdint.h>
#include <uv.h>

struct recorder;

/* Appends to the file. `path` must outlive the recorder. */
int recorder_open(uv_loop_t *loop, const char *path, struct recorder **opened, struct error *error);

/* `name` is percent-encoded. */
void recorder_note(struct recorder *recorder, const char *name, uint64_t version, uint64_t size);

/* The memory goes once the loop has written the rest. With `discard`, a file that
 * recorder_open() made is removed again. */
void recorder_close(struct recorder *recorder, bool discard);
