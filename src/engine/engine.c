#include "engine/engine.h"

#include "base/memory.h"
#include "base/thread.h"
#include "engine/control/control.h"
#include "engine/control/settings.h"
#include "engine/pin/pin_refresh.h"
#include "engine/pin/scrub.h"
#include "engine/tree/tree.h"
#include "store/recorder.h"

#include <string.h>

struct engine {
    struct core core;
    struct upstream upstream;
    struct cache cache;
    struct fetcher fetcher;
    struct tree tree;
    struct files files;
    struct pinning pinning;
    struct control *control; /* NULL until it starts */

    struct layers layers;
    pthread_t thread;
    bool threaded;
    struct task shutdown;
};

const struct layers *engine_layers(const struct engine *engine)
{
    return &engine->layers;
}

const char *engine_control_path(const struct engine *engine)
{
    return control_path(engine->control);
}

/* The sources go first, since they use every layer; then each layer before those that it uses.
 * The store goes early, as it reports its last writes to the fetcher. The loop then runs out. */
static void close_layers(struct task *task)
{
    struct engine *engine = container_of(task, struct engine, shutdown);

    upstream_stop(&engine->upstream);
    data_plan_close(&engine->core);
    pin_refresh_close(&engine->pinning);
    files_close(&engine->files);
    fetcher_stop(&engine->fetcher);
    tree_close(&engine->tree);
    store_close(engine->core.store, !engine->core.started);
    fetcher_close(&engine->fetcher);
    cache_close(&engine->cache);
    upstream_close(&engine->upstream);
    waiters_close(&engine->core);
    mailbox_close(&engine->core.mailbox, NULL);
}

/* The layers close once what the loop has posted to itself, or offloaded, has run. */
static void stop_taking_work(struct task *task)
{
    struct engine *engine = container_of(task, struct engine, shutdown);
    struct core *core = &engine->core;

    store_announce_exit(core->store);
    if (engine->control)
        control_close(engine->control);
    core->closing = true;
    waiters_abort(core);
    task->deliver = close_layers;
    if (core->offloaded)
        core->after_offloaded = task;
    else
        mailbox_post(&core->mailbox, task);
}

static void *run_loop(void *loop)
{
    uv_run(loop, UV_RUN_DEFAULT);
    return NULL;
}

void engine_close(struct engine *engine)
{
    engine->shutdown.deliver = stop_taking_work;
    mailbox_post(&engine->core.mailbox, &engine->shutdown);
    if (engine->threaded)
        pthread_join(engine->thread, NULL);
    else
        run_loop(&engine->core.loop);
    uv_loop_close(&engine->core.loop);
    free(engine);
}

static int open_layers(struct engine *engine, struct error *error)
{
    struct core *core = &engine->core;
    const struct engine_config *config = core->config;

    engine->layers =
        (struct layers){core,          &engine->upstream, &engine->cache,  &engine->fetcher,
                        &engine->tree, &engine->files,    &engine->pinning};
    mailbox_open(&core->mailbox, &core->loop);
    waiters_init(core);
    data_plan_open(core, settings_follow_link, &engine->layers);
    upstream_init(&engine->upstream, core);
    cache_open(&engine->cache, core, &engine->upstream);
    fetcher_init(&engine->fetcher, &engine->cache);
    tree_init(&engine->tree, &engine->fetcher);
    files_init(&engine->files, &engine->tree);
    pin_refresh_init(&engine->pinning, &engine->files);
    int result = pins_load(&engine->cache.pins, core->store, error);

    if (result == 0 && engine->cache.pins.count)
        result = cache_check_size(&engine->cache, config->cache_size, error);
    if (result == 0 && config->trace)
        result = recorder_open(&core->loop, config->trace, &engine->files.history.recorder, error);
    if (result == 0)
        result = config->add_sources(config->sources_config, &engine->layers, error);
    engine->fetcher.bandwidth.more_lanes =
        engine->upstream.is_signed ? engine->upstream.server_count - 1 : 0;
    return result < 0 ? result : root_discover(&engine->tree, error);
}

int engine_open(const struct engine_config *config, struct engine **opened, struct error *error)
{
    struct engine *engine = memory_new(struct engine);
    struct core *core = &engine->core;
    struct store_config store = {config->cache_dir, config->cache_size, eviction_make_index_room,
                                 &engine->cache, false};
    int result = uv_loop_init(&core->loop);

    if (result < 0) {
        error_format(error, "cannot start: %s", strerror(-result));
        goto free_engine;
    }
    core->settings = *config;
    core->config = &core->settings;
    result = store_open(&core->loop, &store, &core->store, error);
    if (result < 0)
        goto close_loop;
    result = open_layers(engine, error);
    if (result < 0)
        engine_close(engine);
    else
        *opened = engine;
    return result;

close_loop:
    uv_loop_close(&core->loop);
free_engine:
    free(engine);
    return result;
}

int engine_start(struct engine *engine, bool threaded, struct error *error)
{
    int result = control_open(&engine->layers, &engine->control, error);

    if (result < 0)
        return result;
    engine->core.started = true;
    data_plan_configure(&engine->core);
    eviction_trim(&engine->cache, false);
    if (engine->cache.compactions)
        store_flush(engine->core.store);
    /* A fetch that a crash cut short has left its files pinned. */
    if (engine->cache.pinned_objects)
        pin_refresh_tidy(&engine->pinning, NULL, NULL, NULL);
    scrub_start(&engine->pinning);
    pin_refresh_restart(&engine->pinning);
    upstream_start(&engine->upstream);
    result =
        threaded ? thread_start(&engine->thread, "larderfs-loop", run_loop, &engine->core.loop) : 0;
    engine->threaded = threaded && result == 0;
    if (result == 0)
        return 0;
    engine->core.started = false;
    return error_set(error, result, "cannot start a thread: %s", strerror(-result));
}
