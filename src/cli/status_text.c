#include "cli/status_text.h"

#include "base/report.h"
#include "base/text.h"
#include "base/units.h"

#include <inttypes.h>
#include <limits.h>
#include <stdio.h>
#include <string.h>
#include <time.h>

struct shown {
    char text[TEXT_ESCAPED_SIZE(PATH_MAX)];
};

static double number(const json_t *object, const char *key)
{
    return json_number_value(json_object_get(object, key));
}

static bool flag(const json_t *object, const char *key)
{
    return json_is_true(json_object_get(object, key));
}

static struct units_text size(const json_t *object, const char *key)
{
    return units_format_size(report_get_count(object, key));
}

static struct shown text(const json_t *object, const char *key)
{
    const char *value = json_string_value(json_object_get(object, key));
    struct shown shown;

    text_escape(shown.text, sizeof(shown.text), value ? value : "");
    return shown;
}

static void print_reader(const json_t *reader)
{
    printf("  reader     pid %" PRIu64 " %s at %s, %.1f Mbit/s, %.1f s buffered%s\n",
           report_get_count(reader, "pid"), text(reader, "mode").text,
           size(reader, "position").text, number(reader, "bytes_per_s") * 8 / 1e6,
           number(reader, "buffered_s"),
           flag(reader, "riding") ? ", riding on another's fetch" : "");
}

static void print_stream(const json_t *stream)
{
    const json_t *item = NULL;
    size_t i = 0;

    printf("\nStream       %s\n  cached     %s of %s\n  levels 0-7", text(stream, "path").text,
           size(stream, "cached_bytes").text, size(stream, "size").text);
    json_array_foreach(json_object_get(stream, "blocks_per_level"), i, item)
        printf(" %" JSON_INTEGER_FORMAT, json_integer_value(item));
    puts(" blocks");
    json_array_foreach(json_object_get(stream, "readers"), i, item)
        print_reader(item);
}

static bool is_known(const json_t *object, const char *key)
{
    return json_is_number(json_object_get(object, key));
}

static void print_reception(const json_t *report)
{
    const char *name = NULL;
    json_t *ignored = json_object_get(report, "ignored"), *cause = NULL;

    if (is_known(report, "heard_ago_s"))
        printf("  sender     last heard %.1f s ago", number(report, "heard_ago_s"));
    else
        printf("  sender     not heard yet");
    if (is_known(report, "recent_loss_ratio"))
        printf(", %.1f%% lost in the last 5 s", 100 * number(report, "recent_loss_ratio"));
    putchar('\n');
    json_object_foreach(ignored, name, cause)
        printf("  ignoring   a broadcast that %s\n", text(ignored, name).text);
    if (json_is_false(json_object_get(report, "repairs")))
        puts("  repair     none: built without ISA-L, so a stripe's data must arrive whole");
}

static void print_programme(const json_t *report)
{
    printf("  programme  %" PRIu64 " files, %s, every %.1f s at %.1f Mbit/s\n",
           report_get_count(report, "files"), size(report, "bytes").text, number(report, "cycle_s"),
           number(report, "rate") * 8 / 1e6);
    /* Rounded down, so that 100% means all. */
    printf("  cached     %" PRIu64 " files, %s (%u%%)", report_get_count(report, "cached_files"),
           size(report, "cached_bytes").text, (unsigned)(100 * number(report, "cached_ratio")));
    if (report_get_count(report, "unfinished_bytes"))
        printf(", and %s of unfinished stripes", size(report, "unfinished_bytes").text);
    if (number(report, "left_s") > 0)
        printf("; about %.0f s left", number(report, "left_s") + 0.5);
    putchar('\n');
}

static void print_broadcast(const json_t *report)
{
    const json_t *file = NULL;
    size_t i = 0;

    printf("\nBroadcast    %s%s%s, %s, policy %s\n", text(report, "group").text,
           *text(report, "iface").text ? " on " : "", text(report, "iface").text,
           flag(report, "live") ? "on the air" : "silent", text(report, "policy").text);
    print_reception(report);
    if (report_get_count(report, "serial"))
        print_programme(report);
    printf("  packets    %" PRIu64 " heard, %.1f%% lost in all, %" PRIu64 " repaired\n",
           report_get_count(report, "packets"), 100 * number(report, "loss_ratio"),
           report_get_count(report, "repaired_packets"));
    printf("  dropped    %" PRIu64 " foreign, %" PRIu64 " damaged, %" PRIu64 " unsealed, %" PRIu64
           " outdated\n",
           report_get_count(report, "foreign_packets"), report_get_count(report, "damaged_packets"),
           report_get_count(report, "unsealed_packets"),
           report_get_count(report, "outdated_packets"));
    json_array_foreach(json_object_get(report, "wanted"), i, file) {
        printf("  wanted     %s", text(file, "path").text);
        if (flag(report, "live"))
            printf(", due in %.1f s", number(file, "due_s"));
        putchar('\n');
    }
}

