/* What replies have shown about single files, beyond their versions. It is kept in memory only, and
 * one file's memo may displace another's, so nothing may depend on it for being right. Private to
 * src/origin. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

enum { FILE_MEMOS = 1024 };

/* The version whose tail was last asked for, and when. */
struct ending {
    int64_t size, modified;
    uint64_t tail;
    double asked_at;
};

struct file_memo {
    char *url;
    /* Where redirects last led, or NULL; may hold secrets. Validators belong to the resource that
     * gave them, so the rest of a version is asked for there. */
    char *target;
    bool target_served; /* it has been of use since it was learned */
    bool single_use;    /* a target was refused the first time that it was asked again */
    /* Its validators have moved under a download while its size did not: once, and then again or
     * in a way that no change of the bytes explains. */
    bool moved_once, keeps_moving;
    struct ending ending;
};

struct file_memos {
    struct file_memo slots[FILE_MEMOS];
};

/* An empty one, if there was none. It lasts until the next call. */
struct file_memo *file_memo_of(struct file_memos *memos, const char *url);

/* `target` may be NULL. */
void file_memo_set_target(struct file_memo *memo, const char *target);
void file_memos_clear(struct file_memos *memos);
