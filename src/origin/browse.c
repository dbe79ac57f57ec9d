#include "origin/browse.h"

#include "base/buffer.h"
#include "base/memory.h"
#include "base/text.h"
#include "origin/state.h"

#include <errno.h>
#include <string.h>

static const char PROPFIND_BODY[] =
    "<?xml version=\"1.0\" encoding=\"utf-8\"?><propfind xmlns=\"DAV:\"><prop>"
    "<resourcetype/><getcontentlength/><getlastmodified/></prop></propfind>";

/* A longer page would hold up every other transfer for more than a few milliseconds. */
enum { MOST_PARSED_ON_LOOP = 128 * 1024 };

struct browse {
    struct request request;
    browse_familiar_fn *familiar;
    browse_done_fn *done;
    void *owner;
    enum webdav_support *webdav;
    bool propfind; /* the method in use */
    bool tried_get, tried_propfind;
    bool asked_both; /* PROPFIND has been sent after a GET that was found sound */
    struct reply reply;
    struct buffer page;
    size_t longest_page;
    int parsed;
    size_t parsed_length;
    bool has_form;

    /* What GET gave, which stands unless PROPFIND does better. */
    int get_result;
    bool get_gave_index; /* a server's own listing, not just any page */
    struct error get_error;
    struct listing listing;
};

static struct browse *browse_of(struct request *request)
{
    return container_of(request, struct browse, request);
}

static void prepare(struct request *request, struct call *call)
{
    struct browse *browse = browse_of(request);

    buffer_clear(&browse->page);
    call->decode = "";
    if (browse->propfind) {
        call->method = "PROPFIND";
        call->body = PROPFIND_BODY;
        call->optional = browse->asked_both = browse->tried_get;
        call_add_header(call, "Depth: 1");
        call_add_header(call, "Content-Type: application/xml; charset=utf-8");
    } else {
        call_add_header(call, "Accept: application/json, text/html;q=0.9, */*;q=0.1");
    }
}

/* Takes the outcome of the method in use, and decides whether the other is worth trying. */
static int weigh(struct browse *browse, int result)
{
    struct request *request = &browse->request;

    if (browse->propfind) {
        browse->tried_propfind = true;
        if (result == 0 && !browse->get_gave_index)
            *browse->webdav = WEBDAV_ALONE;
        else if (result < 0 && browse->tried_get && browse->get_result == 0)
            *browse->webdav = WEBDAV_ABSENT;
        if (result == 0)
            return VERDICT_DONE;
        /* A WebDAV listing that broke is an error; a page in its place might hide files. */
        if (browse->reply.status == 207 && !browse->tried_get)
            return result;
    } else {
        browse->tried_get = true;
        browse->get_result = result;
        browse->get_error = request->error;
        browse->get_gave_index = result == 0 && strcmp(browse->listing.format, "html") != 0;
        request->origin->gave_index |= browse->get_gave_index;
        if (result == 0 && (browse->listing.exact || *browse->webdav == WEBDAV_ABSENT))
            return VERDICT_DONE;
    }
    if (browse->tried_get && browse->tried_propfind) {
        bool both_failed =
            browse->propfind && browse->reply.status >= 500 && browse->reply.status != 501;

        error_format(&request->error, "%s%s%s", browse->get_error.text,
                     both_failed ? "; to PROPFIND, " : "", both_failed ? request->error.text : "");
        return browse->get_result < 0 ? browse->get_result : VERDICT_DONE;
    }
    browse->propfind = !browse->propfind;
    browse->longest_page = 0;
    request_progress(request);
    return VERDICT_AGAIN;
}

static bool is_plainly_a_file(const char *content_type)
{
    return text_starts_with(content_type, "video/") || text_starts_with(content_type, "audio/") ||
           text_starts_with(content_type, "image/");
}

static int head(struct request *request, const struct reply *reply)
{
    struct browse *browse = browse_of(request);

    browse->reply = *reply;
    if (reply->status != (browse->propfind ? 207 : 200))
        return weigh(browse, reply_refusal(reply, &request->error));
    if (is_plainly_a_file(reply->content_type))
        return weigh(browse, error_set(&request->error, -ENOTDIR, "not a folder listing"));
    return VERDICT_GO_ON;
}