static void print_peers(const json_t *report)
{
    const json_t *tentative = json_object_get(report, "tentative"),
                 *neighbours = json_object_get(report, "neighbours"), *item = NULL;
    size_t i = 0;

    printf("\nPeers        %zu connected, %" PRIu64 " within reach%s%s\n",
           json_array_size(neighbours), report_get_count(report, "reachable"),
           flag(report, "publishing")            ? "; publishing"
           : flag(report, "publisher_reachable") ? ", one of them the publisher"
                                                 : "",
           flag(report, "sharing") ? "" : "; sharing nothing");
    json_array_foreach(neighbours, i, item) {
        printf("  neighbour  %s", text(item, "address").text);
        if (number(item, "bytes_per_s") > 0)
            printf(", %.1f Mbit/s, %.1f ms away", number(item, "bytes_per_s") * 8 / 1e6,
                   1000 * number(item, "round_trip_s"));
        putchar('\n');
    }
    json_array_foreach(json_object_get(report, "outsiders"), i, item)
        printf("  outsider   %s was heard %.0f s ago, but has another URL or key\n",
               text(item, "address").text, number(item, "heard_s"));
    printf("  bytes      %s saved, %s served, %s relayed\n", size(report, "saved_bytes").text,
           size(report, "served_bytes").text, size(report, "relayed_bytes").text);
    printf("  tentative  %" PRIu64 " reads pending, %" PRIu64 " good, %" PRIu64 " stale, %" PRIu64
           " unknown\n",
           report_get_count(tentative, "pending"), report_get_count(tentative, "good"),
           report_get_count(tentative, "stale"), report_get_count(tentative, "unknown"));
    json_array_foreach(json_object_get(report, "stale_reads"), i, item)
        printf("  stale read %s\n", text(item, "path").text);
    if (strcmp(text(report, "placement").text, "none") != 0)
        printf("  replicas   %zu, placed by %s\n",
               json_array_size(json_object_get(report, "replicas")),
               text(report, "placement").text);
}

static void print_manifest(const json_t *report)
{
    printf("Manifest     serial %" PRIu64 ", %" PRIu64 " entries; %s reused from other files\n",
           report_get_count(report, "serial"), report_get_count(report, "entries"),
           size(report, "reused_bytes").text);
    if (json_object_get(report, "trouble"))
        printf("Trouble      %s\n", text(report, "trouble").text);
}

static void print_mirrors(const json_t *mirrors)
{
    const json_t *server = NULL;
    size_t i = 0;

    json_array_foreach(mirrors, i, server)
        printf("%-12s %s: %s, %.1f Mbit/s, %s\n", i ? "Mirror" : "Origin", text(server, "url").text,
               text(server, "health").text, number(server, "bytes_per_s") * 8 / 1e6,
               size(server, "bytes").text);
}

static void print_passthrough(const json_t *report)
{
    if (flag(report, "active"))
        printf("Passthrough  on, %" PRIu64 " files in use\n", report_get_count(report, "files"));
    else
        printf("Passthrough  off: %s\n", text(report, "reason").text);
}

static const char *metered_note(const json_t *report)
{
    struct shown by = text(report, "metered_by");

    if (strcmp(by.text, "NetworkManager") == 0)
        return flag(report, "metered") ? ", metered according to NetworkManager"
                                       : ", unmetered according to NetworkManager";
    if (strcmp(by.text, "data_limit") == 0)
        return ", metered by data_limit";
    return flag(report, "metered") ? ", metered by option" : "";
}

static void print_data_limit(const json_t *report)
{
    time_t renewal = (time_t)report_get_count(report, "renews_at");
    struct tm date = {0};
    char day[32];

    localtime_r(&renewal, &date);
    strftime(day, sizeof(day), "%Y-%m-%d %H:%M", &date);
    printf("Data         %s of %s a %s (%.0f%%), renews %s%s\n", size(report, "used_bytes").text,
           size(report, "limit_bytes").text, text(report, "period").text,
           100 * number(report, "used_bytes") / number(report, "limit_bytes"), day,
           flag(report, "reached")    ? "; the limit is reached"
           : flag(report, "counting") ? ""
                                      : "; this link is not counted");
}

