#include "store/recover.h"

#include "base/block.h"
#include "store/datafile.h"
#include "store/index.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

struct gaps {
    int file;
    uint64_t next, end; /* blocks: the first not yet accounted for, and the file's last plus one */
    int result;
};

static void punch_up_to(void *context, uint64_t block, uint64_t checksum)
{
    struct gaps *gaps = context;

    (void)checksum;
    block = MIN(block, gaps->end);
    if (block > gaps->next && gaps->result == 0)
        gaps->result = datafile_punch(gaps->file, gaps->next, block - gaps->next);
    gaps->next = block + 1;
}

static int punch_unrecorded(int folder, struct index *index, const struct object_summary *object)
{
    struct gaps gaps = {.file = datafile_open(folder, object->id),
                        .end = block_count(object->size)};

    if (gaps.file < 0)
        return datafile_remove(folder, object->id);
    index_visit_blocks(index, object->id, punch_up_to, &gaps);
    punch_up_to(&gaps, gaps.end, 0);
    close(gaps.file);
    return gaps.result == 0 ? 0 : datafile_remove(folder, object->id);
}

static int compare_id(const void *key, const void *item)
{
    uint64_t id = *(const uint64_t *)key, other = ((const struct object_summary *)item)->id;

    return (id > other) - (id < other);
}

int recover_data(int folder, struct index *index, const struct object_summary *objects,
                 size_t count)
{
    int copy = openat(folder, ".", O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    DIR *listing = copy < 0 ? NULL : fdopendir(copy);
    int first_failure = 0;

    if (!listing)
        return -errno;
    for (const struct dirent *entry; (entry = readdir(listing));) {
        uint64_t id = 0;
        int result = 0;

        if (!datafile_id(entry->d_name, &id))
            continue;
        const struct object_summary *object =
            count ? bsearch(&id, objects, count, sizeof(*objects), compare_id) : NULL;
        if (!object)
            result = datafile_remove(folder, id);
        else if (object->cached != object->size)
            result = punch_unrecorded(folder, index, object);
        if (first_failure == 0)
            first_failure = result;
    }
    closedir(listing);
    return first_failure;
}
