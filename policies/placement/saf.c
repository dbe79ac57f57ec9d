/* Static Access Frequency: each host keeps what it uses most, whatever the others keep. */
#include "base/memory.h"
#include "policies/placement/draft.h"

void saf_place(struct draft *draft)
{
    size_t *order = memory_zeroed(draft->view->items, sizeof(*order));

    for (size_t host = 0; host < draft->view->hosts; host++) {
        size_t count = draft_rank(draft, draft_frequencies(draft, host), order);

        for (size_t i = 0; i < count; i++)
            if (draft_can_add(draft, host, order[i]))
                draft_add(draft, host, order[i]);
    }
    free(order);
}
