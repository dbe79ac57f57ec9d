/* Cookies: kept in memory for as long as the mount lasts, and sent only to the site that set them.
 * They are secrets, and never reach a log or the disk. Private to src/origin. */
#pragma once

#include <curl/curl.h>

/* libcurl limits each to 4 KiB. */
enum { COOKIES_MAX = 1000 };

CURLSH *cookies_open(void);

/* Once every transfer has been destroyed. */
void cookies_close(CURLSH *jar);
void cookies_apply(CURLSH *jar, CURL *transfer);

/* After a reply's headers: empties a jar that has grown too full. */
void cookies_bound(CURL *transfer);
