/* Carries prefetch across folders, for a reader that sweeps up whole folders of files, and through
 * a folder that is being read in no order that can be foreseen.
 *
 * A cursor goes through the tree ahead of the reader: a folder's files, then its subfolders. When
 * the reader opens a file that the cursor has not passed, the cursor starts again from there.
 *
 * 1. It stays below the lowest folder that holds all the files opened so far, goes no deeper than
 *    they are, and takes only files with their endings unless there have been several.
 * 2. The files that it has passed and the reader has not opened are at most twice those that the
 *    reader has, and it leads by at most a few times what the server can be asked for at once.
 *
 * Loop thread only. */
#pragma once

#include "engine/tree/node.h"
#include "policies/walk.h"

struct files;

struct sweep_amount {
    uint64_t files, bytes;
};

struct sweep {
    uint32_t serial;
    double opened_at;
    struct node *top; /* held; NULL before the first open */
    unsigned deepest;
    uint64_t endings; /* a bit for each walk_ending_of() */
    int score;        /* rises with folders that are read whole, and falls with other opens */
    bool by_inode, reads_whole;
    struct sweep_amount passed, used, lead;

    /* The cursor: the folders that it is in, from the top down. */
    struct sweep_frame *frames;
    size_t frame_count, frame_capacity;
};

/* A program has begun to open the file, and `walk` is that of its folder. */
void sweep_note_open(struct files *files, struct node *node, const struct walk *walk);
void sweep_close(struct sweep *sweep);