static int body(struct request *request, const char *bytes, size_t length)
{
    struct browse *browse = browse_of(request);

    if (length > LISTING_MAX_BYTES - browse->page.length)
        return error_set(&request->error, -EFBIG, "the listing is over %zu MiB",
                         LISTING_MAX_BYTES >> 20);
    buffer_append(&browse->page, bytes, length);
    if (browse->page.length > browse->longest_page) {
        browse->longest_page = browse->page.length;
        request_progress(request);
    }
    return VERDICT_GO_ON;
}

/* The URL that the page's links are relative to, or NULL if redirects have left the folder.
 * One to the folder's own index page has not. */
static char *page_url(const struct request *request)
{
    const char *url = request->location ? request->location : request->url;
    char *path = text_format("%.*s", (int)strcspn(url, "?#"), url);
    char *name = strrchr(path, '/') + 1;

    if (*name && !text_starts_with(name, "index.")) {
        free(path);
        return NULL;
    }
    *name = '\0';
    return path;
}

static int parse(struct browse *browse)
{
    const struct reply *reply = &browse->reply;
    char *url = page_url(&browse->request);
    struct listing listing = {0};
    struct listing_page page = {
        .url = url,
        .content_type = reply->content_type[0] ? reply->content_type : NULL,
        .server = reply->server[0] ? reply->server : NULL,
        .multistatus = browse->propfind,
        .body = browse->page.bytes ? browse->page.bytes : "",
        .length = browse->page.length,
    };

    if (!url)
        return error_set(&browse->request.error, -ENOTDIR, "redirected to a page, not a folder");
    int result = listing_parse(&page, &listing, &browse->request.error);
    if (result == 0 && browse->propfind && browse->get_gave_index)
        listing_merge(&listing, &browse->listing);
    if (result == 0) {
        listing_clear(&browse->listing);
        browse->listing = listing;
    }
    free(url);
    buffer_clear(&browse->page);
    return result;
}

static void work(struct request *request)
{
    struct browse *browse = browse_of(request);

    browse->parsed_length = browse->page.length;
    browse->has_form = browse->page.bytes && strcasestr(browse->page.bytes, "<form");
    browse->parsed = parse(browse);
}

static bool may_be_login_page(const struct browse *browse)
{
    const struct listing *listing = &browse->listing;

    if (browse->propfind)
        return false;
    if (browse->parsed < 0)
        return browse->familiar || (browse->request.location && reply_is_html(&browse->reply));
    if (strcmp(listing->format, "html") != 0)
        return false;
    if (browse->familiar)
        return !browse->familiar(browse->owner, listing);
    return !listing->count || browse->has_form || browse->request.location ||
           browse->request.origin->gave_index;
}

static int worked(struct request *request)
{
    if (may_be_login_page(browse_of(request)) &&
        request_suspect(request, (int64_t)browse_of(request)->parsed_length))
        return VERDICT_AGAIN;
    return weigh(browse_of(request), browse_of(request)->parsed);
}

static int end(struct request *request)
{
    if (browse_of(request)->page.length > MOST_PARSED_ON_LOOP)
        return VERDICT_WORK;
    work(request);
    return worked(request);
}

static void report(struct request *request, int result)
{
    struct browse *browse = browse_of(request);

    /* Some servers hang up on a method they do not know; GET's listing is good all the same. */
    if (result < 0 && browse->asked_both && browse->get_result == 0) {
        *browse->webdav = WEBDAV_ABSENT;
        result = 0;
    }
    browse->done(browse->owner, result, &browse->listing, &request->error);
}

static void destroy(struct request *request)
{
    struct browse *browse = browse_of(request);

    buffer_clear(&browse->page);
    listing_clear(&browse->listing);
    free(browse);
}

struct request *browse_start(struct origin *origin, const char *url, enum webdav_support *webdav,
                             browse_familiar_fn *familiar, browse_done_fn *done, void *owner)
{
    static const struct request_kind kind = {.prepare = prepare,
                                             .head = head,
                                             .body = body,
                                             .end = end,
                                             .work = work,
                                             .worked = worked,
                                             .done = report,
                                             .destroy = destroy,
                                             .brief = true};
    struct browse *browse = memory_new(struct browse);

    browse->familiar = familiar;
    browse->done = done;
    browse->owner = owner;
    browse->webdav = webdav;
    browse->propfind = *webdav == WEBDAV_ALONE;
    request_start(&browse->request, origin, &kind, url);
    return &browse->request;
}
