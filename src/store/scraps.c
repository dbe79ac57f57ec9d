#include "store/scraps.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "store/datafile.h"
#include "store/state.h"

#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

enum { KEY_DIGITS = 16 };

struct scrap {
    struct list link;
    uint64_t key, length;
};

struct scrap_path {
    char text[sizeof(CACHE_DIR_SCRAPS) + 1 + KEY_DIGITS];
};

struct scrap_load {
    scrap_loaded_fn *loaded;
    void *owner;
};

static struct scrap_path path_of(uint64_t key)
{
    struct scrap_path path;

    snprintf(path.text, sizeof(path.text), CACHE_DIR_SCRAPS "/%016" PRIx64, key);
    return path;
}

static uint64_t charge_of(const struct store *store, uint64_t length)
{
    return budget_charge(&store->budget, length, length);
}

static void remember(struct store *store, uint64_t key, uint64_t length, enum scrap_rank rank)
{
    struct scrap *scrap = memory_new(struct scrap);

    *scrap = (struct scrap){.key = key, .length = length};
    map_put(&store->scraps, key, scrap);
    list_append(&store->ranked_scraps[rank], &scrap->link);
    budget_assume(&store->budget, BUDGET_SCRAPS, charge_of(store, length));
}

static void forget(struct store *store, struct scrap *scrap)
{
    budget_release(&store->budget, BUDGET_SCRAPS, charge_of(store, scrap->length));
    map_remove(&store->scraps, scrap->key);
    list_remove(&scrap->link);
    free(scrap);
}

static bool take_found(struct store *store, int folder, const char *name)
{
    struct stat status;

    if (strlen(name) != KEY_DIGITS || strspn(name, "0123456789abcdef") != KEY_DIGITS ||
        store->scraps.count == SCRAPS_MAX_COUNT ||
        fstatat(folder, name, &status, AT_SYMLINK_NOFOLLOW) != 0 || !S_ISREG(status.st_mode) ||
        !status.st_size || (uint64_t)status.st_size > SCRAP_MAX_BYTES)
        return false;
    remember(store, strtoull(name, NULL, 16), (uint64_t)status.st_size, SCRAP_SPARE);
    return true;
}

void scraps_open(struct store *store)
{
    int descriptor = openat(store->dir.folder, CACHE_DIR_SCRAPS,
                            O_RDONLY | O_DIRECTORY | O_CLOEXEC | O_NOFOLLOW);
    DIR *folder = descriptor < 0 ? NULL : memory_require(fdopendir(descriptor));

    for (enum scrap_rank rank = 0; rank < SCRAP_RANKS; rank++)
        list_init(&store->ranked_scraps[rank]);
    for (const struct dirent *entry; folder && (entry = readdir(folder));)
        if (!take_found(store, descriptor, entry->d_name))
            unlinkat(descriptor, entry->d_name, 0);
    if (folder)
        closedir(folder);
    else
        unlinkat(store->dir.folder, CACHE_DIR_SCRAPS, 0);
}

void scraps_close(struct store *store)
{
    size_t cursor = 0;

    for (struct scrap *scrap; (scrap = map_next(&store->scraps, &cursor));)
        free(scrap);
    map_clear(&store->scraps);
    /* This fails unless it is empty. */
    unlinkat(store->dir.folder, CACHE_DIR_SCRAPS, AT_REMOVEDIR);
}

uint64_t scraps_length(const struct store *store, uint64_t key)
{
    const struct scrap *scrap = map_get(&store->scraps, key);

    return scrap ? scrap->length : 0;
}

static int delete_scrap(struct store_task *task)
{
    if (unlinkat(task->store->dir.folder, path_of(task->id).text, 0) != 0 && errno != ENOENT)
        store_note_stuck(task->store, task->bytes, -errno);
    return 0;
}

void scraps_drop(struct store *store, uint64_t key)
{
    struct scrap *scrap = map_get(&store->scraps, key);

    if (!scrap)
        return;
    store_submit(store, &(struct store_task){.act = delete_scrap,
                                             .needs_no_sync = true,
                                             .id = key,
                                             .bytes = charge_of(store, scrap->length)});
    forget(store, scrap);
}

void scraps_keep_only(struct store *store, const struct map *keys)
{
    for (enum scrap_rank rank = 0; rank < SCRAP_RANKS; rank++)
        list_for_each(link, &store->ranked_scraps[rank])
            if (!map_get(keys, container_of(link, struct scrap, link)->key))
                scraps_drop(store, container_of(link, struct scrap, link)->key);
}

bool scraps_shed(struct store *store, enum scrap_rank rank, uint64_t bytes)
{
    const struct list *ranked = &store->ranked_scraps[rank];
    const uint64_t *used = &store->budget.used[BUDGET_SCRAPS], before = *used;

    while (!list_is_empty(ranked) && before - *used < MAX(bytes, 1))
        scraps_drop(store, container_of(ranked->previous, struct scrap, link)->key);
    return *used < before;
}

static int write_scrap(struct store_task *task)
{
    const struct cache_dir *dir = &task->store->dir;

    mkdirat(dir->folder, CACHE_DIR_SCRAPS, 0700);
    int file = openat(dir->folder, path_of(task->id).text, O_WRONLY | O_CREAT | O_CLOEXEC, 0600);
    int result =
        file < 0 ? -errno : datafile_write(file, task->body.bytes, task->body.length, task->first);

    if (file >= 0)
        close(file);
    task->folder_bytes = cache_dir_overhead(dir);
    return result;
}

static void report_written(struct store_task *task)
{
    task->store->backlog -= task->body.length;
}

bool scraps_save(struct store *store, uint64_t key, struct buffer *bytes, bool appends,
                 enum scrap_rank rank)
{
    if (!appends || scraps_length(store, key) + bytes->length > SCRAP_MAX_BYTES)
        scraps_drop(store, key);
    /* A scrap that grows may need a unit for its extents too. */
    uint64_t room = charge_of(store, bytes->length) + 2 * store->budget.unit;

    if (rank == SCRAP_NEEDED)
        store->config.make_room(store->config.context, room);
    if (budget_shortfall(&store->budget, room) || store->scraps.count == SCRAPS_MAX_COUNT) {
        buffer_clear(bytes);
        return false;
    }
    uint64_t offset = scraps_length(store, key);

    if (offset)
        forget(store, map_get(&store->scraps, key));
    remember(store, key, offset + bytes->length, rank);
    store->backlog += bytes->length;
    store_submit(store, &(struct store_task){.act = write_scrap,
                                             .report = report_written,
                                             .needs_no_sync = true,
                                             .id = key,
                                             .first = offset,
                                             .body = *bytes});
    *bytes = (struct buffer){0};
    return true;
}

static int read_scrap(struct store_task *task)
{
    return cache_dir_read_file(&task->store->dir, path_of(task->id).text, &task->body);
}

static void report_loaded(struct store_task *task)
{
    struct scrap_load *load = task->owner;

    load->loaded(load->owner, &task->body);
    free(load);
}

void scraps_load(struct store *store, uint64_t key, scrap_loaded_fn *loaded, void *owner)
{
    struct scrap_load *load = memory_new(struct scrap_load);

    *load = (struct scrap_load){loaded, owner};
    store_submit(store, &(struct store_task){.act = read_scrap,
                                             .report = report_loaded,
                                             .needs_no_sync = true,
                                             .id = key,
                                             .owner = load});
}
