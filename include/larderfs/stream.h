/* For servers that know what they will play from a larderfs mount. Players need none of this.
 *
 *     struct larderfs_stream stream = {.offset = 0, .length = 0, .bitrate = 10000000};
 *     ioctl(file, LARDERFS_STREAM_OPEN, &stream);
 *
 * The mount then reads ahead from `offset` at once, never past the range, and schedules and
 * caches for `bitrate` instead of a measured rate. A later call replaces the earlier one.
 *
 * Fails with EINVAL for an offset outside the file or a bitrate of 0, and with ENOTTY on other
 * file systems, where it can be ignored. */
#ifndef LARDERFS_STREAM_H
#define LARDERFS_STREAM_H

#include <stdint.h>
#include <sys/ioctl.h>

struct larderfs_stream {
    uint64_t offset;  /* bytes */
    uint64_t length;  /* bytes; 0 for the rest of the file */
    uint64_t bitrate; /* bits a second */
};

#define LARDERFS_STREAM_OPEN _IOW('L', 0xB0, struct larderfs_stream)

#endif
