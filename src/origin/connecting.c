#include "origin/connecting.h"

#include "origin/metering.h"
#include "origin/state.h"

#include <netinet/in.h>
#include <netinet/tcp.h>

enum {
    KEEPALIVE_SECONDS = 30,
    NAME_SECONDS = 60, /* for which a DNS answer is kept */
};

static curl_socket_t on_open_socket(void *context, curlsocktype purpose, struct curl_sockaddr *peer)
{
    struct attempt *attempt = context;
    struct origin *origin = attempt->request->origin;
    const struct http_connection *connection = http_connection_open(&origin->connections, peer);
    unsigned dead_peer_ms = (unsigned)(origin->config.timeout * 1000 / 2);

    (void)purpose;
    if (!connection)
        return CURL_SOCKET_BAD;
    setsockopt(connection->socket, IPPROTO_TCP, TCP_USER_TIMEOUT, &dead_peer_ms,
               sizeof(dead_peer_ms));
    attempt->connection = connection->id;
    attempt->asked = false;
    return connection->socket;
}

/* NOLINTNEXTLINE(readability-non-const-parameter): the signature is libcurl's. */
static int on_connected(void *context, char *peer, char *local, int peer_port, int local_port)
{
    struct attempt *attempt = context;
    struct http_connection *connection =
        http_connection_by_ends(&attempt->request->origin->connections, local_port, peer);
    long made = 0;

    (void)local;
    (void)peer_port;
    curl_easy_getinfo(attempt->transfer, CURLINFO_NUM_CONNECTS, &made);
    if (connection) {
        connection->adopted = true;
        attempt->connection = connection->id;
        metering_note_connection(attempt, connection);
    }
    attempt->asked = true;
    attempt->reused = made == 0;
    return CURL_PREREQFUNC_OK;
}

/* libcurl keeps the parsed bundle of authorities only if it has no folder of them as well. The
 * folder mostly holds the same ones, so it is used only once the bundle has failed. */
static void set_authorities(CURL *transfer, const struct request *request)
{
    const char *bundle = NULL;

    curl_easy_getinfo(transfer, CURLINFO_CAINFO, &bundle);
    if (bundle && !request->doubts_bundle && !request->origin->needs_ca_path)
        curl_easy_setopt(transfer, CURLOPT_CAPATH, NULL);
}

void connecting_set_up(struct attempt *attempt, bool as_rival)
{
    struct origin *origin = attempt->request->origin;
    CURL *transfer = attempt->transfer;
    double name_age = as_rival ? 0 : fmin(attempt->sent_at - origin->resolved_after, NAME_SECONDS);

    set_authorities(transfer, attempt->request);
    curl_easy_setopt(transfer, CURLOPT_FRESH_CONNECT, (long)as_rival);
    curl_easy_setopt(transfer, CURLOPT_DNS_CACHE_TIMEOUT, (long)name_age);
    if (origin->avoids_http2)
        curl_easy_setopt(transfer, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    /* Otherwise ending a transfer waits for its name lookup, and so does the whole loop. */
    curl_easy_setopt(transfer, CURLOPT_QUICK_EXIT, 1L);
    curl_easy_setopt(transfer, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(transfer, CURLOPT_TCP_KEEPIDLE, (long)KEEPALIVE_SECONDS);
    curl_easy_setopt(transfer, CURLOPT_OPENSOCKETFUNCTION, on_open_socket);
    curl_easy_setopt(transfer, CURLOPT_OPENSOCKETDATA, attempt);
    curl_easy_setopt(transfer, CURLOPT_CLOSESOCKETFUNCTION, http_connection_close);
    curl_easy_setopt(transfer, CURLOPT_CLOSESOCKETDATA, &origin->connections);
    curl_easy_setopt(transfer, CURLOPT_PREREQFUNCTION, on_connected);
    curl_easy_setopt(transfer, CURLOPT_PREREQDATA, attempt);
}

bool connecting_widens_trust(struct request *request, CURLcode code)
{
    if ((code != CURLE_PEER_FAILED_VERIFICATION && code != CURLE_SSL_CACERT_BADFILE) ||
        request->doubts_bundle || access_names_authorities(request->origin->config.access))
        return false;
    request->doubts_bundle = true;
    return true;
}
