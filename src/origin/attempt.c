#include "origin/attempt.h"

#include "base/clock.h"
#include "base/log.h"
#include "base/memory.h"
#include "base/text.h"
#include "origin/connecting.h"
#include "origin/metering.h"
#include "origin/redirect.h"
#include "origin/state.h"

#include <errno.h>
#include <stdarg.h>
#include <string.h>
#include <time.h>

enum {
    MAX_HEADER_BYTES = 256 * 1024,
    /* An unwanted body up to this size is read, which is cheaper than a new connection. */
    MAX_IGNORED_BYTES = 32 * 1024,
    RECEIVE_BUFFER_BYTES = 256 * 1024,
};

void call_add_header(struct call *call, const char *format, ...)
{
    char line[VERSION_MAX_ETAG + 128];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(line, sizeof(line), format, arguments);
    va_end(arguments);
    call->headers = memory_require(curl_slist_append(call->headers, line));
}

void call_add_date(struct call *call, const char *name, int64_t seconds)
{
    static const char days[] = "SunMonTueWedThuFriSat";
    static const char months[] = "JanFebMarAprMayJunJulAugSepOctNovDec";
    struct tm time;

    if (gmtime_r(&(time_t){(time_t)seconds}, &time))
        call_add_header(call, "%s: %.3s, %02d %.3s %d %02d:%02d:%02d GMT", name,
                        days + 3 * time.tm_wday, time.tm_mday, months + 3 * time.tm_mon,
                        1900 + time.tm_year, time.tm_hour, time.tm_min, time.tm_sec);
}

void call_add_condition(struct call *call, const struct version *known)
{
    if (known->etag[0] && known->kind == VERSION_OF_SERVER)
        call_add_header(call, "If-None-Match: %s", known->etag);
    else
        call_add_date(call, "If-Modified-Since", known->modified);
}

static int judge_head(struct attempt *attempt)
{
    struct request *request = attempt->request;
    struct reply reply;
    curl_off_t retry_after = 0;

    reply_read(&reply, attempt->transfer, request->url);
    cookies_bound(attempt->transfer);
    long status = reply.status;
    request->origin->behind_varnish |= reply.from_varnish;
    request->origin->needs_ca_path |= request->doubts_bundle;
    log_debug("%s %s: %ld", attempt->call.method ? attempt->call.method : "GET", request->url,
              status);
    if (attempt->home && access_learn(request->origin->config.access, attempt->transfer, status) &&
        !request->reauthorised) {
        request->reauthorised = true;
        return VERDICT_AGAIN;
    }
    if (attempt->own_site && bucket_learn(request->origin->config.bucket, attempt, status))
        return VERDICT_AGAIN;
    if ((status >= 301 && status <= 303) || status == 307 || status == 308)
        return redirect_follow(request, attempt->transfer);
    int verdict = redirect_judge(request, &reply);

    if (verdict != VERDICT_GO_ON)
        return verdict;
    request->tagged = reply.version.etag[0];
    bool passing = status == 408 || status == 429 || (status >= 500 && status != 501);
    request->refused = status == 429 || status == 503;
    if (passing)
        request->origin->config.observer.answered(request->origin->config.observer.context);
    if (passing && !attempt->call.optional) {
        curl_easy_getinfo(attempt->transfer, CURLINFO_RETRY_AFTER, &retry_after);
        attempt->retry_after = retry_after > 0 ? (double)retry_after : 0;
        return error_set(&request->error, VERDICT_RETRY, "HTTP %ld: %s", status,
                         status == 429 ? "too many requests" : "server error");
    }
    return metering_note_head(attempt, &reply, request->kind->head(request, &reply));
}

static long status_of(const struct attempt *attempt)
{
    long status = 0;

    curl_easy_getinfo(attempt->transfer, CURLINFO_RESPONSE_CODE, &status);
    return status;
}

