/* Peer mode's part of `larderfs status`. The fields are documented in larderfs-peer(1). */
#include "base/report.h"
#include "mobile/peer/traffic.h"
#include "policies/placement/placement.h"

#include <inttypes.h>
#include <stdio.h>

static void put_host(json_t *object, uint64_t host)
{
    char text[17];

    snprintf(text, sizeof(text), "%016" PRIx64, host);
    report_text(object, "id", text);
}

static json_t *list_neighbours(const struct peers *peers)
{
    json_t *list = json_array();
    size_t cursor = 0;

    for (const struct connection *connection;
         (connection = map_next(neighbours_all(peers->neighbours), &cursor));) {
        const struct bandwidth *link = speeds_link(&peers->client->speeds, connection->host);
        json_t *neighbour = json_object();

        put_host(neighbour, connection->host);
        report_text(neighbour, "address", network_format_host(&connection->address).text);
        report_count(neighbour, "bytes_per_s", (uint64_t)link->rate);
        json_object_set_new(neighbour, "round_trip_s", json_real(link->round_trip));
        json_array_append_new(list, neighbour);
    }
    return list;
}

static json_t *list_outsiders(const struct peers *peers)
{
    json_t *list = json_array();
    size_t cursor = 0;

    for (const struct outsider *outsider;
         (outsider = map_next(&neighbours_outsiders(peers->neighbours)->entries, &cursor));) {
        json_t *item = json_object();

        report_text(item, "address", network_format_host(&outsider->address).text);
        json_object_set_new(item, "heard_s", json_real(clock_seconds() - outsider->entry.touched));
        json_array_append_new(list, item);
    }
    return list;
}

void peers_report(void *source, json_t *status)
{
    const struct peers *peers = source;
    const struct mobile_config *config = peers->config;
    json_t *report = json_object();

    put_host(report, peers->self);
    report_text(report, "invalidation", peer_invalidation_name(config->invalidation));
    report_text(report, "placement",
                config->placement ? placement_name(config->placement - 1) : "none");
    report_flag(report, "sharing", peers->shares);
    report_flag(report, "publishing", peers->publisher);
    report_flag(report, "publisher_reachable",
                peers->publisher ||
                    topology_publisher(&peers->topology, (unsigned)config->peer_ttl));
    json_object_set_new(report, "neighbours", list_neighbours(peers));
    json_object_set_new(report, "outsiders", list_outsiders(peers));
    report_count(report, "reachable",
                 topology_count_within(&peers->topology, (unsigned)config->peer_ttl));
    report_count(report, "saved_bytes", peers->client->received_bytes);
    report_count(report, "served_bytes", peers->server->served_bytes);
    report_count(report, "relayed_bytes", peers->server->relayed_bytes);
    report_count(report, "queries", peers->client->queries);
    report_count(report, "invalidations", peers->versions.invalidations);
    report_count(report, "refused", neighbours_refused(peers->neighbours));
    json_object_set_new(report, "replicas", replicas_report(peers));
    tentative_log_report(peers, report);
    json_object_set_new(status, "peers", report);
}
