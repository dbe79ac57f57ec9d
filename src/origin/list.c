#include "origin/list.h"

#include "base/buffer.h"
#include "base/memory.h"
#include "base/text.h"
#include "origin/list_pages.h"
#include "origin/list_validator.h"
#include "origin/listing/bucket_page.h"
#include "origin/state.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>

static const char PROPFIND_BODY[] =
    "<?xml version=\"1.0\" encoding=\"utf-8\"?><propfind xmlns=\"DAV:\"><prop>"
    "<resourcetype/><getcontentlength/><getlastmodified/></prop></propfind>";

/* Joining a page to this many entries takes as long as parsing the longest page on the loop. */
enum { MOST_JOINED_ON_LOOP = 20000 };

/* How a method has ended. */
struct method_outcome {
    bool tried;
    int result;
    long status;
    struct error error;
};

struct list_request {
    struct request request;
    struct list_order order;                   /* without its URL and validator */
    char validator[LISTING_MAX_VALIDATOR + 1]; /* the order's, until a reply has made it useless */
    list_done_fn *done;
    void *owner;
    bool propfind;  /* the method in use */
    bool html_only; /* GET does not offer to take JSON */
    bool detour;    /* PROPFIND is having one try, between two of a GET that keeps failing */
    bool detoured;
    struct method_outcome by_get, by_propfind;
    struct reply reply;
    struct buffer page;
    struct list_pages pages; /* of the method in use */
    bool continued;          /* the attempt is for a page after the first */
    uint64_t longest_page;
    int parsed;
    size_t parsed_length;
    bool has_form;

    /* What GET gave, which stands unless PROPFIND does better. */
    struct listing listing;
    bool get_gave_index; /* a server's own listing, not just any page */
};

static struct list_request *list_request_of(struct request *request)
{
    return container_of(request, struct list_request, request);
}

static bool has_webdav(const struct list_request *list_request)
{
    enum webdav_support webdav = list_request->order.habits->webdav;

    return webdav == WEBDAV_BESIDE || webdav == WEBDAV_ALONE;
}

/* Whether GET has given a mere page of links for a folder that had a real listing. */
static bool get_is_poorer(const struct list_request *list_request)
{
    return !list_request->get_gave_index && list_request->order.known > LISTING_NAMES;
}

/* Whether GET's outcome may stand if PROPFIND brings no answer, neither a listing nor a refusal. */
static bool get_may_stand(const struct list_request *list_request)
{
    if (!list_request->by_get.tried || has_webdav(list_request) || list_request->continued)
        return false;
    if (list_request->by_get.result < 0)
        return list_request->order.habits->webdav != WEBDAV_POSSIBLE;
    return !get_is_poorer(list_request);
}

/* Some WebDAV servers answer every GET of a folder with a server error. PROPFIND alone must not
 * replace a listing that an index has added names to. */
static bool may_detour(const struct list_request *list_request)
{
    enum listing_detail known = list_request->order.known;

    return list_request->request.failures && !list_request->detoured &&
           !list_request->by_propfind.tried && !list_request->request.origin->gave_index &&
           list_request->order.habits->webdav == WEBDAV_POSSIBLE &&
           (known == LISTING_NONE || known == LISTING_EXACT);
}

/* Whether a server that lists by WebDAV alone has said that the folder is missing or forbidden. */
static bool webdav_has_refused(const struct list_request *list_request)
{
    int result = list_request->by_propfind.result;

    return list_request->order.habits->webdav == WEBDAV_ALONE &&
           (result == -ENOENT || result == -EACCES);
}

static bool is_conditional(const struct list_request *list_request)
{
    return list_request->validator[0] && !list_request->propfind && !list_request->continued &&
           !list_request->request.location && !has_webdav(list_request);
}