/* Waiting for the body skips the interim replies: 100, authentication rounds, a proxy's. */
static void enter_body(struct attempt *attempt)
{
    if (attempt == attempt->request->rival && !attempt->beaten)
        roaming_judge_rival(attempt->request, status_of(attempt));
    if (!attempt->in_body && !attempt->beaten) {
        attempt->in_body = true;
        attempt->excused =
            attempt->own_site &&
            bucket_sends_excuse(attempt->request->origin->config.bucket, status_of(attempt));
        attempt->verdict = attempt->excused ? VERDICT_GO_ON : judge_head(attempt);
    }
}

static void note_heard(struct attempt *attempt)
{
    struct request *request = attempt->request;

    attempt->heard_at = clock_seconds();
    if (attempt == request->attempt && request->rival)
        request->rival->beaten = true;
}

static size_t on_header(char *bytes, size_t size, size_t count, void *context)
{
    struct attempt *attempt = context;

    (void)bytes;
    note_heard(attempt);
    attempt->header_bytes += size * count;
    if (attempt->header_bytes <= MAX_HEADER_BYTES)
        return size * count;
    attempt->verdict =
        error_set(&attempt->request->error, -EPROTO, "headers of over %d bytes", MAX_HEADER_BYTES);
    return CURL_WRITEFUNC_ERROR;
}

static size_t on_body(char *bytes, size_t size, size_t count, void *context)
{
    struct attempt *attempt = context;
    struct request *request = attempt->request;
    size_t length = size * count;

    note_heard(attempt);
    if (!request->cancelled)
        enter_body(attempt);
    if (attempt->beaten)
        return CURL_WRITEFUNC_ERROR;
    if (attempt->excused && attempt->excuse.length + length <= BUCKET_MAX_EXCUSE)
        buffer_append(&attempt->excuse, bytes, length);
    if (request->cancelled || attempt->excused || attempt->verdict != VERDICT_GO_ON) {
        attempt->ignored_bytes += length;
        return attempt->ignored_bytes > MAX_IGNORED_BYTES ? CURL_WRITEFUNC_ERROR : length;
    }
    if (request->paused || !throttle_is_open(&request->origin->throttle, attempt->heard_at)) {
        attempt->held = true;
        return CURL_WRITEFUNC_PAUSE;
    }
    if (!metering_note_body(attempt, length)) {
        attempt->verdict = error_set(&request->error, -EHOSTUNREACH, "data_limit is reached");
        return CURL_WRITEFUNC_ERROR;
    }
    throttle_spend(&request->origin->throttle, length);
    attempt->verdict = request->kind->body(request, bytes, length);
    return length;
}

/* Says where the attempt goes, and who asks. */
static void set_target(struct attempt *attempt, const char *location)
{
    const struct request *request = attempt->request;
    const struct origin_config *config = &request->origin->config;
    const struct address *home = config->address;
    char *url = location               ? text_copy(location)
                : attempt->call.target ? text_copy(attempt->call.target)
                : home->query          ? text_format("%s?%s", request->url, home->query)
                                       : text_copy(request->url);

    attempt->own_site = !location || url_shares_credentials(home->url, location);
    attempt->home = attempt->own_site && !config->is_mirror;
    curl_easy_setopt(attempt->transfer, CURLOPT_URL, url);
    access_apply(config->access, attempt->transfer, &attempt->call.headers,
                 attempt->home ? NULL : url);
    if (attempt->home && config->bucket->declared)
        bucket_aim(config->bucket, attempt, url);
    /* Only TLS can turn out to be HTTP/2; waiting to see shares its one connection. */
    curl_easy_setopt(attempt->transfer, CURLOPT_PIPEWAIT,
                     (long)(text_starts_with(url, "https:") && !request->origin->avoids_http2));
    free(url);
}

