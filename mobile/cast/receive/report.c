/* The receiver's part of `larderfs status`. The fields are documented in larderfs-cast(1). */
#include "base/report.h"
#include "base/block.h"
#include "base/clock.h"
#include "mobile/cast/receive/state.h"
#include "mobile/cast/wire/fec.h"

#include <math.h>
#include <stdlib.h>

enum { MOST_WANTED = 100 };

static void put_programme(json_t *report, const struct receiver *receiver)
{
    const struct catalogue *catalogue =
        receiver->state ? &receiver->state->catalogue : &(struct catalogue){0};
    uint64_t files = 0, bytes = 0, cached_files = 0, cached_bytes = 0;

    for (uint32_t i = 0; i < catalogue->manifest.count; i++) {
        const struct manifest_entry *entry = &catalogue->manifest.entries[i];
        const struct object *object = entry->size ? catalogue_state_object(receiver, i) : NULL;
        uint64_t cached = object ? object->summary.cached : 0;

        files += !entry->folder;
        bytes += entry->size;
        cached_files += !entry->folder && cached == entry->size;
        cached_bytes += cached;
    }
    report_count(report, "serial", catalogue->serial);
    report_count(report, "rate", catalogue->rate);
    report_ratio(report, "cycle_s", (double)catalogue->cycle_microseconds, 1e6);
    report_count(report, "files", files);
    report_count(report, "bytes", bytes);
    report_count(report, "cached_files", cached_files);
    report_count(report, "cached_bytes", cached_bytes);
    json_object_set_new(
        report, "cached_ratio",
        json_real(bytes ? (double)cached_bytes / (double)bytes : catalogue->serial != 0));
}

static void put_packets(json_t *report, const struct receiver *receiver)
{
    const struct assembler_counts *counts = assembler_counts(receiver->assembler);

    report_count(report, "packets", counts->packets);
    report_count(report, "lost_packets", counts->lost);
    report_ratio(report, "loss_ratio", (double)counts->lost, (double)counts->expected);
    report_count(report, "repaired_packets", counts->repaired);
    report_count(report, "foreign_packets", counts->foreign);
    report_count(report, "damaged_packets", counts->damaged);
    report_count(report, "unsealed_packets", counts->unsealed);
    report_count(report, "outdated_packets", counts->outdated);
    report_count(report, "partial_bytes", counts->held_bytes);
    report_count(report, "unfinished_bytes", unfinished_bytes(receiver));
    report_count(report, "reused_bytes", receiver->reused_bytes);
    report_count(report, "rejected_blocks", receiver->rejected_blocks);
    report_count(report, "received_bytes", receiver->stored_bytes);
}

static void put_if_known(json_t *report, const char *key, double value)
{
    json_object_set_new(report, key, isfinite(value) ? json_real(value) : json_null());
}

static void put_reception(json_t *report, const struct receiver *receiver)
{
    const struct assembler_counts *counts = assembler_counts(receiver->assembler);
    double loss = reception_loss(&receiver->reception, counts);
    json_t *ignored = json_object();

    for (size_t i = 0; i < RECEPTION_CAUSES; i++) {
        const struct reception_cause *cause = reception_ignores(&receiver->reception, counts, i);

        if (cause)
            report_text(ignored, cause->name, cause->text);
    }
    json_object_set_new(report, "ignored", ignored);
    report_flag(report, "repairs", fec_is_available());
    put_if_known(report, "heard_ago_s", clock_seconds() - receiver->heard_at);
    put_if_known(report, "recent_loss_ratio", loss);
    put_if_known(report, "left_s", forecast_seconds_left(receiver, loss));
}

/* A file may have several requests; the oldest is the one that its reader is blocked on. */
static json_t *list_wanted(const struct receiver *receiver)
{
    json_t *wanted = json_array();
    struct map listed = {0};

    list_for_each(link, &receiver->engine->upstream->requests) {
        struct upstream_request *request = container_of(link, struct upstream_request, link);
        uint32_t entry = catalogue_state_find(receiver->state, request->key);

        if (!timetable_holds(receiver, request) || entry == MANIFEST_NONE ||
            map_get(&listed, entry) || listed.count == MOST_WANTED)
            continue;
        char *path = manifest_path(&receiver->state->catalogue.manifest, entry);
        json_t *file = json_object();

        report_text(file, "path", path);
        json_object_set_new(
            file, "due_s",
            timetable_is_live(receiver)
                ? json_real(timetable_due(receiver->state, entry, request->offset / BLOCK_BYTES))
                : json_null());
        json_array_append_new(wanted, file);
        map_put(&listed, entry, request);
        free(path);
    }
    map_clear(&listed);
    return wanted;
}

void receiver_report(void *source, json_t *status)
{
    const struct receiver *receiver = source;
    const struct text_list *interfaces = &receiver->config->interfaces;
    json_t *report = json_object();

    report_text(report, "group", network_format(&receiver->group).text);
    report_text(report, "iface", interfaces->count ? interfaces->items[0] : "");
    report_text(report, "policy",
                receiver->engine->core->config->cooperative
                    ? "coop"
                    : broadcast_policy_name(receiver->config->receive_policy));
    report_flag(report, "live", timetable_is_live(receiver));
    put_programme(report, receiver);
    put_packets(report, receiver);
    put_reception(report, receiver);
    json_object_set_new(report, "wanted", list_wanted(receiver));
    json_object_set_new(status, "broadcast", report);
}
