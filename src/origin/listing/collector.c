#include "origin/listing/collector.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/listing/page_text.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum { MAX_LOGGED_NAMES = 5, MAX_LOGGED_LENGTH = 80, MAX_LINKS = 2 * LISTING_MAX_ENTRIES };

/* Two links gave different sizes. Kept apart from unknown so that a third cannot settle it. */
#define DISPUTED_SIZE INT64_C(-2)

void collector_init(struct collector *collector, const char *url, struct error *error)
{
    *collector = (struct collector){.error = error};
    link_resolver_init(&collector->links, url);
}

void collector_fail(struct collector *collector, int code, const char *format, ...)
{
    char text[sizeof(collector->error->text)];
    va_list arguments;

    if (collector->status)
        return;
    va_start(arguments, format);
    vsnprintf(text, sizeof(text), format, arguments);
    va_end(arguments);
    collector->status = error_set(collector->error, code, "%s", text);
}

/* Why the bytes cannot be a name, or NULL. */
static const char *name_fault(const struct buffer *name)
{
    if (!name->length)
        return "is empty";
    if (name->length > LISTING_MAX_NAME)
        return "is over 255 bytes long";
    if (memchr(name->bytes, '\0', name->length))
        return "holds a NUL";
    if (memchr(name->bytes, '/', name->length))
        return "holds a slash";
    if (strcmp(name->bytes, ".") == 0 || strcmp(name->bytes, "..") == 0)
        return "is reserved";
    return NULL;
}

static void log_skipped(struct collector *collector, const char *name, const char *fault)
{
    /* What follows a question mark may be a query, and a query may be a secret. */
    size_t shown = strcspn(name, "?");
    struct span path = collector->links.path;

    if (++collector->skipped <= MAX_LOGGED_NAMES)
        log_warning("%.*s: skipped \"%.*s\": the name %s", (int)path.length, path.bytes,
                    (int)MIN(shown, MAX_LOGGED_LENGTH), name, fault);
}

static void merge(struct listing_entry *into, const struct listing_entry *other)
{
    into->kind = MAX(into->kind, other->kind);
    if (into->size == LISTING_UNKNOWN_SIZE)
        into->size = other->size;
    else if (other->size != LISTING_UNKNOWN_SIZE && other->size != into->size)
        into->size = DISPUTED_SIZE;
    if (other->mtime_step && (!into->mtime_step || other->mtime_step < into->mtime_step)) {
        into->mtime = other->mtime;
        into->mtime_step = other->mtime_step;
    }
}

static void add(struct collector *collector, const struct buffer *name, struct listing_entry entry)
{
    const char *fault = name_fault(name);
    size_t count = collector->count;

    if (collector->status)
        return;
    if (fault) {
        log_skipped(collector, name->bytes, fault);
    } else if (count && strcmp(collector->entries[count - 1].name, name->bytes) == 0) {
        merge(&collector->entries[count - 1], &entry);
    } else if (count == MAX_LINKS) {
        collector_fail(collector, -EFBIG, "the listing has over %d links", MAX_LINKS);
    } else {
        collector->entries =
            memory_grow(collector->entries, &collector->capacity, count + 1, sizeof(entry));
        entry.name = text_copy(name->bytes);
        collector->entries[collector->count++] = entry;
    }
}

/* The server's own bytes, which last until the next call. */
static struct span restore(struct collector *collector, struct span text)
{
    struct buffer *scratch = &collector->scratch;

    scratch->length = 0;
    buffer_append(scratch, text.bytes, text.length);
    scratch->length = page_text_restore(scratch->bytes, scratch->length);
    scratch->bytes[scratch->length] = '\0';
    return (struct span){scratch->bytes, scratch->length};
}

void collector_set_base(struct collector *collector, struct span link)
{
    link_set_base(&collector->links, restore(collector, link));
}

enum link_target collector_add_link(struct collector *collector, struct span link,
                                    enum link_syntax syntax, struct listing_entry facts)
{
    enum link_target target = link_resolve(&collector->links, restore(collector, link), syntax);

    if (target == LINK_CHILD_FOLDER)
        facts.kind = ENTRY_FOLDER;
    if (target == LINK_CHILD || target == LINK_CHILD_FOLDER)
        add(collector, &collector->links.name, facts);
    return target;
}

void collector_add_name(struct collector *collector, struct span name, struct listing_entry facts)
{
    restore(collector, name);
    add(collector, &collector->scratch, facts);
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct listing_entry *)a)->name, ((const struct listing_entry *)b)->name);
}

static void sort_and_merge(struct listing *listing)
{
    struct listing_entry *entries = listing->entries;
    size_t kept = 1;

    if (!listing->count)
        return;
    qsort(entries, listing->count, sizeof(*entries), compare_names);
    for (size_t i = 1; i < listing->count; i++) {
        if (compare_names(&entries[kept - 1], &entries[i]) == 0) {
            merge(&entries[kept - 1], &entries[i]);
            free(entries[i].name);
        } else {
            entries[kept++] = entries[i];
        }
    }
    listing->count = kept;
    listing->entries = memory_resize(entries, kept, sizeof(*entries));
}

static void settle_sizes(struct listing *listing)
{
    listing->exact = strcmp(listing->format, "html") != 0;
    for (size_t i = 0; i < listing->count; i++) {
        struct listing_entry *entry = &listing->entries[i];

        if (entry->kind != ENTRY_FILE || entry->size < 0)
            entry->size = LISTING_UNKNOWN_SIZE;
        if (entry->kind != ENTRY_FOLDER && entry->size == LISTING_UNKNOWN_SIZE)
            listing->exact = false;
    }
}

int collector_finish(struct collector *collector, struct listing *listing)
{
    struct span path = collector->links.path;

    if (collector->skipped > MAX_LOGGED_NAMES)
        log_warning("%.*s: skipped %zu more names", (int)path.length, path.bytes,
                    collector->skipped - MAX_LOGGED_NAMES);
    link_resolver_clear(&collector->links);
    buffer_clear(&collector->scratch);
    *listing = (struct listing){collector->entries, collector->count, collector->format, false};
    if (!collector->status)
        sort_and_merge(listing);
    if (listing->count > LISTING_MAX_ENTRIES)
        collector_fail(collector, -EFBIG, "the listing has over %d entries", LISTING_MAX_ENTRIES);
    if (collector->status)
        listing_clear(listing);
    else
        settle_sizes(listing);
    return collector->status;
}
