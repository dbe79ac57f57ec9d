#include "engine/engine.h"

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "base/thread.h"
#include "engine/control/control.h"
#include "engine/fetch/open_object.h"
#include "engine/file/file.h"
#include "engine/file/recorder.h"
#include "engine/state.h"
#include "engine/tree/root.h"
#include "engine/tree/tree.h"
#include "store/hash.h"

#include <ctype.h>
#include <errno.h>
#include <inttypes.h>
#include <math.h>
#include <string.h>

static const double STRICT_TTL = 1;

static uint64_t query_hash(const struct address *address)
{
    return address->query ? hash_text(address->query, 0) : 0;
}

char *engine_saved_name(const struct engine *engine, const char *url)
{
    const struct address *address = &engine->config->address;

    return address->query ? text_format("%016" PRIx64 "+%s", query_hash(address), url)
                          : text_copy(url);
}

char *engine_cache_name(const struct address *address)
{
    enum { MOST_HOST_BYTES = 64 };
    const char *host = strstr(address->url, "://") + 3;
    size_t length = strlen(address->url) - url_is_folder(address->url);
    char *name = text_format("%.*s-%016" PRIx64, (int)MIN(strcspn(host, "/"), MOST_HOST_BYTES),
                             host, hash_bytes(address->url, length, query_hash(address)));

    for (char *at = name; *at; at++)
        if (!isalnum((unsigned char)*at) && *at != '.' && *at != '-')
            *at = '_';
    return name;
}

double engine_time_to_live(const struct engine *engine, int64_t wall_ms)
{
    double age = ((double)clock_wall_ms() - (double)wall_ms) / 1000;
    double ttl =
        engine->dispatcher.strict ? fmin(engine->config->ttl, STRICT_TTL) : engine->config->ttl;

    /* A time in the future is the clock's fault, and proves nothing. */
    return age < 0 || age >= ttl || wall_ms <= engine->dispatcher.doubted_at ? 0 : ttl - age;
}

static void on_posted(struct task *task)
{
    struct waiter *waiter = container_of(task, struct waiter, task);

    waiter->run(waiter);
}

void engine_post(struct engine *engine, struct waiter *waiter, void (*run)(struct waiter *waiter))
{
    waiter->run = run;
    waiter->task.deliver = on_posted;
    mailbox_post(&engine->mailbox, &waiter->task);
}

void engine_interrupt(struct engine *engine, struct waiter *waiter, uint64_t caller)
{
    if (waiter->interrupted)
        return;
    waiter->caller = caller;
    waiter->interrupted = true;
    uv_async_send(&engine->waiters.interrupts);
}

const char *engine_control_path(const struct engine *engine)
{
    return control_path(engine->control);
}

struct engine_space engine_space(struct engine *engine)
{
    const struct budget *budget = store_budget(engine->store);

    return (struct engine_space){budget->limit, budget_total(budget), engine->cache.objects.count};
}

/* After this, nothing starts new work. */
static void stop_taking_work(struct engine *engine)
{
    store_announce_exit(engine->store);
    if (engine->control)
        control_close(engine->control);
    waiters_abort(engine);
}

/* Each part before what it uses. Once their handles have closed, the loop ends by itself. */
static void shut_down(struct engine *engine)
{
    if (engine->recorder)
        recorder_close(engine->recorder, !engine->started);
    dispatcher_stop(engine);
    access_history_close(engine);
    pin_refresh_close(engine);
    file_close_all(engine);
    open_object_stop_all(engine);
    prefetch_close(engine);
    tree_close(engine);
    origin_close(engine->origin);
    store_close(engine->store, !engine->started);
    dispatcher_close(engine);
    cache_close(engine);
    pins_clear(&engine->pins);
    readahead_close(engine);
    waiters_close(engine);
    mailbox_close(&engine->mailbox, NULL);
}

/* It goes round twice, so that whatever the loop had posted to itself has run by the end. */
static void on_shutdown(struct task *task)
{
    struct engine *engine = container_of(task, struct engine, shutdown);

    if (engine->waiters.closing) {
        shut_down(engine);
    } else {
        stop_taking_work(engine);
        mailbox_post(&engine->mailbox, task);
    }
}

static void *run_loop(void *engine)
{
    uv_run(&((struct engine *)engine)->loop, UV_RUN_DEFAULT);
    return NULL;
}

void engine_close(struct engine *engine)
{
    if (engine->started) {
        engine->shutdown.deliver = on_shutdown;
        mailbox_post(&engine->mailbox, &engine->shutdown);
        pthread_join(engine->thread, NULL);
    } else {
        stop_taking_work(engine);
        shut_down(engine);
        run_loop(engine);
    }
    uv_loop_close(&engine->loop);
    access_destroy(engine->access);
    free(engine);
}

