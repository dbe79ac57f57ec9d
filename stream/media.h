/* Which files are streams, to be cached by the block instead of whole. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Video or audio, by the server's Content-Type or by the ending of the name. */
bool media_is_recognised(const char *name, const char *content_type);

bool media_is_stream(bool media, uint64_t size, uint64_t cache_size);
