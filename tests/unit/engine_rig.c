#include "tests/unit/engine_rig.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/control/command.h"
#include "tests/unit/fake_clock.h"

#include <ftw.h>
#include <stdio.h>
#include <string.h>

enum { STEP_MS = 50, MOST_EDITIONS = 50 };

static _Thread_local bool turning;
static unsigned reads_on_the_loop;

/* The linker's --wrap chooses these names. */
/* NOLINTBEGIN(clang-diagnostic-reserved-identifier) */
int __real_datafile_read(int file, void *bytes, size_t length, uint64_t offset);
int __wrap_datafile_read(int file, void *bytes, size_t length, uint64_t offset);

int __wrap_datafile_read(int file, void *bytes, size_t length, uint64_t offset)
{
    if (turning)
        reads_on_the_loop++;
    return __real_datafile_read(file, bytes, length, offset);
}
/* NOLINTEND(clang-diagnostic-reserved-identifier) */

unsigned rig_reads_on_the_loop(void)
{
    return reads_on_the_loop;
}

static int add_sources(const void *context, const struct layers *engine, struct error *error)
{
    struct rig *rig = (struct rig *)context;

    (void)error;
    for (size_t i = 0; rig->kinds[i]; i++) {
        struct fake_source *fake = &rig->sources[i];

        *fake = (struct fake_source){
            rig->kinds[i] == 'S', rig->kinds[i] == 'S' ? FAKE_ANSWERS : FAKE_PASSES,
            .folder = &rig->folder, .journal = &rig->journal, .letter = (char)('a' + i)};
        fake_source_add(fake, engine->upstream);
        if (fake->is_server && !rig->server)
            rig->server = fake;
    }
    return 0;
}

/* The only option that the tests change. */
static int change_size(struct engine_config *config, const char *list, struct error *error)
{
    (void)error;
    config->cache_size = strtoull(list, NULL, 10);
    return 0;
}

struct rig *rig_start(const char *kinds)
{
    static const char *const names[] = {"fake", NULL};
    struct rig *rig = memory_new(struct rig);
    const char *scratch = getenv("TMPDIR");
    struct error error;

    rig->kinds = kinds;
    for (unsigned file = 0; file < FAKE_FILES; file++)
        rig->folder.files[file] = (struct fake_file){RIG_FILE_BYTES, 1};
    rig->config = (struct engine_config){
        .cache_dir = text_format("%s/larderfs-unit-XXXXXX", scratch ? scratch : "/tmp"),
        .cache_size = 64 * MIB,
        .ttl = RIG_TTL,
        .policy = policy_defaults(),
        .stream_share = 0.5,
        .pbc_period = 300,
        .timeout = 30,
        .outage_timeout = 600,
        .prefetch = true,
        .change = change_size,
        .add_sources = add_sources,
        .sources_config = rig,
        .source_names = names,
    };
    ck_assert_ptr_nonnull(mkdtemp(rig->config.cache_dir));
    ck_assert_int_eq(address_parse(FAKE_URL, &rig->config.address, &error), 0);
    ck_assert_msg(engine_open(&rig->config, &rig->engine, &error) == 0, "%s", error.text);
    ck_assert_msg(engine_start(rig->engine, false, &error) == 0, "%s", error.text);
    rig->layers = engine_layers(rig->engine);
    rig_advance(rig, 1);
    rig_take_journal(rig);
    return rig;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *walk)
{
    (void)status;
    (void)kind;
    (void)walk;
    return remove(path);
}

void rig_stop(struct rig *rig)
{
    engine_close(rig->engine);
    ck_assert_int_eq(nftw(rig->config.cache_dir, remove_entry, 8, FTW_DEPTH | FTW_PHYS), 0);
    address_clear(&rig->config.address);
    buffer_clear(&rig->journal);
    free(rig->config.cache_dir);
    free(rig);
}

static void note_idle(uv_handle_t *handle, void *busy)
{
    *(bool *)busy |= handle->type == UV_IDLE && uv_is_active(handle);
}

void rig_settle(struct rig *rig)
{
    struct core *core = rig->layers->core;

    turning = true;
    for (bool busy = true; busy;) {
        uv_run(&core->loop, UV_RUN_NOWAIT);
        store_flush(core->store);
        busy = core->offloaded || !list_is_empty(&core->mailbox.tasks);
        uv_walk(&core->loop, note_idle, &busy);
    }
    turning = false;
}

void rig_advance(struct rig *rig, double seconds)
{
    rig_settle(rig);
    for (uint64_t left = (uint64_t)llround(seconds * 1000); left;) {
        /* Nothing times out while there are no requests. */
        uint64_t step = list_is_empty(&rig->layers->upstream->requests) ? left : MIN(left, STEP_MS);

        fake_clock_advance(&rig->layers->core->loop, step);
        rig_settle(rig);
        left -= step;
    }
}