static void set_call(CURL *transfer, struct call *call)
{
    if (call->method && strcmp(call->method, "HEAD") == 0)
        curl_easy_setopt(transfer, CURLOPT_NOBODY, 1L);
    else if (call->method)
        curl_easy_setopt(transfer, CURLOPT_CUSTOMREQUEST, call->method);
    if (call->body)
        curl_easy_setopt(transfer, CURLOPT_POSTFIELDS, call->body);
    if (call->decode)
        curl_easy_setopt(transfer, CURLOPT_ACCEPT_ENCODING, call->decode);
    else
        call_add_header(call, "Accept-Encoding: identity");
    curl_easy_setopt(transfer, CURLOPT_HTTPHEADER, call->headers);
}

/* A proxy's copy must not be older than ours would be allowed to get, and a file must not be
 * recoded. Varnish set-ups made from docs/access.md look for exactly "max-age=0". */
static void instruct_proxies(const struct request *request, struct call *call)
{
    double age = request->fresh ? 0 : floor(fmin(request->origin->config.max_age, INT32_MAX));
    bool any_coding = call->decode && !*call->decode;
    bool bare = any_coding || (age == 0 && request->origin->behind_varnish);

    call_add_header(call, "Cache-Control: max-age=%.0f%s", age, bare ? "" : ", no-transform");
}

struct attempt *attempt_create(struct request *request, bool as_rival)
{
    struct attempt *attempt = memory_new(struct attempt);
    CURL *transfer = memory_require(curl_easy_init());

    request->refused = false;
    attempt->request = request;
    attempt->transfer = transfer;
    attempt->sent_at = clock_seconds();
    /* A signed redirect may have expired while a body was coming, so a rival starts over then. */
    char *kept = request->location;

