/* A program's open folder. Its names stay the same during one pass, and a pass that starts from
 * the top again, as after rewinddir(), sees what a new opendir() would. Loop thread only. */
#pragma once

#include "fs/operations.h"

struct folder_handle;

/* Returns as tree_open_folder() does. */
int folder_handle_open(struct filesystem *filesystem, struct waiter *waiter, struct node *node,
                       struct folder_handle **opened);

/* The names for a read at `position`, which stay the handle's. At position 0 this may park the
 * waiter, or fail, as an open may. */
int folder_handle_names(struct folder_handle *handle, struct waiter *waiter, uint64_t position,
                        const struct open_folder **names);

void folder_handle_close(struct folder_handle *handle);

/* Once the engine has closed: frees the handles that the kernel never released. */
void folder_handle_free_all(struct filesystem *filesystem);
