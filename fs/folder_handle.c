#include "fs/folder_handle.h"

#include "base/clock.h"
#include "base/memory.h"
#include "engine/tree/uncached_filter.h"

#include <errno.h>

/* The kernel does not report a rewind, so any read from the top may follow one. But the first read
 * within this time of the open takes the open's listing, or ttl=0 would fetch each listing twice.
 */
static const double JUST_OPENED_SECONDS = 1;

struct folder_handle {
    struct list link; /* in the filesystem's */
    struct tree *tree;
    struct node *node; /* held by `names` */
    struct open_folder *names;
    double opened_at;
    bool read, filtering;
    struct uncached_filter filter;
};

int folder_handle_open(struct filesystem *filesystem, struct waiter *waiter, struct node *node,
                       struct folder_handle **opened)
{
    struct tree *tree = filesystem->layers->tree;
    struct open_folder *names = NULL;
    int result = tree_open_folder(tree, waiter, node, &names);

    if (result < 0)
        return result;
    *opened = memory_new(struct folder_handle);
    **opened = (struct folder_handle){
        .tree = tree, .node = node, .names = names, .opened_at = clock_seconds()};
    list_append(&filesystem->folder_handles, &(*opened)->link);
    return 0;
}

int folder_handle_names(struct folder_handle *handle, struct waiter *waiter, uint64_t position,
                        const struct open_folder **names)
{
    if (position == 0 && !handle->filtering &&
        (handle->read || clock_seconds() > handle->opened_at + JUST_OPENED_SECONDS)) {
        struct open_folder *current = NULL;
        int result = tree_open_folder(handle->tree, waiter, handle->node, &current);

        if (result < 0)
            return result;
        tree_close_folder(handle->names);
        handle->names = current;
    }
    if (position == 0 && (handle->filtering || uncached_filter_applies(handle->tree))) {
        struct entries *shown = NULL;
        int result =
            uncached_filter_run(handle->tree, waiter, &handle->filter, handle->node, &shown);

        handle->filtering = result == -EINPROGRESS;
        if (result < 0)
            return result;
        tree_narrow_folder(handle->names, shown);
    }
    handle->read = true;
    *names = handle->names;
    return 0;
}

void folder_handle_close(struct folder_handle *handle)
{
    tree_close_folder(handle->names);
    list_remove(&handle->link);
    free(handle);
}

void folder_handle_free_all(struct filesystem *filesystem)
{
    for (struct list *link; (link = list_pop(&filesystem->folder_handles));)
        free(container_of(link, struct folder_handle, link));
}
