/* nginx's autoindex_format json: {"name", "type", "mtime", "size"}. Names are raw bytes. */
#include "origin/listing/json_index.h"
#include "origin/listing/scan.h"

#include <string.h>

static bool read_item(const json_t *item, struct collector *collector)
{
    struct span name = json_index_string(item, "name");
    const char *type = json_index_string(item, "type").bytes;
    const char *mtime = json_index_string(item, "mtime").bytes;
    struct listing_entry entry = BLANK_ENTRY;

    if (!name.bytes || !type || !mtime)
        return false;
    if (strcmp(type, "file") == 0)
        entry.kind = ENTRY_FILE;
    else if (strcmp(type, "directory") == 0)
        entry.kind = ENTRY_FOLDER;
    else if (strcmp(type, "other") != 0)
        return false;
    entry.size = json_index_size(item);
    scan_timestamp(mtime, &entry);
    collector_add_name(collector, name, entry);
    return true;
}

const struct json_dialect json_nginx = {"nginx-json", read_item};
