#include "mobile/common/manifest.h"

#include "base/memory.h"
#include "base/text.h"

#include <errno.h>
#include <string.h>

static void append(struct manifest *manifest, struct manifest_entry entry)
{
    manifest->entries =
        memory_grow(manifest->entries, &manifest->capacity, manifest->count + 1, sizeof(entry));
    entry.name = text_copy(entry.name);
    entry.first_child = entry.child_count = 0;
    manifest->entries[manifest->count++] = entry;
}

void manifest_init(struct manifest *manifest)
{
    *manifest = (struct manifest){0};
    append(manifest, (struct manifest_entry){.name = "", .folder = true});
}

void manifest_clear(struct manifest *manifest)
{
    for (size_t i = 0; i < manifest->count; i++)
        free(manifest->entries[i].name);
    free(manifest->entries);
    *manifest = (struct manifest){0};
}

bool manifest_is_name(const char *name)
{
    return *name && strlen(name) <= LISTING_MAX_NAME && !strchr(name, '/') &&
           strcmp(name, ".") != 0 && strcmp(name, "..") != 0;
}

bool manifest_is_full(const struct manifest *manifest)
{
    return manifest->count > MANIFEST_MAX_ENTRIES;
}

int manifest_add(struct manifest *manifest, const struct manifest_entry *entry)
{
    const struct manifest_entry *last = &manifest->entries[manifest->count - 1];
    struct manifest_entry added = *entry;

    if (!manifest_is_name(entry->name) || entry->parent >= manifest->count ||
        !manifest->entries[entry->parent].folder || entry->parent < last->parent ||
        (entry->parent == last->parent && strcmp(entry->name, last->name) <= 0))
        return -EINVAL;
    struct manifest_entry *parent = &manifest->entries[entry->parent];
    size_t path_length = strlen(entry->name) + parent->path_length + (entry->parent != 0);

    if (manifest_is_full(manifest) || parent->depth >= MANIFEST_MAX_DEPTH ||
        path_length > MANIFEST_MAX_PATH)
        return -E2BIG;
    added.depth = (uint16_t)(parent->depth + 1);
    added.path_length = (uint16_t)path_length;
    if (parent->child_count++ == 0)
        parent->first_child = (uint32_t)manifest->count;
    append(manifest, added);
    return 0;
}

char *manifest_path(const struct manifest *manifest, uint32_t index)
{
    char *path = memory_zeroed((size_t)manifest->entries[index].path_length + 1, 1);

    for (; index; index = manifest->entries[index].parent) {
        const struct manifest_entry *entry = &manifest->entries[index];
        size_t start = entry->path_length - strlen(entry->name);

        memcpy(path + start, entry->name, entry->path_length - start);
        if (start)
            path[start - 1] = '/';
    }
    return path;
}

static int compare_name(const void *name, const void *entry)
{
    return strcmp(name, ((const struct manifest_entry *)entry)->name);
}

uint32_t manifest_find(const struct manifest *manifest, const char *path)
{
    const struct manifest_entry *entry = manifest->entries;
    char *copy = text_copy(path);

    for (char *rest = *copy ? copy : NULL; rest && entry;)
        entry = bsearch(strsep(&rest, "/"), manifest->entries + entry->first_child,
                        entry->child_count, sizeof(*entry), compare_name);
    free(copy);
    return entry ? (uint32_t)(entry - manifest->entries) : MANIFEST_NONE;
}

void manifest_list(const struct manifest *manifest, uint32_t folder, struct listing *listing)
{
    const struct manifest_entry *parent = &manifest->entries[folder];

    *listing = (struct listing){memory_zeroed(parent->child_count + 1, sizeof(*listing->entries)),
                                parent->child_count, "manifest", .exact = true};
    for (size_t i = 0; i < listing->count; i++) {
        const struct manifest_entry *entry = &manifest->entries[parent->first_child + i];

        listing->entries[i] =
            (struct listing_entry){text_copy(entry->name),
                                   entry->folder ? ENTRY_FOLDER : ENTRY_FILE,
                                   entry->folder ? LISTING_UNKNOWN_SIZE : (int64_t)entry->size,
                                   entry->mtime,
                                   .mtime_step = 1,
                                   .executable = entry->executable};
    }
}
