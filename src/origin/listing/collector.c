#include "origin/listing/collector.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/listing/link_url.h"
#include "origin/listing/page_text.h"

#include <errno.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

enum { MAX_LOGGED_NAMES = 5, MAX_LOGGED_LENGTH = 80, MAX_LINKS = 2 * LISTING_MAX_ENTRIES };

/* Two links gave different sizes. Kept apart from unknown so that a third cannot settle it. */
#define DISPUTED_SIZE INT64_C(-2)

void collector_init(struct collector *collector, const struct listing_page *page,
                    struct error *error)
{
    *collector = (struct collector){.error = error, .page = page};
    link_resolver_init(&collector->links, page->url);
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

static bool is_far(const struct listing_entry *entry)
{
    return entry->link && *entry->link != '?';
}

/* Of two links to a name, the plainer is the file's own, and the other some action on it. */
static bool is_plainer(const char *link, const char *other)
{
    if (!link || !other)
        return other != NULL;
    if ((*link == '?') != (*other == '?'))
        return *link == '?';
    return strlen(link) == strlen(other) ? strcmp(link, other) < 0 : strlen(link) < strlen(other);
}

/* In HTML, "a/" beside "a" may be a look inside the file, so the slash proves nothing. */
static enum entry_kind merged_kind(const struct collector *collector,
                                   const struct listing_entry *plainer,
                                   const struct listing_entry *other)
{
    if (!collector->anchors || (plainer->kind == ENTRY_FOLDER) == (other->kind == ENTRY_FOLDER))
        return MAX(plainer->kind, other->kind);
    if (!plainer->link && other->link)
        return plainer->kind;
    return MIN(plainer->kind, other->kind);
}

/* Frees the link that is not kept. */
static void merge(const struct collector *collector, struct listing_entry *into,
                  struct listing_entry *other)
{
    if (is_plainer(other->link, into->link)) {
        struct listing_entry plainer = *other;

        *other = *into;
        *into = plainer;
        into->name = other->name;
        other->name = plainer.name;
    }
    /* Links that lead to different places are to different files. */
    bool same = !is_far(other) || (into->link && strcmp(into->link, other->link) == 0);

    if (same)
        into->kind = merged_kind(collector, into, other);
    free(other->link);
    if (!same)
        return;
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

    collector->link_bytes += entry.link ? strlen(entry.link) : 0;
    if (collector->link_bytes > LISTING_MAX_LINK_BYTES)
        collector_fail(collector, -EFBIG, "the listing's links are over %zu MiB",
                       LISTING_MAX_LINK_BYTES >> 20);
    if (collector->status) {
        free(entry.link);
    } else if (fault) {
        log_skipped(collector, name->bytes, fault);
        free(entry.link);
    } else if (count && strcmp(collector->entries[count - 1].name, name->bytes) == 0) {
        merge(collector, &collector->entries[count - 1], &entry);
    } else if (count == MAX_LINKS) {
        collector_fail(collector, -EFBIG, "the listing has over %d links", MAX_LINKS);
        free(entry.link);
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
    link = restore(collector, link);
    link_set_base(&collector->links, link);
    free(collector->base);
    collector->base = link_url_resolve(collector->page->url, link.bytes);
}

enum link_target collector_resolve(struct collector *collector, struct span link,
                                   enum link_syntax syntax)
{
    return link_resolve(&collector->links, restore(collector, link), syntax);
}

enum link_target collector_add_link(struct collector *collector, struct span link,
                                    enum link_syntax syntax, struct listing_entry facts)
{
    enum link_target target = collector_resolve(collector, link, syntax);