    attempt->starts_over = as_rival && request->attempt->in_body;
    if (attempt->starts_over)
        request->location = NULL;
    metering_book(attempt);
    request->kind->prepare(request, &attempt->call);
    if (!request->location && request->aim)
        request->location = text_copy(request->aim);
    set_target(attempt, request->location);
    connecting_set_up(attempt, as_rival);
    if (attempt->starts_over) {
        attempt->own_location = request->location;
        request->location = kept;
    }
    cookies_apply(request->origin->cookies, transfer);
    instruct_proxies(request, &attempt->call);
    set_call(transfer, &attempt->call);
    curl_easy_setopt(transfer, CURLOPT_PRIVATE, attempt);
    curl_easy_setopt(transfer, CURLOPT_PROTOCOLS_STR, "http,https");
    curl_easy_setopt(transfer, CURLOPT_USERAGENT, PACKAGE_NAME "/" PACKAGE_VERSION);
    curl_easy_setopt(transfer, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(transfer, CURLOPT_BUFFERSIZE, (long)RECEIVE_BUFFER_BYTES);
    curl_easy_setopt(transfer, CURLOPT_HEADERFUNCTION, on_header);
    curl_easy_setopt(transfer, CURLOPT_HEADERDATA, attempt);
    curl_easy_setopt(transfer, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(transfer, CURLOPT_WRITEDATA, attempt);
    curl_easy_setopt(transfer, CURLOPT_ERRORBUFFER, attempt->detail);
    return attempt;
}

void attempt_destroy(struct attempt *attempt)
{
    curl_easy_cleanup(attempt->transfer);
    curl_slist_free_all(attempt->call.headers);
    buffer_clear(&attempt->excuse);
    free(attempt->own_location);
    free(attempt);
}

struct attempt *attempt_of(CURL *transfer)
{
    char *attempt = NULL;

    curl_easy_getinfo(transfer, CURLINFO_PRIVATE, &attempt);
    return (struct attempt *)(void *)attempt;
}

bool attempt_resume(struct attempt *attempt)
{
    attempt->held = false;
    attempt->heard_at = clock_seconds();
    return curl_easy_pause(attempt->transfer, CURLPAUSE_CONT) != CURLE_OK;
}

/* libcurl 7.88 leaks what it holds back of a stream whose connection other streams still use. It
 * frees that once it has been offered and refused. */
void attempt_abandon(struct attempt *attempt)
{
    attempt->beaten = true;
    if (attempt->held && attempt_was_multiplexed(attempt))
        attempt_resume(attempt);
    metering_release(attempt);
}

/* What libcurl has to say, unless that quotes a URL, which may hold a password or a signature. */
static const char *safe_detail(const struct attempt *attempt, CURLcode code)
{
    const char *detail = attempt->detail;

    if (text_starts_with(detail, "Unsupported proxy"))
        return "the proxy's URL is malformed, or has an unknown scheme";
    return !*detail || strchr(detail, '@') || strstr(detail, "://") ? curl_easy_strerror(code)
                                                                    : detail;
}

static int judge_failure(const struct attempt *attempt, CURLcode code)
{
    struct error *error = &attempt->request->error;
    const char *detail = safe_detail(attempt, code);
    int unconnected = attempt->request->expects_server ? -EHOSTUNREACH : VERDICT_RETRY;
    long system_error = 0, tunnel = 0;

    /* Asking again cannot help, and may lock the account. */
    curl_easy_getinfo(attempt->transfer, CURLINFO_HTTP_CONNECTCODE, &tunnel);
    if (tunnel == 407)
        return reply_refusal(&(struct reply){.status = tunnel}, error);
    if (connecting_widens_trust(attempt->request, code))
        return VERDICT_AGAIN;
    switch (code) {
    case CURLE_PEER_FAILED_VERIFICATION:
    case CURLE_SSL_CACERT_BADFILE:
    case CURLE_SSL_CERTPROBLEM:
        return error_set(error, -EKEYREJECTED, "bad TLS certificate: %s", detail);
    /* A password with a stray slash in it is taken for the proxy's name. */
    case CURLE_URL_MALFORMAT:
    case CURLE_COULDNT_RESOLVE_PROXY:
        return error_set(error, unconnected, "%s", curl_easy_strerror(code));
        /* On an old connection this may be a body that the server sent after a HEAD's headers. */
    case CURLE_UNSUPPORTED_PROTOCOL:
        return error_set(error, attempt->reused ? VERDICT_RETRY : -EPROTO, "%s", detail);
    case CURLE_BAD_CONTENT_ENCODING:
        return error_set(error, -EPROTO, "%s", detail);
    case CURLE_COULDNT_CONNECT:
        curl_easy_getinfo(attempt->transfer, CURLINFO_OS_ERRNO, &system_error);
        return error_set(error, unconnected, "cannot connect: %s",
                         system_error ? strerror((int)system_error) : detail);
    case CURLE_COULDNT_RESOLVE_HOST:
    case CURLE_SSL_CONNECT_ERROR:
        return error_set(error, unconnected, "%s", detail);
    default:
        return error_set(error, VERDICT_RETRY, "%s", detail);
    }
}

int attempt_conclude(struct attempt *attempt, CURLcode code)
{
    struct request *request = attempt->request;

    if (code == CURLE_OK) {
        note_heard(attempt);
        enter_body(attempt);
    }
    if (request->cancelled || attempt == request->rival)
        return -ECANCELED;
    /* Half an excuse may hide that a refusal is about the key, and not about the object. */
    if (attempt->excused && (code == CURLE_OK || attempt->ignored_bytes > MAX_IGNORED_BYTES))
        attempt->verdict = bucket_explain(request->origin->config.bucket, attempt,
                                          status_of(attempt), judge_head(attempt));
    if (attempt->verdict != VERDICT_GO_ON)
        return attempt->verdict;
    if (code != CURLE_OK)
        return judge_failure(attempt, code);
    int verdict = request->kind->end(request);
    return verdict == VERDICT_GO_ON ? VERDICT_DONE : verdict;
}

bool attempt_was_multiplexed(const struct attempt *attempt)
{
    long version = 0;

    curl_easy_getinfo(attempt->transfer, CURLINFO_HTTP_VERSION, &version);
    return version >= CURL_HTTP_VERSION_2_0;
}
