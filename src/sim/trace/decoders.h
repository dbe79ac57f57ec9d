/* Decoders to stack on an input.
 *
 * Each looks at the filled window of `below`. If the bytes are of its kind it returns a new, empty
 * input that owns `below`; otherwise NULL. */
#pragma once

#include "sim/trace/input.h"

/* Concatenated streams are read as one. A stream that is cut off or damaged is an error. */
struct input *gzip_decoder(struct input *below);
struct input *zstd_decoder(struct input *below);

/* UTF-16, with a byte-order mark or without, or UTF-32 with one, as UTF-8. What is malformed
 * becomes U+FFFD. */
struct input *unicode_decoder(struct input *below);
