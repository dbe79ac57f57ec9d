/* Data files that the kernel reads by itself, where a hole would read as zeros. */
#include "store/datafile.h"
#include "store/state.h"

#include <errno.h>
#include <linux/magic.h>
#include <sys/vfs.h>
#include <unistd.h>

void store_lend(struct store *store, uint64_t id, bool lent)
{
    if (lent)
        map_put(&store->lent, id, store);
    else
        map_remove(&store->lent, id);
}

bool store_is_lent(const struct store *store, uint64_t id)
{
    return map_get(&store->lent, id) != NULL;
}

bool store_is_open_elsewhere(struct store *store, uint64_t id)
{
    int file = datafile_open(store->dir.data, id);
    bool elsewhere = file >= 0 && datafile_test_alone(file) == -EAGAIN;

    if (file >= 0)
        close(file);
    return elsewhere;
}

bool store_is_on_overlay(const struct store *store)
{
    struct statfs status;

    return fstatfs(store->dir.data, &status) == 0 && status.f_type == OVERLAYFS_SUPER_MAGIC;
}

int store_sample_file(const struct store *store)
{
    return store->dir.lock;
}

bool store_sees_readers(const struct store *store)
{
    int result = datafile_test_alone(store_sample_file(store));

    return result == 0 || result == -EAGAIN;
}
