/* A WebDAV multistatus (RFC 4918): the reply to PROPFIND with Depth 1. */
#include "base/numbers.h"
#include "origin/listing/formats.h"
#include "origin/listing/markup.h"
#include "origin/listing/scan.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

enum { TRACKED_DEPTH = 6, MAX_VALUE_KIB = 64, LONGEST_SYMLINK = 4095 };

enum element {
    IGNORED,
    DOCUMENT,
    MULTISTATUS,
    RESPONSE,
    PROPSTAT,
    PROP,
    RESOURCE_TYPE,
    COLLECTION,
    /* From here on, the element's text is wanted. */
    HREF,
    RESPONSE_STATUS,
    PROPSTAT_STATUS,
    CONTENT_LENGTH,
    LAST_MODIFIED,
};

/* An element counts only under its proper parent: a lock's owner has an href too. */
static const struct {
    const char *name;
    enum element parent, element;
} grammar[] = {
    {"multistatus", DOCUMENT, MULTISTATUS},
    {"response", MULTISTATUS, RESPONSE},
    {"href", RESPONSE, HREF},
    {"status", RESPONSE, RESPONSE_STATUS},
    {"propstat", RESPONSE, PROPSTAT},
    {"status", PROPSTAT, PROPSTAT_STATUS},
    {"prop", PROPSTAT, PROP},
    {"resourcetype", PROP, RESOURCE_TYPE},
    {"getcontentlength", PROP, CONTENT_LENGTH},
    {"getlastmodified", PROP, LAST_MODIFIED},
    {"collection", RESOURCE_TYPE, COLLECTION},
};

/* What a response, or one propstat of it, has said so far. */
struct claim {
    struct listing_entry entry;
    long status; /* 0 if it gave none */
};

/* Where a reply's hrefs lead. A proxy may have changed the folder's path without changing them. */
struct survey {
    struct buffer top; /* the first of the shallowest hrefs */
    size_t count, top_count, top_depth, greatest_depth;
    bool top_is_first, top_is_folder, top_is_namesake;
    bool saw_self, saw_outside;
};

struct webdav_reader {
    struct collector *collector;
    struct survey *survey; /* set for a first reading, which collects no entries */
    bool hides_symlinks;   /* the server describes a symlink itself, as if it were a file */
    enum element path[TRACKED_DEPTH + 1];
    size_t depth;
    struct buffer value, href;
    struct claim response, propstat;
    bool described; /* some propstat of the response has succeeded */
    long withheld;  /* the status of one that has failed for a reason other than absence */
    bool saw_response, saw_folder, saw_outside;
};

static enum element element_at(const struct webdav_reader *reader, size_t depth)
{
    return depth <= TRACKED_DEPTH ? reader->path[depth] : IGNORED;
}

/* The code in "HTTP/1.1 200 OK", or -1. */
static long status_code(const char *line)
{
    const char *space = strchr(line + strspn(line, " \t\r\n"), ' ');
    long code = space ? strtol(space, NULL, 10) : 0;

    return code > 0 ? code : -1;
}

static bool succeeded(long status)
{
    return status == 0 || status / 100 == 2;
}

static void end_propstat(struct webdav_reader *reader)
{
    const struct listing_entry *found = &reader->propstat.entry;
    struct listing_entry *entry = &reader->response.entry;

    if (!succeeded(reader->propstat.status)) {
        if (reader->propstat.status != 404)
            reader->withheld = reader->propstat.status;
        return;
    }
    reader->described = true;
    entry->kind = MAX(entry->kind, found->kind);
    if (found->size != LISTING_UNKNOWN_SIZE)
        entry->size = found->size;
    if (found->mtime_step) {
        entry->mtime = found->mtime;
        entry->mtime_step = found->mtime_step;
    }
}

/* Space after an href is layout only if there is some before it too. Otherwise it ends a name
 * that the server did not escape. */
static struct span trim_href(const struct buffer *href)
{
    const char *end = href->bytes + href->length;
    const char *start = scan_skip_space(href->bytes, end);

    while (start > href->bytes && end > start && scan_is_space(end[-1]))
        end--;
    return (struct span){start, (size_t)(end - start)};
}

