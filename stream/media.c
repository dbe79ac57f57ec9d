#include "stream/media.h"

#include "base/numbers.h"

#include <string.h>
#include <strings.h>

#define SMALLEST_MEDIA_STREAM (8 * MIB)

bool media_is_recognised(const char *name, const char *content_type)
{
    static const char *const types[] = {"video/", "audio/", "application/ogg", "application/mp4",
                                        "application/mxf"};
    static const char *const endings[] = {
        "3gp", "aac",  "ac3", "aif",  "aiff", "ape",  "asf", "avi", "dff", "dsf",
        "dts", "flac", "flv", "m2ts", "m2v",  "m4a",  "m4b", "m4v", "mka", "mkv",
        "mov", "mp2",  "mp3", "mp4",  "mpeg", "mpg",  "mts", "mxf", "oga", "ogg",
        "ogv", "opus", "ts",  "vob",  "wav",  "webm", "wma", "wmv", "wv",  "y4m"};
    const char *dot = strrchr(name, '.');

    for (size_t i = 0; i < COUNT_OF(types); i++)
        if (strncasecmp(content_type, types[i], strlen(types[i])) == 0)
            return true;
    for (size_t i = 0; dot && i < COUNT_OF(endings); i++)
        if (strcasecmp(dot + 1, endings[i]) == 0)
            return true;
    return false;
}

bool media_is_stream(bool media, uint64_t size, uint64_t cache_size)
{
    return (media && size >= SMALLEST_MEDIA_STREAM) || size > cache_size / 4;
}
