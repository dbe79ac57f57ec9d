#include "origin/listing/key_folder.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"

#include <string.h>

static bool is_name(const char *name, size_t length)
{
    return length <= LISTING_MAX_NAME && !memchr(name, '\0', length) &&
           !(length <= 2 && strspn(name, ".") >= length);
}

size_t key_folder_add(struct key_folder *folder, const struct bucket_key *key, size_t offset)
{
    struct listing *listing = &folder->listing;
    const char *name = key->key.bytes + offset;
    const char *slash = memchr(name, '/', key->key.length - offset);
    size_t length = slash ? (size_t)(slash - name) : key->key.length - offset;
    struct listing_entry entry =
        slash ? (struct listing_entry){.size = LISTING_UNKNOWN_SIZE} : key->facts;

    folder->keys++;
    if (!is_name(name, length)) {
        folder->skipped += offset < key->key.length;
        return 0;
    }
    entry.name = text_format("%.*s", (int)length, name);
    entry.kind = slash ? ENTRY_FOLDER : ENTRY_FILE;
    listing->entries =
        memory_grow(listing->entries, &folder->capacity, listing->count + 1, sizeof(entry));
    listing->entries[listing->count++] = entry;
    return slash ? offset + length + 1 : 0;
}

/* By name, and then folders first. */
static int compare_entries(const void *one, const void *other)
{
    const struct listing_entry *a = one, *b = other;
    int order = strcmp(a->name, b->name);

    return order ? order : (int)b->kind - (int)a->kind;
}

void key_folder_finish(struct key_folder *folder, const char *prefix, struct listing *listing)
{
    struct listing_entry *entries = folder->listing.entries;

    *listing = (struct listing){entries, .format = "s3", .exact = true, .has_links = true};
    if (entries)
        qsort(entries, folder->listing.count, sizeof(*entries), compare_entries);
    for (size_t i = 0; entries && i < folder->listing.count; i++) {
        if (listing->count && strcmp(entries[listing->count - 1].name, entries[i].name) == 0) {
            folder->skipped += entries[i].kind != entries[listing->count - 1].kind;
            free(entries[i].name);
        } else {
            listing->exact &= entries[i].kind == ENTRY_FOLDER || entries[i].size >= 0;
            entries[listing->count++] = entries[i];
        }
    }
    if (folder->skipped)
        log_warning("/%s: left out %zu key%s that cannot be a file, or that a folder hides", prefix,
                    folder->skipped, text_plural(folder->skipped));
    *folder = (struct key_folder){0};
}
