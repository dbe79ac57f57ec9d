/* When blocks are due, and from that, which requests wait for them. */
#include "base/block.h"
#include "base/clock.h"
#include "mobile/cast/receive/state.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>

/* The sender counts as gone after this much silence, or a few stripes' worth if that is more. */
static const double SILENCE_SECONDS = 3;

/* How long a metered mount that has just started listens before it turns to the origin. */
static const double FIRST_LISTEN_SECONDS = 2;

/* About what a byte takes on the air, with its headers and repair. */
static const double PACKING = 1.5;

static double stripe_seconds(const struct catalogue_state *state)
{
    return PACKING * state->catalogue.stripe_bytes / (double)state->catalogue.rate;
}

bool timetable_is_live(const struct receiver *receiver)
{
    return receiver->state &&
           clock_seconds() <
               receiver->heard_at + fmax(SILENCE_SECONDS, 4 * stripe_seconds(receiver->state));
}

double timetable_now(const struct catalogue_state *state)
{
    return state->position + fmin(clock_seconds() - state->position_at, stripe_seconds(state));
}

double timetable_due(const struct catalogue_state *state, uint32_t entry, uint64_t block)
{
    const struct catalogue *catalogue = &state->catalogue;
    double period = catalogue_period(catalogue, entry);
    /* It has come only when its whole stripe has. */
    double ahead =
        catalogue_phase(catalogue, entry, block) + 2 * stripe_seconds(state) - timetable_now(state);

    return ahead - floor(ahead / period) * period;
}

bool timetable_tell(void *source, uint64_t key, double *due, double *period)
{
    const struct receiver *receiver = source;
    uint32_t entry = catalogue_state_find(receiver->state, key);

    if (entry == MANIFEST_NONE || !timetable_is_live(receiver))
        return false;
    *due = timetable_due(receiver->state, entry, 0);
    *period = catalogue_period(&receiver->state->catalogue, entry);
    return true;
}

/* At the latest. No block can be taken before them. */
static double hashes_due(const struct catalogue *catalogue)
{
    double bytes = PACKING * HASH_BYTES * (double)catalogue->block_count;

    return catalogue_has_hashes(catalogue)
               ? 0
               : catalogue_interval(PART_HASHES, bytes / (double)catalogue->rate);
}

static bool comes_sooner(const struct receiver *receiver, const struct upstream_request *request,
                         uint32_t entry)
{
    const struct catalogue_state *state = receiver->state;
    const struct catalogue *catalogue = &state->catalogue;
    uint64_t bytes = request->end - request->offset;
    double sending = catalogue_period(catalogue, entry) * (double)bytes /
                     (double)catalogue->disks[catalogue->files[entry].disk].bytes;
    double due = timetable_due(state, entry, request->offset / BLOCK_BYTES);
    double last = timetable_due(state, entry, (request->end - 1) / BLOCK_BYTES);

    /* Once its first block has been due, what is left is on the air. */
    return hashes_due(catalogue) + (request->passive && last < due ? last : due + sending) <
           health_seconds(upstream_best_server(receiver->engine->upstream, NULL), bytes, true);
}

/* A file that has changed since the catalogue was made cannot be sent as listed. Until its entry
 * changes, it is the origin's. */
static bool is_overtaken(const struct receiver *receiver, const struct upstream_request *request,
                         uint32_t entry)
{
    struct catalogue_state *state = receiver->state;

    state->items[entry].overtaken |=
        request->try.differs && request->try.version.size >= 0 &&
        request->try.version.modified > state->catalogue.manifest.entries[entry].mtime;
    return state->items[entry].overtaken && upstream_probe_health(receiver->engine->upstream);
}

