#include "sources/mirror_rules.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>

bool mirror_rules_admit(const struct tree *tree, struct upstream_request *request)
{
    if (request->kind != UPSTREAM_LIST || isinf(request->cached_age))
        return true;
    char *name = names_saved(tree->core, request->url);
    bool pinned = pins_touch(&tree->cache->pins, name);

    free(name);
    if (pinned)
        answer_decline(request, "only a mirror answers, and its listing might release pins");
    return !pinned;
}

void mirror_rules_end(struct upstream_request *request, int result,
                      const struct upstream_answer *answer, const char *reason)
{
    const struct version *known = &request->version, *seen = &answer->version;
    bool checks = request->kind == UPSTREAM_DESCRIBE && request->bound && result == 0;
    /* A fetch whose size agrees goes on by comparing bytes. */
    bool differs = checks ? !version_agrees(known, seen)
                          : result == -ESTALE && request->bound && seen->size != known->size;
    struct upstream_answer amended = *answer;

    /* Its validators are its own, so they neither confirm nor contradict another server's. */
    if (checks && known->modified && version_differs_by_tag_alone(known, seen)) {
        amended.version = *known;
        differs = false;
    }
    if (result == 0 && answer->listing)
        answer->listing->validator[0] = '\0';
    if (differs && seen->modified <= known->modified)
        answer_decline(request, "only a mirror answers, and it has an older version");
    else if (request->kind != UPSTREAM_REACH && (result == -ENOENT || result == -EACCES))
        answer_decline(request, reason);
    else
        answer_end(request, result, &amended, reason);
}
