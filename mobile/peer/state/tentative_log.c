/* Tentative reads: on the disk before they are served, settled by the owner or the origin, and if
 * stale, kept until the user's program has been told. */
#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/report.h"
#include "base/text.h"
#include "base/wire.h"
#include "engine/pin/news.h"
#include "mobile/peer/state/hook.h"
#include "mobile/peer/state/state.h"
#include "store/hash.h"

#include <errno.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

enum { MOST_SHOWN = 256, MOST_STALE = 16384, MOST_PROBES = 4 };

/* Between two questions to the origin about one read. */
static const double PROBE_SECONDS = 5;

/* How far the wall clock is believed across a reboot. */
static const double REBOOT_SLACK_SECONDS = 60, REBOOT_DRIFT = 0.01;

/* The values are saved in the cache. */
enum standing { PENDING, STALE, STALE_AND_TOLD };

struct entry {
    struct list link;
    enum standing standing;
    uint64_t tag, key;
    struct peer_version stamp;
    int64_t modified;
    bool published, trusted;
    uint64_t boot;
    double read_at;     /* by clock_boot_seconds() in that boot */
    int64_t read_ms;    /* by the wall clock */
    double unconfirmed; /* how long the version had been so, when it was read */
    double probed_at;
    char path[];
};

struct inquiry {
    struct peers *peers;
    struct upstream_request *request; /* NULL if the place is free */
    char *url;
    double began_at;
};

struct tentative_log {
    struct list pending, stale; /* the oldest first */
    struct map by_tag;
    size_t stale_count;
    uint64_t boot, last_tag, verdicts[PEER_UNKNOWN + 1];
    bool changed;
    double saved_at;
    struct inquiry inquiries[MOST_PROBES];
    struct hook *hook;
    struct entry *told; /* what the hook is running for */
};

static struct entry *entry_of(struct list *link)
{
    return container_of(link, struct entry, link);
}

static struct entry *create(const struct entry *pattern, const char *path)
{
    struct entry *entry = memory_zeroed(1, sizeof(*entry) + strlen(path) + 1);

    *entry = *pattern;
    memcpy(entry->path, path, strlen(path) + 1);
    return entry;
}

static void encode(const struct entry *entry, struct buffer *out)
{
    wire_put(out, entry->standing, 1);
    wire_put(out, (uint64_t)(entry->published | entry->trusted << 1), 1);
    wire_put(out, entry->key, 8);
    wire_put(out, entry->stamp.counter, 8);
    wire_put(out, entry->stamp.author, 8);
    wire_put(out, (uint64_t)entry->modified, 8);
    wire_put(out, entry->boot, 8);
    wire_put_real(out, entry->read_at);
    wire_put(out, (uint64_t)entry->read_ms, 8);
    wire_put_real(out, entry->unconfirmed);
    wire_put_text(out, entry->path);
}

/* NULL if the bytes end first. */
static struct entry *decode(struct wire *wire)
{
    uint64_t standing = wire_take(wire, 1), flags = wire_take(wire, 1);
    struct entry entry = {.standing = (enum standing)MIN(standing, STALE_AND_TOLD),
                          .published = flags & 1,
                          .trusted = flags & 2};
    char path[ADDRESS_MAX_LENGTH + 1];

    entry.key = wire_take(wire, 8);
    entry.stamp.counter = wire_take(wire, 8);
    entry.stamp.author = wire_take(wire, 8);
    entry.modified = (int64_t)wire_take(wire, 8);
    entry.boot = wire_take(wire, 8);
    entry.read_at = wire_take_real(wire);
    entry.read_ms = (int64_t)wire_take(wire, 8);
    entry.unconfirmed = wire_take_real(wire);
    wire_take_text(wire, path, sizeof(path));
    return wire->broken ? NULL : create(&entry, path);
}

static struct peer_age age_of(const struct tentative_log *log, const struct entry *entry)
{
    double seconds = ((double)clock_wall_ms() - (double)entry->read_ms) / 1000,
           now = clock_boot_seconds();
    double slack = REBOOT_SLACK_SECONDS + REBOOT_DRIFT * seconds;