/* Answers what the catalogue can. Returns false if the request goes on. */
static bool consult(const struct receiver *receiver, struct upstream_request *request)
{
    const struct catalogue *catalogue = &receiver->state->catalogue;
    char *path = names_path(receiver->engine->core, request->url);
    uint32_t entry = manifest_find(&catalogue->manifest, path);
    bool foreign = request->kind == UPSTREAM_FETCH && request->bound &&
                   request->version.kind != VERSION_OF_HASHES;

    free(path);
    if (entry != MANIFEST_NONE && is_overtaken(receiver, request, entry)) {
        if (request->try.differs)
            answer_version(request, &request->try.version, 0);
        return request->phase == UPSTREAM_ENDED;
    }
    /* A version from elsewhere is fetched from there for as long as that works. */
    if (foreign && (entry == MANIFEST_NONE || upstream_probe_health(receiver->engine->upstream) ||
                    request->version.kind != VERSION_OF_SERVER))
        return false;
    /* Until the hashes have come, the origin's bytes can only be its own version. */
    if (request->kind == UPSTREAM_FETCH && !request->bound && entry != MANIFEST_NONE &&
        catalogue->manifest.entries[entry].size && !catalogue_has_hashes(catalogue) &&
        !receiver->engine->core->config->metered &&
        upstream_probe_health(receiver->engine->upstream) &&
        !comes_sooner(receiver, request, entry))
        return false;
    if (foreign) {
        answer_fail(request, -ESTALE,
                    "the server is out of reach, and the broadcast has its own version");
    } else if (entry == MANIFEST_NONE ||
               catalogue->manifest.entries[entry].folder != (request->kind == UPSTREAM_LIST)) {
        answer_fail(request, -ENOENT, "not in the broadcast");
    } else if (request->kind == UPSTREAM_LIST) {
        struct listing listing;

        manifest_list(&catalogue->manifest, entry, &listing);
        answer_listing(request, &listing, 0);
        listing_clear(&listing);
    } else {
        struct version version = catalogue_version(catalogue, entry);

        answer_version(request, &version, 0);
    }
    return request->phase == UPSTREAM_ENDED;
}

enum course { GO_ON, WAIT, GIVE_UP };

static enum course choose(const struct receiver *receiver, const struct upstream_request *request)
{
    const struct engine_config *config = receiver->engine->core->config;
    uint32_t entry = request->kind == UPSTREAM_FETCH && request->bound
                         ? catalogue_state_find(receiver->state, request->key)
                         : MANIFEST_NONE;
    bool carried = entry != MANIFEST_NONE &&
                   catalogue_state_has_version(receiver->state, entry, &request->version);
    bool live = timetable_is_live(receiver);
    double now = clock_seconds();

    if (live && !carried)
        return GO_ON;
    if (live && !catalogue_has_hashes(&receiver->state->catalogue))
        return WAIT;
    if (config->metered && (live || now < receiver->started_at + FIRST_LISTEN_SECONDS) &&
        request->cached_age == INFINITY)
        return WAIT;
    if (!answer_is_stranded(request))
        return live && comes_sooner(receiver, request, entry) ? WAIT : GO_ON;
    if (live)
        return WAIT;
    if (request->cached_age < INFINITY || upstream_probe_health(receiver->engine->upstream))
        return GO_ON;
    return now < fmax(request->progress_at, receiver->heard_at) + config->timeout ? WAIT : GIVE_UP;
}

void timetable_take(void *source, struct upstream_request *request)
{
    const struct receiver *receiver = source;
    enum course course = request->round == ROUND_FIRST ? GO_ON : choose(receiver, request);

    if (request->round == ROUND_FIRST && timetable_is_live(receiver) && consult(receiver, request))
        return;
    if (course == WAIT)
        answer_await(request);
    else if (course == GIVE_UP)
        answer_fail(request, -EHOSTUNREACH,
                    "not cached, and neither the server nor the broadcast is there");
    else
        answer_pass(request, 0);
}

void timetable_review(struct receiver *receiver)
{
    list_for_each(link, &receiver->engine->upstream->requests) {
        struct upstream_request *request = container_of(link, struct upstream_request, link);

        if (timetable_holds(receiver, request) && request->phase == UPSTREAM_AWAITING &&
            choose(receiver, request) != WAIT)
            upstream_restart(request);
    }
}
