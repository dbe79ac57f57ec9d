#include "origin/cookies.h"

#include "base/memory.h"

CURLSH *cookies_open(void)
{
    CURLSH *jar = memory_require(curl_share_init());

    curl_share_setopt(jar, CURLSHOPT_SHARE, CURL_LOCK_DATA_COOKIE);
    return jar;
}

void cookies_close(CURLSH *jar)
{
    curl_share_cleanup(jar);
}

void cookies_apply(CURLSH *jar, CURL *transfer)
{
    curl_easy_setopt(transfer, CURLOPT_SHARE, jar);
    /* This turns cookies on, and names no file. */
    curl_easy_setopt(transfer, CURLOPT_COOKIEFILE, "");
}

void cookies_bound(CURL *transfer)
{
    struct curl_header *header = NULL;
    struct curl_slist *cookies = NULL;
    unsigned count = 0;

    if (curl_easy_header(transfer, "Set-Cookie", 0, CURLH_HEADER, -1, &header) != CURLHE_OK)
        return;
    curl_easy_getinfo(transfer, CURLINFO_COOKIELIST, &cookies);
    for (const struct curl_slist *cookie = cookies; cookie; cookie = cookie->next)
        count++;
    curl_slist_free_all(cookies);
    if (count > COOKIES_MAX)
        curl_easy_setopt(transfer, CURLOPT_COOKIELIST, "ALL");
}