static void check_own_response(struct webdav_reader *reader, struct span href)
{
    long status = reader->response.status;

    /* lighttpd refuses a folder in a propstat, and lists nothing in it. */
    if (!status && !reader->described)
        status = reader->withheld;
    if (!succeeded(status))
        collector_fail(reader->collector, status == 401 || status == 403 ? -EACCES : -EBADMSG,
                       "WebDAV gives status %ld for the folder", status);
    else if (reader->response.entry.kind == ENTRY_FILE && href.length &&
             href.bytes[href.length - 1] != '/')
        collector_fail(reader->collector, -ENOTDIR, "WebDAV says that this is a file");
}

static bool is_outside(enum link_target target)
{
    return target == LINK_OTHER || target == LINK_FAR_FILE;
}

/* Whether the last link was to the root, or to something of the same name as the folder. */
static bool is_namesake(const struct link_resolver *links)
{
    return !links->place.depth ||
           (links->depth && links->name.bytes &&
            strcmp(links->name.bytes, links->segments[links->depth - 1].bytes) == 0);
}

static void survey_response(struct webdav_reader *reader, struct span href)
{
    struct survey *survey = reader->survey;
    struct link_resolver *links = &reader->collector->links;
    enum link_target target = collector_resolve(reader->collector, href, LINK_PATH);
    bool first = survey->count++ == 0;

    if (first && target == LINK_SELF)
        collector_fail(reader->collector, -ECANCELED, "the folder is where it was asked for");
    survey->saw_self |= target == LINK_SELF;
    survey->saw_outside |= is_outside(target);
    survey->greatest_depth = MAX(survey->greatest_depth, links->place.depth);
    if (!first && links->place.depth >= survey->top_depth) {
        survey->top_count += links->place.depth == survey->top_depth;
        return;
    }
    survey->top.length = 0;
    buffer_append(&survey->top, href.bytes, href.length);
    survey->top_count = 1;
    survey->top_depth = links->place.depth;
    survey->top_is_first = first;
    survey->top_is_folder = reader->response.entry.kind == ENTRY_FOLDER;
    survey->top_is_namesake = is_namesake(links);
}

/* Whether the reply is one collection and its members, under another path than was asked for. A
 * lone collection must at least have the folder's name, since taking it empties the folder. */
static bool has_moved(const struct survey *survey)
{
    return survey->saw_outside && survey->top_count == 1 && survey->top_is_folder &&
           survey->greatest_depth <= survey->top_depth + 1 &&
           (survey->top_is_first || !survey->saw_self) &&
           (survey->count > 1 || survey->top_is_namesake);
}

static void end_response(struct webdav_reader *reader)
{
    struct listing_entry entry = reader->response.entry;
    long status = reader->response.status;

    reader->saw_response = true;
    if (!reader->href.length) {
        collector_fail(reader->collector, -EBADMSG, "a WebDAV response has no href");
        return;
    }
    /* Any other failure is not absence: the entry stays, with nothing known of it. */
    if (status == 404 || status == 410)
        return;
    if (entry.kind == ENTRY_UNKNOWN && entry.size != LISTING_UNKNOWN_SIZE)
        entry.kind = ENTRY_FILE;
    if (!succeeded(status) || (reader->hides_symlinks && entry.kind == ENTRY_FILE &&
                               entry.size > 0 && entry.size <= LONGEST_SYMLINK))
        entry = BLANK_ENTRY;

    struct span href = trim_href(&reader->href);

    if (reader->survey) {
        survey_response(reader, href);
        return;
    }
    enum link_target target = collector_add_link(reader->collector, href, LINK_PATH, entry);

    reader->saw_folder |= !is_outside(target);
    reader->saw_outside |= is_outside(target);
    if (target == LINK_SELF)
        check_own_response(reader, href);
}

