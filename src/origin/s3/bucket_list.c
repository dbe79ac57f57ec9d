#include "origin/s3/bucket_list.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "origin/list_pages.h"
#include "origin/listing/key_folder.h"
#include "origin/state.h"

#include <errno.h>
#include <string.h>

/* Where a root may be: at the mounted URL, after the path's first name, or at the host. */
enum guess { GUESS_MOUNTED, GUESS_PATH_STYLE, GUESS_VIRTUAL_HOSTED, GUESSES };

struct bucket_list {
    struct request request;
    list_done_fn *folder_done; /* NULL for a flat page */
    bucket_page_fn *page_done;
    void *owner;
    bool may_be_empty;
    int otherwise;
    struct error otherwise_error;

    enum guess guess; /* the next, while `otherwise` is set */
    char *root, *prefix;
    char *target; /* the URL of the page that is asked for */

    struct buffer body;
    uint64_t longest_body;
    int parsed;
    struct bucket_page page;
    size_t pages;
    struct map seen;
    struct key_folder folder;
};

static struct bucket_list *list_of(struct request *request)
{
    return container_of(request, struct bucket_list, request);
}

static void aim(struct bucket_list *list, const struct bucket_page *after)
{
    char *prefix = url_child("", list->prefix, false);
    char *next = after ? url_child("=", after->next.bytes, false) : NULL;
    char *url = text_format("%s?%sencoding-type=url&list-type=2&prefix=%s%s%s%s", list->root,
                            list->folder_done ? "delimiter=%2F&" : "", prefix, after ? "&" : "",
                            after ? after->next_name : "", after ? next : "");

    free(list->target);
    list->target = address_add_query(list->request.origin->config.address, url);
    list->longest_body = 0;
    free(url);
    free(next);
    free(prefix);
}

/* `length` is how much of the folder's URL is the root. */
static void set_root(struct bucket_list *list, size_t length)
{
    free(list->root);
    free(list->prefix);
    list->root = text_format("%.*s", (int)length, list->request.url);
    list->prefix = url_decode(list->request.url + length);
}

static int guess_root(struct bucket_list *list)
{
    char *mounted = url_as_folder(list->request.origin->config.address->url);
    size_t host = (size_t)(strchr(strstr(mounted, "://") + 3, '/') + 1 - mounted);
    size_t lengths[] = {strlen(mounted), host + strcspn(mounted + host, "/") + 1, host};

    free(mounted);
    while (list->guess > GUESS_MOUNTED && list->guess < GUESSES &&
           lengths[list->guess] >= lengths[GUESS_MOUNTED])
        list->guess++;
    if (list->guess == GUESSES)
        return error_set(&list->request.error, list->otherwise, "%s", list->otherwise_error.text);
    set_root(list, lengths[list->guess++]);
    aim(list, NULL);
    return VERDICT_AGAIN;
}

static void prepare(struct request *request, struct call *call)
{
    call->target = list_of(request)->target;
    call->decode = "";
}

static int head(struct request *request, const struct reply *reply)
{
    struct bucket_list *list = list_of(request);

    buffer_clear(&list->body);
    if (reply->status == 200)
        return VERDICT_GO_ON;
    if (list->otherwise)
        return guess_root(list);
    int refusal = reply_refusal(reply, &request->error);

    /* Only a listing with no keys says that a folder is not there. */
    return refusal == -ENOENT ? -ENOTDIR : refusal;
}

static int body(struct request *request, const char *bytes, size_t length)
{
    struct bucket_list *list = list_of(request);

    if (length > BUCKET_PAGE_MAX_BYTES - list->body.length)
        return error_set(&request->error, -EFBIG, "a page of the listing is over %zu MiB",
                         BUCKET_PAGE_MAX_BYTES >> 20);
    buffer_append(&list->body, bytes, length);
    request_progress_to(request, list->body.length, &list->longest_body);
    return VERDICT_GO_ON;
}