static struct origin_config origin_config(const struct engine *engine)
{
    const struct engine_config *config = engine->config;

    return (struct origin_config){
        .address = &config->address,
        .access = engine->access,
        .max_connections = (unsigned)config->max_connections,
        .timeout = config->timeout,
        .max_age = config->ttl,
        .max_rate = config->max_rate,
        .offline = config->offline,
    };
}

static bool same_policies(const struct engine_config *a, const struct engine_config *b)
{
    const struct policy_config *p = &a->policy, *q = &b->policy;

    return a->cache_size == b->cache_size && a->stream_policy == b->stream_policy &&
           a->pbc_period == b->pbc_period && strcmp(p->name, q->name) == 0 &&
           p->pnorm_form == q->pnorm_form && p->pnorm_p == q->pnorm_p &&
           p->pnorm_size_weight == q->pnorm_size_weight && p->pnorm_refill == q->pnorm_refill;
}

int engine_change(struct engine *engine, const char *list, struct error *error)
{
    struct engine_config before = engine->settings, after = before;
    int result = before.change(&after, list, error);

    if (result == 0 && after.cooperative && !dispatcher_cooperates(engine))
        result =
            error_set(error, -EINVAL, "policy=coop: needs peer mode (mount with peer_key=FILE)");
    if (result == 0 && after.cache_size < before.cache_size)
        result = cache_check_size(engine, after.cache_size, error);
    if (result < 0)
        return result;
    engine->settings = after;
    if (!same_policies(&before, &after))
        cache_reconfigure(engine);

    struct origin_config origin = origin_config(engine);
    origin_configure(engine->origin, &origin);
    pin_refresh_restart(engine);
    source_reconsider(engine);
    return 0;
}

static void init_parts(struct engine *engine)
{
    struct origin_config origin = origin_config(engine);

    engine->origin = origin_open(&engine->loop, &origin);
    mailbox_open(&engine->mailbox, &engine->loop);
    list_init(&engine->opens.handles);
    list_init(&engine->opens.open_objects);
    list_init(&engine->writeback.spilled);
    waiters_init(engine);
    readahead_init(engine);
    tree_init(engine);
    pin_refresh_init(engine);
    dispatcher_init(engine);
    access_history_open(engine);
    prefetch_init(engine);
    cache_open(engine);
}

int engine_open(const struct engine_config *config, struct engine **opened, struct error *error)
{
    struct engine *engine = memory_new(struct engine);
    struct store_config store = {config->cache_dir, config->cache_size, cache_make_index_room,
                                 engine, false};

    origin_init();
    engine->settings = *config;
    engine->config = &engine->settings;

    int result = access_load(&config->access, &config->address, &engine->access, error);
    if (result < 0)
        goto free_engine;
    result = uv_loop_init(&engine->loop);
    if (result < 0) {
        error_format(error, "cannot start: %s", strerror(-result));
        goto destroy_access;
    }
    result = store_open(&engine->loop, &store, &engine->store, error);
    if (result < 0)
        goto close_loop;
    init_parts(engine);
    result = pins_load(engine, error);
    if (result == 0 && engine->pins.count)
        result = cache_check_size(engine, config->cache_size, error);
    if (result == 0 && config->trace)
        result = recorder_open(&engine->loop, config->trace, &engine->recorder, error);
    if (result == 0 && config->add_sources)
        result = config->add_sources(config->sources_config, engine, error);
    if (result == 0)
        result = root_discover(engine, error);
    if (result < 0)
        engine_close(engine);
    else
        *opened = engine;
    return result;

close_loop:
    uv_loop_close(&engine->loop);
destroy_access:
    access_destroy(engine->access);
free_engine:
    free(engine);
    return result;
}

int engine_start(struct engine *engine, struct error *error)
{
    int result = control_open(engine, &engine->control, error);

    if (result < 0)
        return result;
    cache_trim(engine);
    /* A fetch that a crash cut short has left its files pinned. */
    if (engine->cache.pinned_objects)
        pin_refresh_tidy(engine, NULL, NULL, NULL);
    pin_refresh_restart(engine);
    engine->started = true;
    dispatcher_start(engine);
    result = thread_start(&engine->thread, "larderfs-loop", run_loop, engine);
    if (result == 0)
        return 0;
    engine->started = false;
    return error_set(error, result, "cannot start a thread: %s", strerror(-result));
}