    if (target == LINK_CHILD_FOLDER)
        facts.kind = ENTRY_FOLDER;
    if (target == LINK_CHILD || target == LINK_CHILD_FOLDER)
        add(collector, &collector->links.name, facts);
    return target;
}

/* The last link's query, less the parameters in `known`. */
static char *last_query(const struct collector *collector, const char *known)
{
    struct span query = collector->links.query;

    if (!query.length || query.length > LISTING_MAX_LINK)
        return NULL;
    char *text = text_format("%.*s", (int)query.length - 1, query.bytes + 1);
    char *kept = link_url_query(text, known);

    free(text);
    return kept;
}

/* Whether the text ends in the name and a slash, as a folder's does even if its link has none. */
static bool labels_folder(struct collector *collector, struct span label)
{
    const struct buffer *name = &collector->links.name;

    label = restore(collector, label);
    return label.length > name->length && label.bytes[label.length - 1] == '/' &&
           memcmp(label.bytes + label.length - 1 - name->length, name->bytes, name->length) == 0;
}

/* As opposed to the pages that a site's menu or footer links to. */
static bool names_a_download(const char *name)
{
    static const char *const pages[] = {".html", ".htm", ".php", ".asp", ".aspx", ".jsp", ".cgi"};
    const char *extension = strrchr(name, '.');

    for (size_t i = 0; extension && i < COUNT_OF(pages); i++)
        if (strcasecmp(extension, pages[i]) == 0)
            return false;
    return extension != NULL;
}

static void add_far_file(struct collector *collector, const char *link, struct listing_entry facts)
{
    const struct listing_page *page = collector->page;
    const struct buffer *name = &collector->links.name;

    if (!page->any_links) {
        collector->elsewhere +=
            facts.kind == ENTRY_FILE ||
            (strcmp(collector->format, "html") == 0 && names_a_download(name->bytes));
        return;
    }
    facts.kind = ENTRY_FILE;
    facts.link = link_url_resolve(collector->base ? collector->base : page->url, link);
    if (facts.link)
        add(collector, name, facts);
    else
        log_skipped(collector, name->bytes, "has a link that is malformed, too long or not HTTPS");
}

void collector_add_anchor(struct collector *collector, struct span link, struct span label,
                          struct listing_entry facts)
{
    link = restore(collector, link);
    enum link_target target = link_resolve(&collector->links, link, LINK_URL);

    collector->anchors = true;
    if (target == LINK_FAR_FILE && facts.kind != ENTRY_FOLDER)
        add_far_file(collector, link.bytes, facts);
    if (target != LINK_CHILD && target != LINK_CHILD_FOLDER)
        return;
    facts.link = last_query(collector, collector->page->own_query);
    if (target == LINK_CHILD_FOLDER || labels_folder(collector, label)) {
        facts.kind = ENTRY_FOLDER;
        facts.size = LISTING_UNKNOWN_SIZE;
    }
    add(collector, &collector->links.name, facts);
}

void collector_set_next(struct collector *collector, struct span link)
{
    if (collector->next || collector_resolve(collector, link, LINK_URL) != LINK_SELF)
        return;
    if (collector->links.query.length > LISTING_MAX_LINK / 3)
        collector_fail(collector, -EFBIG, "the link to the listing's next page is too long");
    collector->next = last_query(collector, NULL);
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

static void sort_and_merge(const struct collector *collector, struct listing *listing)
{
    struct listing_entry *entries = listing->entries;
    size_t kept = 1;

    if (!listing->count)
        return;
    qsort(entries, listing->count, sizeof(*entries), compare_names);
    for (size_t i = 1; i < listing->count; i++) {
        if (compare_names(&entries[kept - 1], &entries[i]) == 0) {
            merge(collector, &entries[kept - 1], &entries[i]);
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
        if (entry->kind != ENTRY_FOLDER)
            listing->elsewhere = 0;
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
    free(collector->base);
    *listing = (struct listing){collector->entries, collector->count, collector->format,
                                .elsewhere = collector->elsewhere, .next = collector->next};
    if (!collector->status)
        sort_and_merge(collector, listing);
    if (listing->count > LISTING_MAX_ENTRIES)
        collector_fail(collector, -EFBIG, "the listing has over %d entries", LISTING_MAX_ENTRIES);
    if (collector->status)
        listing_clear(listing);
    else
        settle_sizes(listing);
    return collector->status;
}