static void work(struct request *request)
{
    struct bucket_list *list = list_of(request);

    bucket_page_clear(&list->page);
    list->parsed =
        bucket_page_parse(list->body.bytes, list->body.length, &list->page, &request->error);
    for (size_t i = 0; list->parsed == 0 && i < list->page.count; i++)
        if (!text_starts_with(list->page.keys[i].key.bytes, list->prefix))
            list->parsed =
                error_set(&request->error, -EPROTO, "the listing has keys of another prefix");
}

static int take_page(struct bucket_list *list)
{
    struct error *error = &list->request.error;

    for (size_t i = 0; i < list->page.count; i++)
        key_folder_add(&list->folder, &list->page.keys[i], strlen(list->prefix));
    if (list->folder.keys > LISTING_MAX_ENTRIES)
        return error_set(error, -EFBIG, "the listing has over %d entries", LISTING_MAX_ENTRIES);
    if (!list->page.next_name)
        return list->folder.keys || !*list->prefix || list->may_be_empty
                   ? VERDICT_DONE
                   : error_set(error, -ENOENT, "the bucket has no key with this prefix");
    aim(list, &list->page);
    int result = list_pages_admit(&list->seen, ++list->pages, list->target, error);

    return result < 0 ? result : VERDICT_AGAIN;
}

static int worked(struct request *request)
{
    struct bucket_list *list = list_of(request);

    if (list->parsed < 0 && list->otherwise)
        return guess_root(list);
    /* S3 may run into an error after it has sent its status. */
    if (list->parsed < 0)
        return list->parsed == -EREMOTE ? -EHOSTUNREACH : list->parsed;
    if (list->otherwise)
        bucket_set_root(request->origin->config.bucket, list->root);
    list->otherwise = 0;
    request_progress(request);
    return list->folder_done ? take_page(list) : VERDICT_DONE;
}

static int end(struct request *request)
{
    if (list_of(request)->body.length > LIST_MOST_PARSED_ON_LOOP)
        return VERDICT_WORK;
    work(request);
    return worked(request);
}

static void report(struct request *request, int result)
{
    struct bucket_list *list = list_of(request);
    struct listing listing = {0};

    if (!list->folder_done) {
        list->page_done(list->owner, result, &list->page, strlen(list->prefix));
        return;
    }
    if (result == 0)
        key_folder_finish(&list->folder, list->prefix, &listing);
    list->folder_done(list->owner, result, &listing, &request->error);
    listing_clear(&listing);
}

static void destroy(struct request *request)
{
    struct bucket_list *list = list_of(request);

    listing_clear(&list->folder.listing);
    bucket_page_clear(&list->page);
    buffer_clear(&list->body);
    map_clear(&list->seen);
    free(list->root);
    free(list->prefix);
    free(list->target);
    free(list);
}

static struct request *start(struct bucket_list *list, struct origin *origin, const char *url,
                             const struct bucket_page *after)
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
    const char *root = origin->config.bucket->root;

    request_start(&list->request, origin, &kind, url);
    if (root) {
        list->otherwise = 0;
        set_root(list, strlen(root));
        aim(list, after);
    } else {
        guess_root(list);
    }
    return &list->request;
}

struct request *bucket_list_folder(struct origin *origin, const struct bucket_list_order *order,
                                   list_done_fn *done, void *owner)
{
    struct bucket_list *list = memory_new(struct bucket_list);

    *list = (struct bucket_list){.folder_done = done,
                                 .owner = owner,
                                 .may_be_empty = order->may_be_empty,
                                 .otherwise = order->otherwise};
    if (order->otherwise)
        list->otherwise_error = *order->otherwise_error;
    return start(list, origin, order->url, NULL);
}

struct request *bucket_list_flat(struct origin *origin, const char *url,
                                 const struct bucket_page *after, bucket_page_fn *done, void *owner)
{
    struct bucket_list *list = memory_new(struct bucket_list);

    *list = (struct bucket_list){.page_done = done, .owner = owner};
    return start(list, origin, url, after);
}
