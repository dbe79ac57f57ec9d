/* Caddy's browse JSON: {"name", "size", "url", "mod_time", "is_dir", "is_symlink"}.
 *
 * The name comes from "url", because "name" has U+FFFD for every byte that is not UTF-8. */
#include "origin/listing/json_index.h"
#include "origin/listing/scan.h"

static bool read_item(const json_t *item, struct collector *collector)
{
    struct span url = json_index_string(item, "url");
    const json_t *is_dir = json_object_get(item, "is_dir");
    struct listing_entry entry = BLANK_ENTRY;

    if (!url.bytes || !json_is_boolean(is_dir) || !json_index_string(item, "name").bytes)
        return false;
    entry.kind = json_is_true(is_dir) ? ENTRY_FOLDER : ENTRY_FILE;
    /* A symlink has its own time, and its own size if Caddy did not reach the target. */
    if (!json_is_true(json_object_get(item, "is_symlink"))) {
        entry.size = json_index_size(item);
        scan_timestamp(json_index_string(item, "mod_time").bytes, &entry);
    }
    collector_add_link(collector, url, LINK_URL, entry);
    return true;
}

const struct json_dialect json_caddy = {"caddy-json", read_item};
