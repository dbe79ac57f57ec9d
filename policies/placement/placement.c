#include "policies/placement/placement.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "policies/placement/draft.h"

#include <assert.h>
#include <string.h>

static const struct {
    const char *name;
    void (*place)(struct draft *draft);
} METHODS[] = {
    [PLACEMENT_SAF] = {"saf", saf_place},
    [PLACEMENT_DAFN] = {"dafn", dafn_place},
    [PLACEMENT_DCG] = {"dcg", dcg_place},
};

const char *placement_name(size_t index)
{
    return index < COUNT_OF(METHODS) ? METHODS[index].name : NULL;
}

void placement_plan(enum placement_method method, const struct placement_view *view, bool *replica)
{
    assert(view->hosts <= PLACEMENT_MAX_HOSTS);
    if (view->hosts == 0 || view->items == 0)
        return;
    struct draft draft = {view, replica, memory_zeroed(view->hosts, sizeof(*draft.room))};

    memset(replica, 0, view->hosts * view->items * sizeof(*replica));
    memcpy(draft.room, view->capacity, view->hosts * sizeof(*draft.room));
    METHODS[method].place(&draft);
    free(draft.room);
}