void status_print_mount(const json_t *report)
{
    const json_t *sources = json_object_get(report, "bytes_by_source"), *stream = NULL;
    size_t i = 0;

    printf("URL          %s\n", text(report, "url").text);
    printf("Cache        %s\n", text(report, "cache_dir").text);
    printf("Network      %s%s",
           flag(report, "offline_forced") ? "offline by option"
           : flag(report, "offline")      ? "offline"
           : flag(report, "origin_heard") ? "online"
                                          : "the origin has not answered yet",
           metered_note(report));
    if (report_get_count(report, "max_rate"))
        printf(", at most %s/s", size(report, "max_rate").text);
    putchar('\n');
    if (json_object_get(report, "data_limit"))
        print_data_limit(json_object_get(report, "data_limit"));
    if (json_object_get(report, "trouble"))
        printf("Trouble      %s\n", text(report, "trouble").text);
    if (json_object_get(report, "manifest"))
        print_manifest(json_object_get(report, "manifest"));
    print_mirrors(json_object_get(report, "mirrors"));
    if (flag(report, "verifying_pins"))
        puts("Pins         being verified after an unclean end");
    printf("Policy       %s for files, %s for streams\n", text(report, "policy").text,
           text(report, "stream_policy").text);
    printf("Space        %s of %s: files %s, streams %s, pinned %s, index %s\n",
           size(report, "used_bytes").text, size(report, "cache_size").text,
           size(report, "file_bytes").text, size(report, "stream_bytes").text,
           size(report, "pinned_bytes").text, size(report, "index_bytes").text);
    printf("Objects      %" PRIu64 "\n", report_get_count(report, "objects"));
    if (json_object_get(report, "passthrough"))
        print_passthrough(json_object_get(report, "passthrough"));
    printf("Hits         %" PRIu64 " of %" PRIu64 " opens (%.1f%%)\n",
           report_get_count(report, "hits"), report_get_count(report, "accesses"),
           100 * number(report, "hit_ratio"));
    printf("Bytes read   %s from the cache, %s from the origin", size(sources, "cache").text,
           size(sources, "origin").text);
    if (json_object_get(report, "broadcast"))
        printf(", %s from the broadcast", size(sources, "broadcast").text);
    if (json_object_get(report, "peers"))
        printf(", %s from peers", size(sources, "peers").text);
    putchar('\n');
    printf("Downloaded   %s in %" PRIu64 " requests\n", size(report, "downloaded_bytes").text,
           report_get_count(report, "requests"));
    printf("Prefetched   %s, of which %s unused\n",
           size(json_object_get(report, "prefetch"), "bytes").text,
           size(json_object_get(report, "prefetch"), "wasted_bytes").text);
    printf("Mean access  %.1f ms\n", 1000 * number(report, "mean_access_s"));
    json_array_foreach(json_object_get(report, "pins"), i, stream)
        printf("Pinned       %s\n", json_string_value(stream));
    json_array_foreach(json_object_get(report, "other_pins"), i, stream)
        printf("Pinned       %s, by a mount of another URL or query\n", json_string_value(stream));
    if (json_object_get(report, "broadcast"))
        print_broadcast(json_object_get(report, "broadcast"));
    if (json_object_get(report, "peers"))
        print_peers(json_object_get(report, "peers"));
    json_array_foreach(json_object_get(report, "streams"), i, stream)
        print_stream(stream);
}

void status_print_path(const json_t *report)
{
    bool file = json_object_get(report, "size");

    printf("%s: %s", text(report, "path").text, size(report, "cached_bytes").text);
    if (file)
        printf(" of %s cached (%" PRIu64 "%%)", size(report, "size").text,
               report_get_count(report, "size")
                   ? (uint64_t)(100 * number(report, "cached_bytes") / number(report, "size"))
                   : 100);
    printf("%s, %s%s", file ? "" : " cached", flag(report, "pinned") ? "pinned" : "not pinned",
           flag(report, "stale") ? ", stale" : "");
    if (json_object_get(report, "due_s"))
        printf(", next broadcast in %.1f s", number(report, "due_s"));
    putchar('\n');
    if (json_object_get(report, "map") && report_get_count(report, "size"))
        printf("  [%s]\n", text(report, "map").text);
}
