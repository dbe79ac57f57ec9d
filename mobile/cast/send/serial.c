#include "mobile/cast/send/serial.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/numbers.h"
#include "base/text.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <unistd.h>

enum { DIGITS = 20 };

uint64_t serial_next(const char *key_path, uint64_t last)
{
    char *path = text_format("%s.serial", key_path), text[DIGITS + 2] = "";
    int file = open(path, O_RDWR | O_CREAT | O_CLOEXEC, 0600);
    bool read = file >= 0 && flock(file, LOCK_EX) == 0 && pread(file, text, DIGITS, 0) >= 0;
    uint64_t saved = MIN(strtoull(text, NULL, 10), INT64_MAX);
    uint64_t serial = MAX((uint64_t)MAX(clock_wall_ms(), 0), MAX(saved, last) + 1);

    /* Of one width and within one sector, so that it is replaced whole. */
    snprintf(text, sizeof(text), "%0*" PRIu64 "\n", DIGITS, serial);
    if ((!read || pwrite(file, text, DIGITS + 1, 0) < 0 || fsync(file) != 0) && !last)
        log_warning("%s: %s; receivers will ignore this sender if its clock steps back", path,
                    strerror(errno));
    if (file >= 0)
        close(file);
    free(path);
    return serial;
}