static void on_open(void *context, const struct markup_tag *tag, size_t depth)
{
    struct webdav_reader *reader = context;
    enum element parent = element_at(reader, depth - 1);
    enum element element = IGNORED;

    for (size_t i = 0; i < COUNT_OF(grammar); i++)
        if (grammar[i].parent == parent && markup_is(tag, grammar[i].name) &&
            strcmp(tag->space, "DAV:") == 0)
            element = grammar[i].element;
    reader->depth = depth;
    if (depth <= TRACKED_DEPTH)
        reader->path[depth] = element;
    if (parent == DOCUMENT && element != MULTISTATUS) {
        collector_fail(reader->collector, -ENOTDIR, "the reply is not a WebDAV multistatus");
    } else if (element == RESPONSE) {
        reader->response = (struct claim){.entry = BLANK_ENTRY};
        reader->href.length = 0;
        reader->described = false;
        reader->withheld = 0;
    } else if (element == PROPSTAT) {
        reader->propstat = (struct claim){.entry = BLANK_ENTRY};
    } else if (element >= HREF) {
        reader->value.length = 0;
        buffer_append(&reader->value, "", 0);
    }
}

static void on_close(void *context, const char *name, size_t depth)
{
    struct webdav_reader *reader = context;
    struct listing_entry *found = &reader->propstat.entry;
    const char *value = reader->value.bytes;

    (void)name;
    reader->depth = depth - 1;
    switch (element_at(reader, depth)) {
    case HREF:
        reader->href.length = 0;
        buffer_append(&reader->href, value, reader->value.length);
        break;
    case RESPONSE_STATUS:
        reader->response.status = status_code(value);
        break;
    case PROPSTAT_STATUS:
        reader->propstat.status = status_code(value);
        break;
    case CONTENT_LENGTH:
        found->size = scan_size(value);
        break;
    case LAST_MODIFIED:
        scan_timestamp(value, found);
        break;
    case COLLECTION:
        found->kind = ENTRY_FOLDER;
        break;
    case RESOURCE_TYPE:
        found->kind = MAX(found->kind, ENTRY_FILE);
        break;
    case PROPSTAT:
        end_propstat(reader);
        break;
    case RESPONSE:
        end_response(reader);
        break;
    default:
        break;
    }
}

static void on_text(void *context, struct span text)
{
    struct webdav_reader *reader = context;

    if (element_at(reader, reader->depth) < HREF)
        return;
    if (reader->value.length + text.length > MAX_VALUE_KIB * KIB)
        collector_fail(reader->collector, -EFBIG, "the listing has a value of over %d KiB",
                       MAX_VALUE_KIB);
    else
        buffer_append(&reader->value, text.bytes, text.length);
}

/* The namespace gives lighttpd away when a proxy has replaced its Server header. */
static bool is_lighttpd(const struct listing_page *page, const struct page_text *text)
{
    return listing_served_by(page, "lighttpd") ||
           page_text_has(text, "xmlns:ns0=\"urn:uuid:c2f41010-");
}

static void read_reply(const struct page_text *text, struct webdav_reader *reader)
{
    static const struct markup_handler handler = {on_open, on_close, on_text};

    reader->path[0] = DOCUMENT;
    reader->collector->format = "webdav";
    markup_read_xml(text, &handler, reader, reader->collector);
    buffer_clear(&reader->value);
    buffer_clear(&reader->href);
}

/* Returns whether the folder is at `survey->top`. Most replies are read only to their first href.
 */
static bool find_moved_folder(const struct listing_page *page, const struct page_text *text,
                              struct survey *survey)
{
    struct collector collector;
    struct listing nothing;
    struct error error;

    collector_init(&collector, page, &error);
    read_reply(text, &(struct webdav_reader){.collector = &collector, .survey = survey});
    bool moved = collector_finish(&collector, &nothing) == 0 && has_moved(survey);

    listing_clear(&nothing);
    return moved;
}

void webdav_parse(const struct listing_page *page, const struct page_text *text,
                  struct collector *collector)
{
    struct webdav_reader reader = {.collector = collector,
                                   .hides_symlinks = is_lighttpd(page, text)};
    struct survey survey = {0};
    bool moved = find_moved_folder(page, text, &survey);

    if (moved)
        link_resolver_move(&collector->links,
                           (struct span){survey.top.bytes,
                                         page_text_restore(survey.top.bytes, survey.top.length)});
    read_reply(text, &reader);
    if (moved ? reader.saw_outside : reader.saw_response && !reader.saw_folder)
        collector_fail(collector, -EBADMSG, "the WebDAV reply describes another folder");
    buffer_clear(&survey.top);
}
