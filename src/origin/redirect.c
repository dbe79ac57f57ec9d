#include "origin/redirect.h"

#include "base/memory.h"
#include "base/text.h"
#include "origin/notice.h"
#include "origin/state.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

int redirect_follow(struct request *request, CURL *transfer)
{
    struct curl_header *header = NULL;
    char *from = NULL, *to = NULL;

    if (curl_easy_header(transfer, "Location", 0, CURLH_HEADER, -1, &header) != CURLHE_OK)
        return error_set(&request->error, -EPROTO, "a redirect with no Location");
    curl_easy_getinfo(transfer, CURLINFO_EFFECTIVE_URL, &from);

    CURLU *url = memory_require(curl_url());
    int verdict = VERDICT_REDIRECT;
    if (curl_url_set(url, CURLUPART_URL, from, 0) ||
        curl_url_set(url, CURLUPART_URL, header->value, CURLU_URLENCODE | CURLU_ALLOW_SPACE) ||
        curl_url_get(url, CURLUPART_URL, &to, 0)) {
        verdict = error_set(&request->error, -EPROTO, "a redirect to a malformed URL");
    } else if (!text_starts_with(to, "https:") &&
               !(text_starts_with(to, "http:") && text_starts_with(from, "http:"))) {
        verdict = error_set(&request->error, -EPROTO, "refused a redirect from %.*s to %.*s",
                            (int)strcspn(from, ":"), from, (int)strcspn(to, ":"), to);
    } else {
        free(request->location);
        request->location = text_copy(to);
    }
    curl_free(to);
    curl_url_cleanup(url);
    return verdict;
}

/* The decoded last segment of the path, with no slash. The caller frees it. */
static char *last_name(const char *url)
{
    size_t end = strcspn(url, "?#") - url_is_folder(url);
    const char *slash = memrchr(url, '/', end);
    char *segment = text_format("%.*s", (int)(url + end - slash - 1), slash + 1);
    char *name = url_decode(segment);

    free(segment);
    return name;
}

static bool keeps_name(const struct request *request)
{
    char *asked = last_name(request->url), *found = last_name(request->location);
    bool own_index = url_is_folder(request->url) && text_starts_with(found, "index.");
    bool kept = own_index || strcmp(asked, found) == 0;

    free(found);
    free(asked);
    return kept;
}

bool redirect_gains_slash(const struct request *request)
{
    return request->location && url_is_folder(request->location) && !url_is_folder(request->url) &&
           keeps_name(request);
}

bool redirect_has_strayed(const struct request *request)
{
    return redirect_target(request) && !keeps_name(request);
}

/* Stores name files by a hash and mirrors keep folders elsewhere, so another name proves nothing
 * alone. What may be a folder, or a real page, is left to the check for a login page. */
static bool looks_like_login(const struct request *request, const struct reply *reply)
{
    bool to_folder = url_is_folder(request->location) && !strchr(request->location, '?');

    if (to_folder && !strchr(strrchr(request->url, '/'), '.'))
        return false;
    bool expects_validator = request->origin->gave_validator && !url_is_folder(request->url);

    return notice_stands_in(request, reply, expects_validator ? INT64_MAX : 0, false);
}

int redirect_judge(struct request *request, const struct reply *reply)
{
    if (request->recalled &&
        (reply->status >= 400 || (reply_is_html(reply) && !url_may_be_html(request->url)))) {
        struct file_memo *memo = file_memo_of(&request->origin->memos, request->url);

        memo->single_use |= memo->target && !memo->target_served;
        file_memo_set_target(memo, NULL);
        return VERDICT_AGAIN;
    }
    if (!redirect_has_strayed(request))
        return VERDICT_GO_ON;
    if (reply->status == 404 || reply->status == 410)
        return error_set(&request->error, -EHOSTUNREACH,
                         "redirected to a page that is not there (HTTP %ld)", reply->status);
    if (reply->status == 401 || reply->status == 403)
        return error_set(&request->error, -EHOSTUNREACH,
                         "redirected to a page that answers HTTP %ld; a login may be needed",
                         reply->status);
    if (reply->status < 300 && looks_like_login(request, reply))
        return error_set(&request->error, -EHOSTUNREACH,
                         "redirected to what looks like a login page; a login is needed");
    return VERDICT_GO_ON;
}

bool redirect_recall(struct request *request)
{
    const char *target = file_memo_of(&request->origin->memos, request->url)->target;

    if (!target)
        return false;
    free(request->location);
    request->location = text_copy(target);
    request->recalled = true;
    return true;
}

bool redirect_may_lead_elsewhere(struct request *request)
{
    enum { MOST_DRAWS = 3 };

    return request->redirects && !request->recalled && request->draws++ < MOST_DRAWS;
}