const char *rig_take_journal(struct rig *rig)
{
    static char taken[256];

    snprintf(taken, sizeof(taken), "%.*s", (int)rig->journal.length,
             rig->journal.length ? rig->journal.bytes : "");
    buffer_clear(&rig->journal);
    return taken;
}

static void on_reply(void *reply, json_t *message, bool last)
{
    if (last)
        *(json_t **)reply = message;
    else
        json_decref(message);
}

void rig_command(struct rig *rig, const char *request, json_t **reply)
{
    json_t *parsed = json_loads(request, 0, NULL);

    *reply = NULL;
    command_start(rig->layers, parsed, on_reply, reply);
    json_decref(parsed);
}

static int run(struct access *access, struct waiter *waiter,
               void (*operation)(struct waiter *waiter))
{
    *waiter = (struct waiter){0};
    access->result = -EINPROGRESS;
    waiter_post(access->rig->layers->core, waiter, operation);
    rig_settle(access->rig);
    return access->result;
}

static void run_lookup(struct waiter *waiter)
{
    struct access *access = container_of(waiter, struct access, waiter);
    struct tree *tree = access->rig->layers->tree;
    const char name[] = {(char)('0' + access->file), '\0'};
    struct node_view view;

    access->result = tree_show(tree, waiter, tree->root, name, &view);
    if (access->result == 0)
        tree_remember(tree, access->node = view.node);
}

struct access *access_look_up(struct rig *rig, unsigned file)
{
    struct access *access = memory_new(struct access);

    access->rig = rig;
    access->file = file;
    run(access, &access->waiter, run_lookup);
    return access;
}

static void run_open(struct waiter *waiter)
{
    struct access *access = container_of(waiter, struct access, waiter);

    access->result = file_open(access->rig->layers->files, waiter, &access->opening);
}

int access_open(struct access *access)
{
    ck_assert_ptr_nonnull(access->node);
    access->opening = (struct opening){access->node, .caller = 1};
    return run(access, &access->waiter, run_open);
}

struct access *access_open_file(struct rig *rig, unsigned file)
{
    struct access *access = access_look_up(rig, file);

    if (access->result == 0 && access_open(access) == -ESTALE) {
        struct access *retry = access_look_up(rig, file);

        if (retry->result == 0)
            access_open(retry);
        access_end(access);
        return retry;
    }
    return access;
}

bool access_begin_read(struct access *access, uint64_t block)
{
    access->reading = (struct reading){access->opening.handle, access->bytes,
                                       .pending = {block * BLOCK_BYTES, BLOCK_BYTES}};
    access->result = file_read(&access->reading) ? 0 : -EINPROGRESS;
    return access->result == 0;
}

static void run_read(struct waiter *waiter)
{
    struct access *access = container_of(waiter, struct access, reading.pending.waiter);

    access->result = file_read_on(&access->reading);
}

int access_finish_read(struct access *access)
{
    return run(access, &access->reading.pending.waiter, run_read);
}

int access_read(struct access *access, uint64_t block)
{
    if (!access_begin_read(access, block))
        return access_finish_read(access);
    rig_settle(access->rig);
    return 0;
}

unsigned access_edition(const struct access *access)
{
    const struct pending_read *read = &access->reading.pending;

    for (unsigned edition = 1; edition < MOST_EDITIONS && read->length; edition++) {
        size_t same = 0;

        while (same < read->length &&
               access->bytes[same] == fake_byte(access->file, edition, read->offset + same))
            same++;
        if (same == read->length)
            return edition;
    }
    return 0;
}

void access_end(struct access *access)
{
    rig_settle(access->rig);
    if (access->result == -EINPROGRESS) {
        waiter_cancel(&access->waiter);
        waiter_cancel(&access->reading.pending.waiter);
        ck_assert_int_eq(access->result, -ECANCELED);
    }
    if (access->opening.handle)
        file_close(access->opening.handle);
    if (access->node)
        tree_forget(access->rig->layers->tree, access->node, 1);
    rig_settle(access->rig);
    free(access);
}

unsigned rig_read_file(struct rig *rig, unsigned file)
{
    struct access *access = access_open_file(rig, file);
    unsigned edition = 0;

    ck_assert_int_eq(access->result, 0);
    for (uint64_t block = 0; block < block_count((uint64_t)access->node->attributes.size);
         block++) {
        ck_assert_int_eq(access_read(access, block), 0);
        edition = block ? edition : access_edition(access);
        ck_assert_uint_eq(access_edition(access), edition);
    }
    access_end(access);
    return edition;
}

void rig_list_no_times(struct rig *rig)
{
    rig->folder.lists_no_times = true;
    rig_advance(rig, RIG_TTL + 1);
}

struct access *access_expired_file(struct rig *rig)
{
    rig_list_no_times(rig);
    ck_assert_uint_eq(rig_read_file(rig, 0), 1);
    rig_advance(rig, RIG_TTL + 1);
    struct access *access = access_look_up(rig, 0);

    rig_take_journal(rig);
    return access;
}
