#include "store/seal.h"

#include "base/random.h"

#include <stddef.h>

#define SECOND INT64_C(1000000000)
#define DAY (86400 * SECOND)

/* A ctime cannot be chosen, so the one that sealing leaves may be a clock's tick or two late. */
#define TOLERANCE (SECOND / 50)

enum { TRIES = 3 };

/* Unsigned, so that absurd times wrap. */
static uint64_t nanoseconds(struct timespec time)
{
    return (uint64_t)time.tv_sec * SECOND + (uint64_t)time.tv_nsec;
}

/* From one day to two. */
static uint64_t span_of(const struct stat *status, uint64_t id)
{
    return DAY +
           random_mix(random_mix(random_mix(id) + status->st_ino) + (uint64_t)status->st_size) %
               DAY;
}

bool seal_is_intact(int file, uint64_t id)
{
    struct stat status;

    return fstat(file, &status) == 0 &&
           nanoseconds(status.st_ctim) - nanoseconds(status.st_mtim) - span_of(&status, id) <
               TOLERANCE;
}

void seal_apply(int file, uint64_t id, const struct stat *before)
{
    struct stat status;

    if (fstat(file, &status) != 0 || nanoseconds(status.st_ctim) != nanoseconds(before->st_ctim))
        return;
    for (int i = 0; i < TRIES && !seal_is_intact(file, id); i++) {
        /* This reads the file system's own clock. */
        if (futimens(file, NULL) != 0 || fstat(file, &status) != 0)
            return;
        int64_t mark = (int64_t)(nanoseconds(status.st_ctim) - span_of(&status, id));

        futimens(file,
                 (struct timespec[]){{.tv_nsec = UTIME_OMIT}, {mark / SECOND, mark % SECOND}});
    }
}
