/* Making what has been written outlast a power cut.
 *
 * One syncfs() covers any number of data files, their folder and the index's log, where fsync()
 * would cost a flush of the disk for each. */
#include "base/log.h"
#include "store/state.h"

#include <errno.h>
#include <string.h>
#include <unistd.h>

/* A failure is final. The kernel reports a lost write only once, and may go on serving its bytes
 * from memory, so only the next start can tell what is left. */
int store_sync_now(struct store *store)
{
    if (store->synced || store->sync_failure)
        return store->sync_failure;
    index_commit(store->index);
    int result = syncfs(store->dir.folder) == 0 ? 0 : -errno;

    if (result < 0)
        log_warning("%s: cannot sync: %s; pins may not outlast a power cut until it is mounted "
                    "again",
                    store->dir.path, strerror(-result));
    store->synced = true;
    store->sync_failure = result;
    return result;
}

static int sync_all(struct store_task *task)
{
    return store_sync_now(task->store);
}

static void report_synced(struct store_task *task)
{
    task->saved(task->owner, task->result);
}

void store_sync(struct store *store, store_saved_fn *synced, void *owner)
{
    store_submit(store, &(struct store_task){.act = sync_all,
                                             .report = report_synced,
                                             .needs_no_sync = true,
                                             .saved = synced,
                                             .owner = owner});
}

uint64_t store_index_failures(const struct store *store)
{
    return store->index_failures;
}
