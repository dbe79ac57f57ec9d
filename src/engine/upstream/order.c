#include "engine/upstream/order.h"

#include "base/block.h"
#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "engine/state.h"

#include <errno.h>
#include <math.h>

static struct order *place(struct engine *engine, const char *url, const struct order *pattern)
{
    struct order *order = memory_new(struct order);

    *order = *pattern;
    order->engine = engine;
    order->url = text_copy(url);
    order->progress_at = clock_seconds();
    list_append(&engine->supply.orders, &order->link);
    if (engine->supply.count) {
        order->key = source_key(engine, url);
        order_restart(order);
    } else {
        leg_start(order, order->end);
    }
    return order;
}

struct order *order_list(struct engine *engine, const char *url, double cached_age,
                         browse_familiar_fn *familiar, browse_done_fn *done, void *owner)
{
    return place(engine, url,
                 &(struct order){.kind = ORDER_LIST,
                                 .cached_age = cached_age,
                                 .familiar = familiar,
                                 .listed = done,
                                 .owner = owner});
}

struct order *order_describe(struct engine *engine, const char *url, const struct version *known,
                             double cached_age, probe_done_fn *done, void *owner)
{
    return place(engine, url,
                 &(struct order){.kind = ORDER_DESCRIBE,
                                 .version = known ? *known : (struct version){0},
                                 .bound = known != NULL,
                                 .cached_age = cached_age,
                                 .described = done,
                                 .owner = owner});
}

struct order *order_fetch(struct engine *engine, const struct download_order *download, bool linear,
                          const struct order_sink *sink, void *owner)
{
    return place(engine, download->url,
                 &(struct order){.kind = ORDER_FETCH,
                                 .version = download->version,
                                 .bound = download->bound,
                                 .cached_age = INFINITY,
                                 .offset = download->offset,
                                 .end = download->end,
                                 .linear = linear,
                                 .sink = sink,
                                 .owner = owner});
}

void order_hurry(struct order *order)
{
    order->hurried = true;
    if (order->request)
        request_hurry(order->request);
}

void order_pause(struct order *order, bool pause)
{
    /* A source is not stopped in the middle, but the order does not start over until it flows. */
    if (order->paused && !pause && order->due)
        supply_pump_soon(order->engine);
    order->paused = pause;
    if (order->request)
        request_pause(order->request, pause);
}

static void set_waiting(struct order *order, bool waiting)
{
    struct supply *supply = &order->engine->supply;

    if (order->waiting == waiting)
        return;
    order->waiting = waiting;
    supply->waiting_orders = waiting ? supply->waiting_orders + 1 : supply->waiting_orders - 1;
    if (order->kind == ORDER_FETCH && !order->ended)
        order->sink->waiting(order->owner, waiting);
}

void order_cancel(struct order *order)
{
    if (order->ended)
        return;
    order->ended = true;
    leg_cancel(order);
    set_waiting(order, false);
    list_remove(&order->link);
    list_append(&order->engine->supply.ended, &order->link);
    supply_pump_soon(order->engine);
}

void order_finish(struct order *order, int result, void *answer)
{
    struct probe_result nothing = {.version.size = VERSION_UNKNOWN_SIZE};

    if (order->ended)
        return;
    order_cancel(order);
    if (order->kind == ORDER_LIST)
        order->listed(order->owner, result, answer, &order->error);
    else if (order->kind == ORDER_DESCRIBE)
        order->described(order->owner, result, answer ? answer : &nothing, &order->error);
    else
        order->sink->download.done(order->owner, result, answer ? answer : &nothing.version,
                                   &order->error);
}

void order_fail(struct order *order, int result, const char *reason)
{
    if (!order->ended)
        order_finish(order, error_set(&order->error, result, "%s", reason), NULL);
}

