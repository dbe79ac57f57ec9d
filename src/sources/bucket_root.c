#include "sources/bucket_root.h"

#include "base/text.h"

#include <stdlib.h>
#include <string.h>

void bucket_root_restore(struct bucket_root *root, struct core *core, struct bucket *bucket)
{
    struct buffer saved = {0};
    char *mounted = names_root_folder(core);

    store_read_sidecar(core->store, SIDECAR_BUCKET, &saved);
    *root = (struct bucket_root){core, bucket,
                                 saved.length && !bucket->declared && url_is_folder(saved.bytes) &&
                                     text_starts_with(mounted, saved.bytes)};
    if (root->is_saved)
        bucket_set_root(bucket, saved.bytes);
    buffer_clear(&saved);
    free(mounted);
}

void bucket_root_save(struct bucket_root *root)
{
    const struct bucket *bucket = root->bucket;
    struct buffer saved = {0};

    if (!bucket || bucket->declared || !root->core->started ||
        root->is_saved == (bucket->root != NULL))
        return;
    root->is_saved = bucket->root != NULL;
    if (bucket->root)
        buffer_append(&saved, bucket->root, strlen(bucket->root));
    store_save_sidecar(root->core->store, SIDECAR_BUCKET, &saved);
}
