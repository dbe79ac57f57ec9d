/* The upstream layer: the table of sources, and the requests under way. Loop thread only. */
#pragma once

#include "base/deferred.h"
#include "engine/upstream/source.h"

struct upstream {
    struct core *core;
    struct source **sources; /* fixed once the engine has started */
    size_t count, capacity;
    bool defines_tree; /* a source's to set: it lists the root even if no server ever answers */

    /* A source's to set: it names every version by its hashes, and no block is used unless vouched
     * for. Any server will then do for any block. */
    bool is_signed;
    unsigned server_count, local_count;

    struct list requests;      /* all that have not ended, linked by `link` */
    struct list queued, ended; /* what the dispatcher has to offer, and to free */
    unsigned passive_count;
    bool offline;   /* as the sources were last told */
    bool recovered; /* a server has come back since the dispatcher last ran */
    struct deferred dispatch;
    uv_timer_t watch;            /* runs only while a request may need to start over */
    uv_timer_t probe_tick;       /* and this while a server is DOWN */
    struct list awaiting_return; /* waiters, woken when a server has come back */
    double moved_at;             /* when the link to a server last may have changed */
    /* Why a server last gave no answer, until it gives one for that file; or an empty text. */
    struct error trouble;
    uint64_t trouble_key;
    double trouble_at;

    uint64_t downloaded_bytes; /* from servers */
};

#define upstream_for_each(each, upstream)                                                          \
    for (struct source **each##_at = (upstream)->sources, *each;                                   \
         each##_at != (upstream)->sources + (upstream)->count && (each = *each##_at); each##_at++)

/* dispatcher.c */
void upstream_init(struct upstream *upstream, struct core *core);

/* Closes the sources. Requests that are still open get no answer, and must be cancelled. */
void upstream_stop(struct upstream *upstream);
void upstream_close(struct upstream *upstream);

/* A source may now be able to help: requests that are passive, or are with a silent server, start
 * over, and may go again to a server that failed them. Direct requests are left alone. */
void upstream_reconsider(struct upstream *upstream);

/* sources.c. Those that are no servers are asked in the order in which they are added. */
struct source *upstream_add(struct upstream *upstream, const struct source_operations *operations,
                            void *state);

/* Each of these calls the operation of its name: in every source, or until one has an answer. */
void upstream_start(struct upstream *upstream);
void upstream_configure(struct upstream *upstream);
void upstream_notice(struct upstream *upstream, const struct event *event);
void upstream_report(struct upstream *upstream, json_t *status);
unsigned upstream_slots(const struct upstream *upstream);
unsigned upstream_spare_slots(const struct upstream *upstream);
enum opinion upstream_vouch(const struct upstream_request *request, uint64_t block,
                            const char *bytes);
void upstream_expect_walk(struct upstream *upstream, const char *url, bool whole);
bool upstream_endorses(const struct upstream *upstream, const char *url,
                       const struct version *version);
bool upstream_victim(struct upstream *upstream, bool streams, uint64_t *key);
enum opinion upstream_admit(struct upstream *upstream, uint64_t key, uint64_t size, uint64_t bytes);
bool upstream_timetable(struct upstream *upstream, uint64_t key, double *due, double *period);

/* Only in the source that is asked first, since the others may never see the request. */
void upstream_warm(struct upstream *upstream, const char *url);

/* Whether anything is to be fetched on a guess, on this link and with these settings. */
bool upstream_invites_guesses(const struct upstream *upstream);

/* Whether every byte that is lacking must come from a server. */
static inline bool upstream_has_only_servers(const struct upstream *upstream)
{
    return upstream->count == upstream->server_count;
}

/* The source that has `discover`, or NULL. */
struct source *upstream_discoverer(const struct upstream *upstream);

/* Whether some source has `admit`. */
bool upstream_can_admit(const struct upstream *upstream);

/* Whether another source could answer in the place of a server that does not. */
static inline bool upstream_has_stand_in(const struct upstream *upstream)
{
    return upstream->count - upstream->local_count > 1;
}
