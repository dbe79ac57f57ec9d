#include "mobile/cast/send/snapshots.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <unistd.h>

enum { MOST_FILES = 256 };
#define MOST_COPIED (16 * MIB)

static int copy_of(int file, uint64_t size)
{
    int copy = memfd_create("snapshot", MFD_CLOEXEC);
    off_t offset = 0;

    while (copy >= 0 && (uint64_t)offset < size) {
        if (sendfile(copy, file, &offset, size - (uint64_t)offset) <= 0) {
            close(copy);
            copy = -1;
        }
    }
    return copy;
}

static int duplicate(int file)
{
    return fcntl(file, F_DUPFD_CLOEXEC, 0);
}

void snapshots_keep(struct snapshots *snapshots, uint64_t identity, int file, uint64_t size)
{
    if (snapshots->by_identity.count == MOST_FILES || map_get(&snapshots->by_identity, identity))
        return;
    int copy = size <= MOST_COPIED - snapshots->copied_bytes ? copy_of(file, size) : -1;
    int *kept = memory_new(int);

    snapshots->copied_bytes += copy >= 0 ? size : 0;
    *kept = copy >= 0 ? copy : duplicate(file);
    map_put(&snapshots->by_identity, identity, kept);
}

int snapshots_open(const struct snapshots *snapshots, uint64_t identity)
{
    const int *kept = map_get(&snapshots->by_identity, identity);

    return kept ? duplicate(*kept) : -1;
}

void snapshots_clear(struct snapshots *snapshots)
{
    size_t cursor = 0;

    for (int *kept; (kept = map_next(&snapshots->by_identity, &cursor));) {
        close(*kept);
        free(kept);
    }
    map_clear(&snapshots->by_identity);
    snapshots->copied_bytes = 0;
}
