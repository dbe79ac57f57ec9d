/* What the listing tests share: pages for one folder, and a listing as one comparable line. */
#pragma once

#include "base/buffer.h"
#include "origin/listing/listing.h"

#define FOLDER_URL "http://user:secret@files.example/pub/my%20files/?token=secret"

#define NGINX_START "<html><h1>Index of /pub/</h1><hr><pre><a href=\"../\">../</a>\r\n"
#define NGINX_END "</pre></html>"
#define CADDY_START "<html><table><tr><th><a href=\"?sort=namedirfirst\">Name</a></th></tr>"
#define CADDY_END "</table><a href=\"https://caddyserver.com\">Caddy</a></html>"
#define DAV_START "<?xml version=\"1.0\"?>\n<D:multistatus xmlns:D=\"DAV:\">"
#define DAV_END "</D:multistatus>"
#define DAV_PROPSTAT(properties, status)                                                           \
    "<D:propstat><D:prop>" properties "</D:prop><D:status>HTTP/1.1 " status "</D:status>"          \
    "</D:propstat>"
#define DAV_RESPONSE(href, rest) "<D:response><D:href>" href "</D:href>" rest "</D:response>"
#define DAV_FILE(href, size)                                                                       \
    DAV_RESPONSE(href, DAV_PROPSTAT("<D:resourcetype/><D:getcontentlength>" size                   \
                                    "</D:getcontentlength>",                                       \
                                    "200 OK"))
#define DAV_FOLDER(href)                                                                           \
    DAV_RESPONSE(href, DAV_PROPSTAT("<D:resourcetype><D:collection/></D:resourcetype>", "200 OK"))

/* Replies for FOLDER_URL. They borrow `body`. */
struct listing_page typed_page(const char *type, const char *body);
struct listing_page html_page(const char *body);
struct listing_page json_page(const char *body);
struct listing_page dav_page(const char *body);
struct listing_page served_by(const char *server, struct listing_page page);

void append(struct buffer *buffer, const char *text);

/* Parses a copy that has no byte to spare, and checks every promise that listing.h makes. */
int parse_checked(struct listing_page page, struct listing *listing);

/* Asserts on a line such as "nginx exact|dir/|file=12@1700000000+60|rounded=?|unknown". */
void expect_listing(struct listing_page page, const char *expected);
void expect_failure(struct listing_page page, int code);

/* What parsing the page writes to standard error. The caller frees it. */
char *log_of(struct listing_page page);
