/* An order's time with the origin. While sources could stand in, a first try gets little time. */
#include "base/clock.h"
#include "base/log.h"
#include "base/numbers.h"
#include "engine/state.h"

#include <errno.h>
#include <math.h>

static void end_leg(struct order *order)
{
    link_settle(&order->engine->supply.origin_link, order->leg_left, clock_seconds());
    order->leg_left = 0;
    order->request = NULL;
}

void leg_cancel(struct order *order)
{
    if (!order->request)
        return;
    request_cancel(order->request);
    end_leg(order);
}

static void note_answer(struct order *order)
{
    if (order->asked_at > 0)
        link_note_delay(&order->engine->supply.origin_link, clock_seconds() - order->asked_at);
    order->asked_at = 0;
    order->age = 0;
}

static void tell_of(const struct order *order, const struct version *version, int64_t date)
{
    supply_notice(order->engine,
                  &(struct event){EVENT_SEEN, order->key, .version = version, .url = order->url,
                                  .date = date, .delay = clock_seconds() - order->leg_began_at});
}

/* Returns true if the failure is not the last word, and the order has started over. */
static bool end_or_fall_back(struct order *order, int result, const struct error *error)
{
    struct engine *engine = order->engine;

    end_leg(order);
    order->error = *error;
    if (result == 0 || !engine->supply.count)
        return false;
    if (result == -EHOSTUNREACH && order->impatient)
        source_note_origin_silent(engine);
    /* Where a source has the hashes, the origin is only a mirror, and may lag. */
    if (!order->vouched && (result != -EHOSTUNREACH || !order->impatient))
        return false;
    if (order->result < 0 && !order->impatient)
        return false;
    order->result = result == -EHOSTUNREACH ? result : -EBADMSG;
    order_fall_back(order);
    return true;
}

static bool is_familiar(void *owner, const struct listing *listing)
{
    const struct order *order = owner;

    return order->familiar(order->owner, listing);
}

static void on_listed(void *owner, int result, struct listing *listing, const struct error *error)
{
    struct order *order = owner;

    if (end_or_fall_back(order, result, error))
        return;
    if (result == 0)
        note_answer(order);
    order_finish(order, result, listing);
}

static void on_described(void *owner, int result, const struct probe_result *found,
                         const struct error *error)
{
    struct order *order = owner;
    struct probe_result copy = *found;

    if (end_or_fall_back(order, result, error))
        return;
    if (result == 0)
        note_answer(order);
    if (result == -ENOENT || (result == 0 && !found->folder))
        tell_of(order, result == 0 ? &found->version : NULL, found->date);
    order_finish(order, result, &copy);
}

static void on_begun(void *owner, const struct version *version, const char *content_type,
                     bool linear)
{
    struct order *order = owner;

    note_answer(order);
    order->mirrored = *version;
    if (order->bound && version_is_cast(&order->version) && !order->vouched) {
        struct version seen = *version;

        order_finish(order,
                     error_set(&order->error, -ESTALE, "nothing vouches for the server's copy"),
                     &seen);
        return;
    }
    if (!order->bound) {
        order->version = *version;
        order->bound = true;
        tell_of(order, version, 0);
    }
    if (linear) {
        order->linear = true;
        order->end = order->leg_end = (uint64_t)order->version.size;
    }
    if (!order->ended)
        order->sink->download.begun(order->owner, version, content_type, linear);
}

static void on_bytes(void *owner, uint64_t offset, const char *bytes, size_t length)
{
    struct order *order = owner;
    struct link *link = &order->engine->supply.origin_link;
    uint64_t expected = MIN(length, order->leg_left);

    order->progress_at = clock_seconds();
    link_note_bytes(link, length, order->progress_at);
    if (expected)
        link_settle(link, expected, order->progress_at);
    order->leg_left -= expected;
    order->offset = offset + length;
    order->engine->counters.downloaded_bytes += length;
    order->sink->download.bytes(order->owner, offset, bytes, length);
}

static void on_done(void *owner, int result, const struct version *seen, const struct error *error)
{
    struct order *order = owner;
    struct version copy = *seen;

    if (order->vouched && result == -ESTALE) {
        order->mirrored = copy;
        order->mirror_differs = true;
    }
    if (end_or_fall_back(order, result, error))
        return;
    if (order->vouched && result < 0)
        result = -EIO;
    if (result == -ENOENT || (result == -ESTALE && seen->size >= 0))
        tell_of(order, result == -ESTALE ? seen : NULL, 0);
    if (result == 0 && order->leg_end < order->end)
        order_restart(order);
    else
        order_finish(order, result, &copy);
}

static struct request *start_download(struct order *order, uint64_t end)
{
    static const struct download_sink sink = {on_begun, on_bytes, on_done};
    struct supply *supply = &order->engine->supply;

    order->vouched = order->bound && version_is_local(&order->version) &&
                     supply_vouch(order, 0, NULL) == OPINION_YES;
    order->leg_end = MIN(end, order->end);
    order->leg_left = order->leg_end - order->offset;
    link_expect(&supply->origin_link, order->leg_left, order->asked_at);
    return download_start(order->engine->origin,
                          &(struct download_order){order->url, order->version,
                                                   order->bound && !order->vouched, order->offset,
                                                   order->leg_end},
                          &sink, order);
}

void leg_start(struct order *order, uint64_t end)
{
    struct engine *engine = order->engine;

    order->supplier = SUPPLIER_ORIGIN;
    order->asked_at = order->leg_began_at = clock_seconds();
    order->was_patient |= !order->impatient;
    if (order->kind == ORDER_LIST)
        order->request = browse_start(engine->origin, order->url, &engine->tree.webdav,
                                      order->familiar ? is_familiar : NULL, on_listed, order);
    else if (order->kind == ORDER_DESCRIBE)
        order->request = probe_start(engine->origin, order->url,
                                     order->bound ? &order->version : NULL, on_described, order);
    else
        order->request = start_download(order, end);

    if (order->impatient)
        request_expect_server(order->request);
    if (order->hurried)
        request_hurry(order->request);
    request_pause(order->request, order->paused);
}

void leg_watch(struct order *order, double now)
{
    struct engine *engine = order->engine;

    if (order->paused)
        order->leg_began_at = now;
    double heard_at =
        fmax(fmax(order->leg_began_at, order->progress_at), origin_progress_at(engine->origin));

    if (!order->request || !order->impatient || now < heard_at + source_origin_patience(engine))
        return;
    source_note_origin_silent(engine);
    order->result = error_set(&order->error, -EHOSTUNREACH, "the server does not answer");
    order_fall_back(order);
}
