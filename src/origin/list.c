#include "origin/list.h"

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

struct list_request {
    struct request request;
    list_familiar_fn *familiar;
    list_done_fn *done;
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

static struct list_request *list_request_of(struct request *request)
{
    return container_of(request, struct list_request, request);
}

static void prepare(struct request *request, struct call *call)
{
    struct list_request *list_request = list_request_of(request);

    call->decode = "";
    if (list_request->propfind) {
        call->method = "PROPFIND";
        call->body = PROPFIND_BODY;
        call->optional = list_request->asked_both = list_request->tried_get;
        call_add_header(call, "Depth: 1");
        call_add_header(call, "Content-Type: application/xml; charset=utf-8");
    } else {
        call_add_header(call, "Accept: application/json, text/html;q=0.9, */*;q=0.1");
    }
}

/* Takes the outcome of the method in use, and decides whether the other is worth trying. */
static int weigh(struct list_request *list_request, int result)
{
    struct request *request = &list_request->request;

    if (list_request->propfind) {
        list_request->tried_propfind = true;
        if (result == 0 && !list_request->get_gave_index)
            *list_request->webdav = WEBDAV_ALONE;
        else if (result < 0 && list_request->tried_get && list_request->get_result == 0)
            *list_request->webdav = WEBDAV_ABSENT;
        if (result == 0)
            return VERDICT_DONE;
        /* A WebDAV listing that broke is an error; a page in its place might hide files. */
        if (list_request->reply.status == 207 && !list_request->tried_get)
            return result;
    } else {
        list_request->tried_get = true;
        list_request->get_result = result;
        list_request->get_error = request->error;
        list_request->get_gave_index =
            result == 0 && strcmp(list_request->listing.format, "html") != 0;
        request->origin->gave_index |= list_request->get_gave_index;
        if (result == 0 && (list_request->listing.exact || *list_request->webdav == WEBDAV_ABSENT))
            return VERDICT_DONE;
    }
    if (list_request->tried_get && list_request->tried_propfind) {
        bool both_failed = list_request->propfind && list_request->reply.status >= 500 &&
                           list_request->reply.status != 501;

        error_format(&request->error, "%s%s%s", list_request->get_error.text,
                     both_failed ? "; to PROPFIND, " : "", both_failed ? request->error.text : "");
        return list_request->get_result < 0 ? list_request->get_result : VERDICT_DONE;
    }
    list_request->propfind = !list_request->propfind;
    list_request->longest_page = 0;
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
    struct list_request *list_request = list_request_of(request);

    list_request->reply = *reply;
    buffer_clear(&list_request->page);
    if (reply->status != (list_request->propfind ? 207 : 200))
        return weigh(list_request, reply_refusal(reply, &request->error));
    if (is_plainly_a_file(reply->content_type))
        return weigh(list_request, error_set(&request->error, -ENOTDIR, "not a folder listing"));
    return VERDICT_GO_ON;
}

static int body(struct request *request, const char *bytes, size_t length)
{
    struct list_request *list_request = list_request_of(request);

    if (length > LISTING_MAX_BYTES - list_request->page.length)
        return error_set(&request->error, -EFBIG, "the listing is over %zu MiB",
                         LISTING_MAX_BYTES >> 20);
    buffer_append(&list_request->page, bytes, length);
    if (list_request->page.length > list_request->longest_page) {
        list_request->longest_page = list_request->page.length;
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

static int parse(struct list_request *list_request)
{
    const struct reply *reply = &list_request->reply;
    char *url = page_url(&list_request->request);
    struct listing listing = {0};
    struct listing_page page = {
        .url = url,
        .content_type = reply->content_type[0] ? reply->content_type : NULL,
        .server = reply->server[0] ? reply->server : NULL,
        .multistatus = list_request->propfind,
        .body = list_request->page.bytes ? list_request->page.bytes : "",
        .length = list_request->page.length,
    };

    if (!url)
        return error_set(&list_request->request.error, -ENOTDIR,
                         "redirected to a page, not a folder");
    int result = listing_parse(&page, &listing, &list_request->request.error);
    if (result == 0 && list_request->propfind && list_request->get_gave_index)
        listing_merge(&listing, &list_request->listing);
    if (result == 0) {
        listing_clear(&list_request->listing);
        list_request->listing = listing;
    }
    free(url);
    buffer_clear(&list_request->page);
    return result;
}

static void work(struct request *request)
{
    struct list_request *list_request = list_request_of(request);

    list_request->parsed_length = list_request->page.length;
    list_request->has_form =
        list_request->page.bytes && strcasestr(list_request->page.bytes, "<form");
    list_request->parsed = parse(list_request);
}

static bool may_be_login_page(const struct list_request *list_request)
{
    const struct listing *listing = &list_request->listing;

    if (list_request->propfind)
        return false;
    if (list_request->parsed < 0)
        return list_request->familiar ||
               (list_request->request.location && reply_is_html(&list_request->reply));
    if (strcmp(listing->format, "html") != 0)
        return false;
    if (list_request->familiar)
        return !list_request->familiar(list_request->owner, listing);
    return !listing->count || list_request->has_form || list_request->request.location ||
           list_request->request.origin->gave_index;
}

static int worked(struct request *request)
{
    if (may_be_login_page(list_request_of(request)) &&
        request_suspect(request, (int64_t)list_request_of(request)->parsed_length))
        return VERDICT_AGAIN;
    return weigh(list_request_of(request), list_request_of(request)->parsed);
}

static int end(struct request *request)
{
    if (list_request_of(request)->page.length > MOST_PARSED_ON_LOOP)
        return VERDICT_WORK;
    work(request);
    return worked(request);
}

static void report(struct request *request, int result)
{
    struct list_request *list_request = list_request_of(request);

    /* Some servers hang up on a method they do not know; GET's listing is good all the same. */
    if (result < 0 && list_request->asked_both && list_request->get_result == 0) {
        *list_request->webdav = WEBDAV_ABSENT;
        result = 0;
    }
    list_request->done(list_request->owner, result, &list_request->listing, &request->error);
}

static void destroy(struct request *request)
{
    struct list_request *list_request = list_request_of(request);

    buffer_clear(&list_request->page);
    listing_clear(&list_request->listing);
    free(list_request);
}

struct request *list_start(struct origin *origin, const char *url, enum webdav_support *webdav,
                           list_familiar_fn *familiar, list_done_fn *done, void *owner)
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
    struct list_request *list_request = memory_new(struct list_request);

    list_request->familiar = familiar;
    list_request->done = done;
    list_request->owner = owner;
    list_request->webdav = webdav;
    list_request->propfind = *webdav == WEBDAV_ALONE;
    request_start(&list_request->request, origin, &kind, url);
    return &list_request->request;
}