    if (entry->boot == log->boot && entry->read_at <= now)
        return (struct peer_age){now - entry->read_at, now - entry->read_at};
    return seconds < now ? (struct peer_age){now, INFINITY}
                         : (struct peer_age){fmax(seconds - slack, now), seconds + slack};
}

static void enter(struct peers *peers, struct entry *entry)
{
    struct tentative_log *log = peers->log;

    entry->tag = ++log->last_tag;
    list_append(&log->pending, &entry->link);
    map_put(&log->by_tag, entry->tag, entry);
    peer_restore_log(
        peers->peer,
        &(struct peer_access){entry->key, entry->tag, entry->stamp, age_of(log, entry)}, 1,
        (struct peer_age){0, 0}, clock_boot_seconds());
}

static uint64_t this_boot(void)
{
    char id[64] = "";
    uint64_t boot = 0;
    FILE *file = fopen("/proc/sys/kernel/random/boot_id", "re");

    if (file && fgets(id, sizeof(id), file))
        boot = hash_text(id, 0);
    else
        randombytes_buf(&boot, sizeof(boot));
    if (file)
        fclose(file);
    return boot;
}

/* Saved whole at the start too, since a crash may have left half a record to append after. */
static void save(struct peers *peers)
{
    struct tentative_log *log = peers->log;
    struct buffer note = {0};

    list_for_each(link, &log->stale)
        encode(entry_of(link), &note);
    list_for_each(link, &log->pending)
        encode(entry_of(link), &note);
    log->changed = false;
    log->saved_at = clock_seconds();
    store_save_sidecar(peers->engine->core->store, SIDECAR_TENTATIVE, &note);
}

void tentative_log_open(struct peers *peers)
{
    struct tentative_log *log = peers->log = memory_new(struct tentative_log);
    struct store *store = peers->engine->core->store;
    struct buffer note = {0};

    list_init(&log->pending);
    list_init(&log->stale);
    log->boot = this_boot();
    store_read_sidecar(store, SIDECAR_TENTATIVE, &note);
    struct wire wire = wire_open(note.bytes, note.length);

    for (struct entry *entry; (entry = decode(&wire));) {
        log->stale_count += entry->standing != PENDING;
        if (entry->standing == PENDING)
            enter(peers, entry);
        else
            list_append(&log->stale, &entry->link);
    }
    buffer_clear(&note);
    if (store_has_sidecar(store, SIDECAR_TENTATIVE))
        save(peers);
}

void tentative_log_close(struct peers *peers)
{
    struct tentative_log *log = peers->log;

    if (!log)
        return;
    if (log->changed)
        save(peers);
    if (log->hook)
        hook_abandon(log->hook);
    for (struct inquiry *inquiry = log->inquiries; inquiry < log->inquiries + MOST_PROBES;
         inquiry++) {
        if (inquiry->request)
            upstream_cancel(inquiry->request);
        free(inquiry->url);
    }
    list_for_each(link, &log->pending)
        free(entry_of(link));
    list_for_each(link, &log->stale)
        free(entry_of(link));
    map_clear(&log->by_tag);
    free(log);
}

void tentative_log_settled(void *context, uint64_t item, uint64_t tag, enum peer_verdict verdict)
{
    struct tentative_log *log = ((struct peers *)context)->log;
    struct entry *entry = map_get(&log->by_tag, tag);

    (void)item;
    map_remove(&log->by_tag, tag);
    list_remove(&entry->link);
    log->verdicts[verdict]++;
    log->changed = true;
    if (verdict != PEER_STALE) {
        free(entry);
        return;
    }
    log_warning("%s: a read made while its owner was out of reach was stale", entry->path);
    entry->standing = STALE;
    log->stale_count++;
    list_append(&log->stale, &entry->link);
}