static void prepare(struct request *request, struct call *call)
{
    struct list_request *list_request = list_request_of(request);

    call->decode = "";
    if (list_request->propfind) {
        call->method = "PROPFIND";
        call->body = PROPFIND_BODY;
        call->optional =
            list_request->detour ||
            (get_may_stand(list_request) && list_request->order.habits->webdav != WEBDAV_POSSIBLE);
        call_add_header(call, "Depth: 1");
        call_add_header(call, "Content-Type: application/xml; charset=utf-8");
    } else {
        call->optional = may_detour(list_request) || webdav_has_refused(list_request);
        call_add_header(call, "Accept: %s",
                        list_request->html_only ? "text/html"
                                                : "application/json, text/html;q=0.9, */*;q=0.1");
    }
    if (is_conditional(list_request))
        list_validator_add_condition(list_request->validator, call);
    if (list_request->continued) {
        call->optional = false;
        if (!request->location)
            request->location = text_copy(list_request->pages.next);
    }
}

static int start_over(struct list_request *list_request, bool propfind)
{
    list_request->propfind = propfind;
    list_request->longest_page = 0;
    list_pages_clear(&list_request->pages);
    return VERDICT_AGAIN;
}

/* Both methods have failed. A refusal of the method itself says nothing about the folder. */
static int explain_failure(struct list_request *list_request)
{
    const struct method_outcome *get = &list_request->by_get, *dav = &list_request->by_propfind;
    struct error *error = &list_request->request.error;

    if (dav->status == 400 || dav->status == 405 || dav->status == 501 ||
        strcmp(get->error.text, dav->error.text) == 0)
        return error_set(error, get->result, "%s", get->error.text);
    bool propfind_matters = has_webdav(list_request) || dav->status == 207 ||
                            (get->result == -EPROTO && dav->result == -EACCES);

    return error_set(error, propfind_matters ? dav->result : get->result, "%s; to PROPFIND, %s",
                     get->error.text, dav->error.text);
}

static bool is_passing(long status)
{
    return status == 408 || status == 429 || (status >= 500 && status != 501);
}

/* The method in use has ended without settling the matter. */
static int try_other_method(struct list_request *list_request)
{
    if (list_request->by_get.tried && list_request->by_propfind.tried)
        return list_request->by_get.result < 0 ? explain_failure(list_request) : VERDICT_DONE;
    request_progress(&list_request->request);
    return start_over(list_request, !list_request->propfind);
}

static void take_pages(struct list_request *list_request)
{
    listing_clear(&list_request->listing);
    list_request->listing = list_request->pages.listing;
    list_request->pages.listing = (struct listing){0};
}

static int weigh_propfind(struct list_request *list_request, int result)
{
    enum webdav_support *webdav = &list_request->order.habits->webdav;
    long status = list_request->reply.status;

    if (result == 0) {
        *webdav = list_request->get_gave_index ? WEBDAV_BESIDE : WEBDAV_ALONE;
        take_pages(list_request);
        return VERDICT_DONE;
    }
    list_request->by_propfind =
        (struct method_outcome){!list_request->detour, result, status, list_request->request.error};
    if (list_request->detour) {
        list_request->detour = false;
        return start_over(list_request, false);
    }
    /* A WebDAV listing that broke is an error; a page in its place might hide files. */
    if (status == 207 && list_request->by_get.result == 0 && !get_may_stand(list_request))
        return result;
    if (list_request->by_get.tried && list_request->by_get.result == 0 && !is_passing(status) &&
        !has_webdav(list_request))
        *webdav = WEBDAV_ABSENT;
    return try_other_method(list_request);
}

static int weigh_get(struct list_request *list_request, int result)
{
    struct list_habits *habits = list_request->order.habits;

    list_request->by_get = (struct method_outcome){true, result, list_request->reply.status,
                                                   list_request->request.error};
    if (result < 0)
        return try_other_method(list_request);
    take_pages(list_request);
    if (list_request->pages.count == 1 && !list_request->request.location)
        list_validator_choose(&list_request->listing, &list_request->reply, habits);
    habits->html_only |= list_request->html_only;
    list_request->get_gave_index = strcmp(list_request->listing.format, "html") != 0;
    list_request->request.origin->gave_index |= list_request->get_gave_index;
    if (list_request->listing.exact ||
        (habits->webdav == WEBDAV_ABSENT && !get_is_poorer(list_request)))
        return VERDICT_DONE;
    return try_other_method(list_request);
}

