#include "manifest/load.h"

#include "base/memory.h"

#include <errno.h>
#include <math.h>
#include <string.h>

static void on_answer(void *owner, int result, const struct upstream_answer *answer)
{
    struct load *load = owner;

    load->request = NULL;
    load->server = answer->server;
    if (result < 0)
        load_reject(load, result, answer->cause);
    else
        load->done(load, 0, answer);
}

static void ask(struct load *load)
{
    int64_t usual = freshness_demand(load->upstream->core, load->pattern->since);

    load->request = upstream_ask(load->upstream, load->url, load->pattern, on_answer, load);
    freshness_demand(load->upstream->core, usual);
    memcpy(load->request->failed, load->tried, load->upstream->count * sizeof(bool));
}

void load_start(struct load *load, struct upstream *upstream, const char *name,
                const struct upstream_request *pattern, load_done_fn *done)
{
    *load = (struct load){upstream, names_url(upstream->core, name, false),
                          memory_new(struct upstream_request), .done = done,
                          .tried = memory_zeroed(upstream->count, sizeof(bool))};
    *load->pattern = *pattern;
    load->pattern->kind = UPSTREAM_LOAD;
    load->pattern->cached_age = INFINITY;
    ask(load);
}

static bool has_untried_server(const struct load *load)
{
    upstream_for_each(source, load->upstream)
        if (source->operations->is_server && !load->tried[source->index] &&
            health_of(source) == HEALTH_UP)
            return true;
    return false;
}

void load_reject(struct load *load, int result, const char *cause)
{
    const struct source *server = load->server;
    /* The dispatcher has been round the servers already if none answers. */
    bool may_go_on = server && !load->tried[server->index] && result != -EHOSTUNREACH;

    /* A mirror may lag, or be half copied, so nothing that is wrong there is an answer. */
    if (!server || !server->is_mirror || result == -EDQUOT)
        load->result = error_set(&load->error, result, "%s", cause);
    else if (load->result == 0)
        load->result = error_set(&load->error, -EHOSTUNREACH, "on a mirror: %s", cause);
    if (server)
        load->tried[server->index] = true;
    if (may_go_on && has_untried_server(load) && !load->upstream->core->closing)
        ask(load);
    else
        load->done(load, load->result, NULL);
}

void load_clear(struct load *load)
{
    if (load->request)
        upstream_cancel(load->request);
    free(load->url);
    free(load->pattern);
    free(load->tried);
    *load = (struct load){0};
}
