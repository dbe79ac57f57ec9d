/* The extended attributes user.larderfs.*. Their values are text. */
#include "base/memory.h"
#include "base/text.h"
#include "fs/mount.h"
#include "fs/operations.h"

#include <errno.h>
#include <inttypes.h>
#include <string.h>

#define PREFIX "user.larderfs."

/* Those that say where the path is are not listed, so that a copy does not take them along. */
static const char FOLDER_NAMES[] = PREFIX "pinned";
static const char FILE_NAMES[] = PREFIX "pinned\0" PREFIX "cached_bytes\0" PREFIX "stale";

struct attribute_call {
    struct call call;
    struct waiter waiter;
    fuse_ino_t inode;
    size_t size;
    char name[]; /* empty to list them */
};

static void reply(fuse_req_t request, size_t size, const char *value, size_t length)
{
    if (!value)
        fuse_reply_err(request, ENODATA);
    else if (size == 0)
        fuse_reply_xattr(request, length);
    else if (size < length)
        fuse_reply_err(request, ERANGE);
    else
        fuse_reply_buf(request, value, length);
}

static char *value_of(const struct filesystem *filesystem, const struct node *node, bool file,
                      const char *name)
{
    if (strcmp(name, MOUNT_CONTROL_ATTRIBUTE) == 0)
        return text_copy(engine_control_path(filesystem->engine));
    if (strcmp(name, MOUNT_PATH_ATTRIBUTE) == 0)
        return node_path(node, true);

    struct tree_holding holding = tree_holding(filesystem->layers->tree, node);
    if (strcmp(name, PREFIX "pinned") == 0)
        return text_format("%d", holding.pinned);
    if (file && strcmp(name, PREFIX "cached_bytes") == 0)
        return text_format("%" PRIu64, holding.cached);
    return file && strcmp(name, PREFIX "stale") == 0 ? text_format("%d", holding.stale) : NULL;
}

static void run(struct waiter *waiter)
{
    struct attribute_call *call = container_of(waiter, struct attribute_call, waiter);
    const struct filesystem *filesystem = call->call.filesystem;
    struct node *node = call_node(filesystem, call->inode);
    struct node_view view;

    tree_view(filesystem->layers->tree, node, &view);
    char *value = *call->name ? value_of(filesystem, node, view.file, call->name) : NULL;

    call_ends(&call->call, 0);
    if (*call->name)
        reply(call->call.request, call->size, value, value ? strlen(value) : 0);
    else
        reply(call->call.request, call->size, view.file ? FILE_NAMES : FOLDER_NAMES,
              view.file ? sizeof(FILE_NAMES) : sizeof(FOLDER_NAMES));
    free(value);
    free(call);
}

static void post(fuse_req_t request, fuse_ino_t inode, const char *name, size_t size)
{
    struct attribute_call *call = memory_zeroed(1, sizeof(*call) + strlen(name) + 1);

    call->inode = inode;
    call->size = size;
    memcpy(call->name, name, strlen(name) + 1);
    call_post(&call->call, request, &call->waiter, run);
}

/* ls asks each file for its security label and its ACL, until it is told that there are none. */
void attributes_get(fuse_req_t request, fuse_ino_t inode, const char *name, size_t size)
{
    if (text_starts_with(name, PREFIX))
        post(request, inode, name, size);
    else
        fuse_reply_err(request, text_starts_with(name, "user.") ? ENODATA : EOPNOTSUPP);
}

void attributes_list(fuse_req_t request, fuse_ino_t inode, size_t size)
{
    post(request, inode, "", size);
}