/* Whether an origin that has failed once, or is silent, is worth its whole timeout. */
static bool origin_deserves_patience(struct order *order)
{
    double timeout = order->engine->config->timeout;

    if (order->cached_age < INFINITY || (order->result < 0 && order->result != -EHOSTUNREACH))
        return false;
    return !order->was_patient || clock_seconds() < order->progress_at + timeout / 2;
}

static void ask_origin(struct order *order)
{
    struct engine *engine = order->engine;

    if (order->ended || order->due)
        return;
    set_waiting(order, false);
    order->impatient = !order->origin_failed && source_origin_is_usable(engine);
    if (order->impatient || engine->config->offline || origin_deserves_patience(order))
        leg_start(order, order->limit ? order->limit : order->end);
    else if (order->result < 0)
        order_finish(order, order->result, NULL);
    else
        order_fail(order, -EHOSTUNREACH, "the server does not answer");
}

void order_advance(struct order *order)
{
    const struct supply *supply = &order->engine->supply;
    unsigned step = order->step++;

    if (step >= 2 * supply->count) {
        ask_origin(order);
        return;
    }
    const struct source *source = &supply->sources[step % supply->count];

    order->supplier = source->operations->supplier;
    source->operations->take(source->state, order,
                             step < supply->count ? ORDER_FIRST : ORDER_SECOND);
}

void order_pass(struct order *order)
{
    if (!order->ended && !order->due)
        order_advance(order);
}

void order_pass_until(struct order *order, uint64_t end)
{
    order->limit = end;
    order_pass(order);
}

void order_restart(struct order *order)
{
    if (order->ended)
        return;
    leg_cancel(order);
    order->offset -= order->offset % BLOCK_BYTES;
    order->step = 0;
    order->limit = 0;
    order->due = true;
    supply_pump_soon(order->engine);
}

void order_fall_back(struct order *order)
{
    order->origin_failed = true;
    order_restart(order);
}

void order_wait(struct order *order)
{
    if (!order->ended && !order->due)
        set_waiting(order, true);
}

bool order_accepts(struct order *order, uint64_t block, const char *bytes)
{
    if (!version_is_local(&order->version) || order->supplier == SUPPLIER_BROADCAST)
        return true;
    enum opinion opinion = supply_vouch(order, block, bytes);

    if (opinion == OPINION_YES || (opinion == OPINION_NONE && !(order->request && order->vouched)))
        return true;
    order->offset = block * BLOCK_BYTES;
    if (opinion == OPINION_NONE) {
        order_restart(order);
    } else {
        order->mirror_differs = order->request != NULL;
        order->result =
            error_set(&order->error, -EBADMSG, "the server's copy differs from the broadcast");
        order_fall_back(order);
    }
    return false;
}

void order_answer_listing(struct order *order, struct listing *listing, double age)
{
    order->age = age;
    if (!order->due)
        order_finish(order, 0, listing);
}

void order_answer_version(struct order *order, const struct version *version, double age)
{
    struct probe_result found = {.version = *version, .date = clock_wall_ms() / 1000};

    if (order->ended || order->due)
        return;
    order->age = age;
    if (order->kind == ORDER_DESCRIBE) {
        order_finish(order, 0, &found);
    } else if (order->bound ? !version_agrees(&order->version, version)
                            : version->size != order->version.size) {
        order_finish(order, error_set(&order->error, -ESTALE, "the file has changed"),
                     &found.version);
    } else if (!order->bound) {
        order->version = *version;
        order->bound = true;
        order->sink->download.begun(order->owner, version, "", false);
    }
}

void order_answer_block(struct order *order, const char *bytes)
{
    if (order->ended || order->due)
        return;
    uint64_t offset = order->offset;
    size_t length = block_length((uint64_t)order->version.size, offset / BLOCK_BYTES);

    set_waiting(order, false);
    order->offset += length;
    order->progress_at = clock_seconds();
    order->sink->download.bytes(order->owner, offset, bytes, length);
    if (order->offset == order->end)
        order_finish(order, 0, NULL);
}