/* Takes the outcome of the method in use, and decides whether the other is worth trying. */
static int weigh(struct list_request *list_request, int result)
{
    struct error *error = &list_request->request.error;

    /* A page that is missing or refused does not mean that the folder is. */
    if (result < 0 && list_request->continued)
        return error_set(error, -EPROTO, "a later page of the listing: %s", error->text);
    if (result < 0 && list_request->pages.count) {
        list_request->continued = true;
        return result;
    }
    list_request->continued = false;
    return list_request->propfind ? weigh_propfind(list_request, result)
                                  : weigh_get(list_request, result);
}

/* A GET has had a passing error, and not its first. A server that is just busy says so. */
static int detour(struct list_request *list_request)
{
    struct request *request = &list_request->request;
    long status = list_request->reply.status;
    curl_off_t seconds = 0;

    curl_easy_getinfo(request->attempt->transfer, CURLINFO_RETRY_AFTER, &seconds);
    if (status == 429 || seconds > 0) {
        request->attempt->retry_after = seconds > 0 ? (double)seconds : 0;
        return error_set(&request->error, VERDICT_RETRY, "HTTP %ld: too many requests", status);
    }
    list_request->detour = list_request->detoured = true;
    return start_over(list_request, true);
}

static bool is_plainly_a_file(const char *content_type)
{
    return text_starts_with(content_type, "video/") || text_starts_with(content_type, "audio/") ||
           text_starts_with(content_type, "image/");
}

static int not_modified(struct list_request *list_request, const struct reply *reply)
{
    if (list_validator_confirms(list_request->validator, reply, list_request->order.habits)) {
        list_request->listing.unchanged = true;
        return VERDICT_DONE;
    }
    list_request->validator[0] = '\0';
    return start_over(list_request, false);
}

static int head(struct request *request, const struct reply *reply)
{
    struct list_request *list_request = list_request_of(request);

    list_request->reply = *reply;
    buffer_clear(&list_request->page);
    list_pages_read_headers(&list_request->pages, request->attempt->transfer);
    if (!list_request->propfind && is_passing(reply->status) && !webdav_has_refused(list_request))
        return detour(list_request);
    if (reply->status == 304 && is_conditional(list_request))
        return not_modified(list_request, reply);
    if (reply->status == 200)
        list_request->validator[0] = '\0';
    if (reply->status != (list_request->propfind ? 207 : 200))
        return weigh(list_request, reply_refusal(reply, &request->error));
    if (is_plainly_a_file(reply->content_type))
        return weigh(list_request, error_set(&request->error, -ENOTDIR, "not a folder listing"));
    return VERDICT_GO_ON;
}

static int body(struct request *request, const char *bytes, size_t length)
{
    struct list_request *list_request = list_request_of(request);

    if (length > LISTING_MAX_BYTES - list_request->pages.bytes - list_request->page.length)
        return error_set(&request->error, -EFBIG, "the listing is over %zu MiB",
                         LISTING_MAX_BYTES >> 20);
    buffer_append(&list_request->page, bytes, length);
    request_progress_to(request, list_request->page.length, &list_request->longest_page);
    return VERDICT_GO_ON;
}

static int parse(struct list_request *list_request)
{
    struct request *request = &list_request->request;
    struct list_pages *pages = &list_request->pages;
    const struct reply *reply = &list_request->reply;
    struct listing_page page = {
        .content_type = reply->content_type[0] ? reply->content_type : NULL,
        .server = reply->server[0] ? reply->server : NULL,
        .multistatus = list_request->propfind,
        .body = list_request->page.bytes ? list_request->page.bytes : "",
        .length = list_request->page.length,
        .any_links = list_request->order.any_links,
    };
    int result = list_pages_add(pages, page, request->location ? request->location : request->url,
                                request->origin->config.address, &request->error);

    if (result == 0 && !pages->next && list_request->propfind && list_request->get_gave_index)
        listing_merge(&pages->listing, &list_request->listing);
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
    const struct listing *listing = &list_request->pages.listing;

    if (list_request->propfind || list_request->continued)
        return false;
    if (list_request->parsed < 0)
        return list_request->order.familiar ||
               (list_request->request.location && reply_is_html(&list_request->reply));
    if (strcmp(listing->format, "html") != 0)
        return false;
    if (list_request->order.familiar)
        return !list_request->order.familiar(list_request->owner, listing);
    return !listing->count || list_request->has_form || list_request->request.location ||
           list_request->request.origin->gave_index;
}

