#include "cli/prometheus.h"

#include "base/numbers.h"

#include <stdbool.h>
#include <string.h>

/* Those of one name are next to each other. */
static const struct metric {
    const char *name, *label;
    const char *group, *field; /* where it is in the report */
    const char *help;
} METRICS[] = {
    {"cache_size_bytes", "", NULL, "cache_size", "The limit on the cache."},
    {"used_bytes", ",use=\"files\"", NULL, "file_bytes", "Space taken in the cache."},
    {"used_bytes", ",use=\"streams\"", NULL, "stream_bytes", NULL},
    {"used_bytes", ",use=\"pinned\"", NULL, "pinned_bytes", NULL},
    {"used_bytes", ",use=\"index\"", NULL, "index_bytes", NULL},
    {"objects", "", NULL, "objects", "Files wholly or partly cached."},
    {"offline", "", NULL, "offline", "1 while the origin is out of reach or not used."},
    {"metered", "", NULL, "metered", "1 in metered mode."},
    {"data_limit_bytes", "", "data_limit", "limit_bytes", "What servers may send in a period."},
    {"data_used_bytes", "", "data_limit", "used_bytes", "What they have sent in this one."},
    {"data_renewal_timestamp_seconds", "", "data_limit", "renews_at", "When the next begins."},
    {"data_limit_reached", "", "data_limit", "reached", "1 while the limit stops downloads."},
    {"hits_total", "", NULL, "hits", "Opens that needed no download."},
    {"misses_total", "", NULL, "misses", "Opens that needed a download."},
    {"read_bytes_total", ",source=\"cache\"", "bytes_by_source", "cache", "Bytes read."},
    {"read_bytes_total", ",source=\"origin\"", "bytes_by_source", "origin", NULL},
    {"read_bytes_total", ",source=\"broadcast\"", "bytes_by_source", "broadcast", NULL},
    {"read_bytes_total", ",source=\"peers\"", "bytes_by_source", "peers", NULL},
    {"downloaded_bytes_total", "", NULL, "downloaded_bytes", "File bytes received."},
    {"prefetched_bytes_total", "", "prefetch", "bytes", "Bytes of files fetched on a guess."},
    {"prefetch_wasted_bytes", "", "prefetch", "wasted_bytes", "The part not opened since."},
    {"requests_total", "", NULL, "requests", "HTTP requests sent."},
    {"mean_access_seconds", "", NULL, "mean_access_s", "Mean wait of an open and its reads."},
    {"open_streams", "", NULL, "streams", "Streams that are open."},
    {"broadcast_live", "", "broadcast", "live", "1 while the sender is heard."},
    {"broadcast_bytes", "", "broadcast", "bytes", "The size of the programme."},
    {"broadcast_cached_bytes", "", "broadcast", "cached_bytes", "How much of it is cached."},
    {"broadcast_packets_total", "", "broadcast", "packets", "Packets heard."},
    {"broadcast_loss_ratio", "", "broadcast", "loss_ratio", "The share of packets lost."},
    {"broadcast_recent_loss_ratio", "", "broadcast", "recent_loss_ratio", "In the last 5 s."},
    {"broadcast_left_seconds", "", "broadcast", "left_s", "Until the programme is whole."},
    {"broadcast_heard_ago_seconds", "", "broadcast", "heard_ago_s", "Since the sender was heard."},
    {"broadcast_repaired_packets_total", "", "broadcast", "repaired_packets", "Packets rebuilt."},
    {"broadcast_foreign_packets_total", "", "broadcast", "foreign_packets", "Others' packets."},
    {"broadcast_damaged_packets_total", "", "broadcast", "damaged_packets", "Bad packets."},
    {"peer_neighbours", "", "peers", "neighbours", "Peers that are connected."},
    {"peer_reachable", "", "peers", "reachable", "Peers that a query reaches."},
    {"peer_saved_bytes_total", "", "peers", "saved_bytes", "Bytes that came from peers."},
    {"peer_served_bytes_total", "", "peers", "served_bytes", "Bytes served to peers."},
    {"peer_invalidations_total", "", "peers", "invalidations", "Copies dropped on a report."},
    {"peer_stale_reads", "", "peers", "stale_reads", "Stale reads that status lists."},
    {"path_size_bytes", "", NULL, "size", "The file's size."},
    {"path_cached_bytes", "", NULL, "cached_bytes", "Bytes cached at or below the path."},
    {"path_pinned", "", NULL, "pinned", "1 if the path is pinned."},
    {"path_stale", "", NULL, "stale", "1 if the cached copy may be out of date."},
};

static void print_subject(const json_t *report, FILE *out)
{
    const char *key = json_object_get(report, "url") ? "url" : "path";
    const char *text = json_string_value(json_object_get(report, key));

    fprintf(out, "%s=\"", key);
    for (; text && *text; text++)
        fprintf(out, *text == '"' || *text == '\\' ? "\\%c" : "%c", *text);
    fputc('"', out);
}

void prometheus_print(const json_t *reports, FILE *out)
{
    const json_t *report = NULL;
    size_t i = 0;

    for (const struct metric *metric = METRICS; metric < METRICS + COUNT_OF(METRICS); metric++) {
        const char *help = metric->help;

        json_array_foreach(reports, i, report) {
            const json_t *value = json_object_get(
                metric->group ? json_object_get(report, metric->group) : report, metric->field);

            if (!value || json_is_null(value))
                continue;
            if (help)
                fprintf(out, "# HELP larderfs_%s %s\n# TYPE larderfs_%s %s\n", metric->name, help,
                        metric->name, strstr(metric->name, "_total") ? "counter" : "gauge");
            help = NULL;
            fprintf(out, "larderfs_%s{", metric->name);
            print_subject(report, out);
            fprintf(out, "%s} %.16g\n", metric->label,
                    json_number_value(value) + json_is_true(value) +
                        (double)json_array_size(value));
        }
    }
}