static void note_open(struct peers *peers, const struct event *event)
{
    const struct known_version *known = versions_find(peers, event->key);
    bool published = event->version->kind == VERSION_OF_PUBLISHER;
    struct peer_version stamp = versions_first_stamp(event->version);
    double due = 0, period = 0;
    struct buffer record = {0};

    /* Within its ttl a copy from the origin counts as current, unless the origin is known to be
     * away. */
    if (event->confirmed || peers->publisher ||
        upstream_timetable(peers->engine->upstream, event->key, &due, &period) ||
        (!published &&
         (!event->checked ||
          freshness_left(peers->engine->core, event->object->summary.checked_at) > 0) &&
         upstream_probe_health(peers->engine->upstream)))
        return;
    char *path = names_path(peers->engine->core, event->url);
    struct entry *entry = create(
        &(struct entry){.key = event->key,
                        .stamp =
                            known && known->stamp.author == stamp.author ? known->stamp : stamp,
                        .modified = event->version->modified,
                        .published = published,
                        .trusted = event->version->trusted,
                        .boot = peers->log->boot,
                        .read_at = clock_boot_seconds(),
                        .read_ms = clock_wall_ms(),
                        .unconfirmed = clock_seconds_since(event->object->summary.checked_at)},
        path);

    encode(entry, &record);
    enter(peers, entry);
    access_log_append(peers->engine->files, &record);
    free(path);
}

/* How long ago the origin's word says that the version read was replaced. */
static struct peer_age judge(const struct peers *peers, const struct entry *entry,
                             const struct event *seen)
{
    struct peer_stamp newest = peer_newest(peers->peer, entry->key, clock_boot_seconds());
    double unconfirmed = entry->unconfirmed + age_of(peers->log, entry).most;
    bool reported = newest.version.author != entry->stamp.author &&
                    peer_version_is_newer(newest.version, entry->stamp);

    if (entry->trusted && versions_first_stamp(seen->version).author == entry->stamp.author)
        return (struct peer_age){0, 0};
    return (struct peer_age){fmax(versions_time_since_change(seen, entry->modified, unconfirmed),
                                  reported ? newest.age : 0),
                             INFINITY};
}

static void note_seen(struct peers *peers, const struct event *event)
{
    struct tentative_log *log = peers->log;
    double now = clock_boot_seconds();
    struct heap tags = {0};

    /* Settling one read settles, and frees, the others of its version. */
    list_for_each(link, &log->pending) {
        if (entry_of(link)->key == event->key && !entry_of(link)->published)
            heap_push(&tags, 0, entry_of(link)->tag);
    }
    while (tags.count) {
        const struct entry *entry = map_get(&log->by_tag, heap_pop(&tags).item);

        if (entry)
            peer_settle(peers->peer, entry->key, entry->stamp, judge(peers, entry, event),
                        now - event->delay, now);
    }
    heap_clear(&tags);
}

void tentative_log_notice(struct peers *peers, const struct event *event)
{
    if (event->kind == EVENT_OPENED)
        note_open(peers, event);
    else if (event->kind == EVENT_SEEN)
        note_seen(peers, event);
    else if (event->kind == EVENT_UNLOGGED)
        peers->log->changed = true;
}

void tentative_log_note_answer(struct peers *peers, const char *url, int result,
                               const struct upstream_answer *found, double delay)
{
    if (result != -ENOENT && (result < 0 || found->folder))
        return;
    struct event seen = {EVENT_SEEN,
                         names_key(peers->engine->core, url),
                         .version = result == 0 ? &found->version : NULL,
                         .url = url,
                         .date = found->date,
                         .delay = delay};

    note_seen(peers, &seen);
    versions_notice(peers, &seen);
}

static void inquire(struct peers *peers);

