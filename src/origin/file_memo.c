#include "origin/file_memo.h"

#include "base/text.h"

#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

static void forget(struct file_memo *memo)
{
    free(memo->url);
    free(memo->target);
    *memo = (struct file_memo){0};
}

struct file_memo *file_memo_of(struct file_memos *memos, const char *url)
{
    struct file_memo *memo = &memos->slots[XXH3_64bits(url, strlen(url)) % FILE_MEMOS];

    if (!memo->url || strcmp(memo->url, url) != 0) {
        forget(memo);
        memo->url = text_copy(url);
    }
    return memo;
}

void file_memo_set_target(struct file_memo *memo, const char *target)
{
    memo->target_served = target && memo->target && strcmp(target, memo->target) == 0;
    free(memo->target);
    memo->target = target && !memo->single_use ? text_copy(target) : NULL;
}

void file_memos_clear(struct file_memos *memos)
{
    for (size_t i = 0; i < FILE_MEMOS; i++)
        forget(&memos->slots[i]);
}