static bool is_unknown_json(const struct list_request *list_request)
{
    return list_request->parsed == -ENOTDIR && !list_request->propfind &&
           !list_request->continued && strcasestr(list_request->reply.content_type, "json");
}

static int worked(struct request *request)
{
    struct list_request *list_request = list_request_of(request);

    if (list_request->parsed == 0 && list_request->pages.next) {
        list_request->continued = true;
        list_request->longest_page = 0;
        request_progress(request);
        return VERDICT_AGAIN;
    }
    if (is_unknown_json(list_request) && !list_request->html_only) {
        list_request->html_only = true;
        return start_over(list_request, false);
    }
    if (may_be_login_page(list_request) &&
        request_suspect(request, (int64_t)list_request->parsed_length))
        return start_over(list_request, false);
    return weigh(list_request, list_request->parsed);
}

static int end(struct request *request)
{
    const struct list_request *list_request = list_request_of(request);

    if (bucket_page_is_listing(list_request->page.bytes, list_request->page.length)) {
        request->origin->config.bucket->hinted = true;
        return error_set(&request->error, -ENOTDIR, "a bucket that does not list by prefix");
    }
    if (list_request->page.length > LIST_MOST_PARSED_ON_LOOP ||
        list_request->pages.listing.count > MOST_JOINED_ON_LOOP)
        return VERDICT_WORK;
    work(request);
    return worked(request);
}

/* PROPFIND has been retried in vain after a GET. Some servers hang up on a method that they do not
 * know, or always fail it, and GET's listing is good all the same. */
static int settle_without_propfind(struct list_request *list_request, int result)
{
    struct request *request = &list_request->request;
    const struct method_outcome *get = &list_request->by_get;

    if (get->result < 0)
        return error_set(&request->error, get_may_stand(list_request) ? get->result : result,
                         "%s; to PROPFIND, %s", get->error.text, request->error.text);
    if (!get_may_stand(list_request))
        return error_set(&request->error, result, "to PROPFIND, %s", request->error.text);
    list_request->order.habits->webdav =
        text_starts_with(request->error.text, "HTTP ") ? WEBDAV_FAILING : WEBDAV_ABSENT;
    return 0;
}

static void report(struct request *request, int result)
{
    struct list_request *list_request = list_request_of(request);

    if (result < 0 && list_request->propfind && list_request->by_get.tried &&
        !list_request->by_propfind.tried)
        result = settle_without_propfind(list_request, result);
    else if (result == -EHOSTUNREACH && list_request->by_propfind.result == -EACCES)
        error_format(&request->error, "%s; to PROPFIND, %s", request->error.text,
                     list_request->by_propfind.error.text);
    list_request->done(list_request->owner, result, &list_request->listing, &request->error);
}

static void destroy(struct request *request)
{
    struct list_request *list_request = list_request_of(request);

    buffer_clear(&list_request->page);
    list_pages_clear(&list_request->pages);
    listing_clear(&list_request->listing);
    free(list_request);
}

struct request *list_start(struct origin *origin, const struct list_order *order,
                           list_done_fn *done, void *owner)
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

    list_request->order = *order;
    list_request->order.url = list_request->order.validator = NULL;
    snprintf(list_request->validator, sizeof(list_request->validator), "%s", order->validator);
    list_request->done = done;
    list_request->owner = owner;
    list_request->propfind = order->habits->webdav == WEBDAV_ALONE;
    list_request->html_only = order->habits->html_only;
    request_start(&list_request->request, origin, &kind, order->url);
    return &list_request->request;
}