static void on_probed(void *owner, int result, const struct upstream_answer *found)
{
    struct inquiry *inquiry = owner;
    struct peers *peers = inquiry->peers;
    uint64_t key = names_key(peers->engine->core, inquiry->url);
    const struct known_version *known = versions_find(peers, key);
    uint64_t object = known ? known->object : 0;

    inquiry->request = NULL;
    tentative_log_note_answer(peers, inquiry->url, result, found,
                              clock_seconds() - inquiry->began_at);
    known = versions_find(peers, key);
    if (object && (!known || known->object != object))
        news_file_changed(peers->engine->pinning, key);
    if (result == 0)
        inquire(peers);
}

static void inquire(struct peers *peers)
{
    struct tentative_log *log = peers->log;
    struct inquiry *inquiry = log->inquiries;
    double now = clock_seconds();

    list_for_each(link, &log->pending) {
        struct entry *entry = entry_of(link);

        if (entry->published || (entry->probed_at > 0 && now < entry->probed_at + PROBE_SECONDS))
            continue;
        while (inquiry < log->inquiries + MOST_PROBES && inquiry->request)
            inquiry++;
        if (inquiry == log->inquiries + MOST_PROBES ||
            !upstream_probe_health(peers->engine->upstream))
            return;
        entry->probed_at = now;
        free(inquiry->url);
        *inquiry =
            (struct inquiry){peers, NULL, names_url(peers->engine->core, entry->path, false), now};
        inquiry->request = upstream_ask(
            peers->engine->upstream, inquiry->url,
            &(struct upstream_request){UPSTREAM_DESCRIBE, .direct = true}, on_probed, inquiry);
    }
}

static void tell(struct peers *peers);

static void on_told(void *context)
{
    struct peers *peers = context;

    peers->log->hook = NULL;
    peers->log->told->standing = STALE_AND_TOLD;
    peers->log->told = NULL;
    peers->log->changed = true;
    tell(peers);
}

/* The path is absolute, so that no name can pass for a flag. */
static void tell(struct peers *peers)
{
    const struct mobile_config *config = peers->config;
    struct tentative_log *log = peers->log;

    list_for_each(link, &log->stale) {
        struct entry *entry = entry_of(link);

        if (entry->standing == STALE && config->on_stale && !log->hook) {
            char *path =
                text_format("%s/%s", config->mountpoint ? config->mountpoint : "", entry->path);

            log->hook =
                hook_run(&peers->engine->core->loop, config->on_stale, path, on_told, peers);
            log->told = log->hook ? entry : NULL;
            entry->standing = log->hook ? STALE : STALE_AND_TOLD;
            free(path);
        }
        bool done_with = entry->standing == STALE_AND_TOLD || !config->on_stale;

        if (log->stale_count > (done_with ? MOST_SHOWN : MOST_STALE) && entry != log->told) {
            log->stale_count--;
            list_remove(link);
            free(entry);
        }
    }
}

void tentative_log_tick(struct peers *peers)
{
    struct tentative_log *log = peers->log;

    inquire(peers);
    if (log->hook)
        hook_watch(log->hook);
    tell(peers);
    if (log->changed && clock_seconds() > log->saved_at + 1)
        save(peers);
}

void tentative_log_report(const struct peers *peers, json_t *report)
{
    const struct tentative_log *log = peers->log;
    json_t *counts = json_object(), *stale = json_array();
    size_t skipped = (size_t)excess(log->stale_count, MOST_SHOWN);

    report_count(counts, "pending", log->by_tag.count);
    report_count(counts, "good", log->verdicts[PEER_GOOD]);
    report_count(counts, "stale", log->verdicts[PEER_STALE]);
    report_count(counts, "unknown", log->verdicts[PEER_UNKNOWN]);
    for (struct list *link = log->stale.next; link != &log->stale; link = link->next) {
        if (skipped) {
            skipped--;
            continue;
        }
        json_t *read = json_object();

        report_text(read, "path", entry_of(link)->path);
        report_count(read, "read_at", (uint64_t)entry_of(link)->read_ms / 1000);
        json_array_append_new(stale, read);
    }
    json_object_set_new(report, "tentative", counts);
    json_object_set_new(report, "stale_reads", stale);
}
