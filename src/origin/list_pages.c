#include "origin/list_pages.h"

#include "base/random.h"
#include "base/text.h"
#include "origin/listing/link_header.h"
#include "origin/listing/link_url.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>

void list_pages_read_headers(struct list_pages *pages, CURL *transfer)
{
    struct curl_header *header = NULL;

    free(pages->announced);
    pages->announced = NULL;
    for (size_t i = 0; !pages->announced && curl_easy_header(transfer, "Link", i, CURLH_HEADER, -1,
                                                             &header) == CURLHE_OK;
         i++)
        pages->announced = link_header_next(header->value);
}

/* The folder that a reply from `url` lists, or NULL if redirects have left it. One to the folder's
 * own index page has not. */
static char *folder_of(const char *url)
{
    char *path = text_format("%.*s", (int)strcspn(url, "?#"), url);
    char *name = strrchr(path, '/') + 1;

    if (*name && !text_starts_with(name, "index.")) {
        free(path);
        return NULL;
    }
    *name = '\0';
    return path;
}

int list_pages_admit(struct map *seen, size_t count, const char *url, struct error *error)
{
    uint64_t hash = 0;

    for (; *url; url++)
        hash = random_mix(hash + (unsigned char)*url);
    if (map_get(seen, hash))
        return error_set(error, -EPROTO, "the listing's pages go round in a loop");
    map_put(seen, hash, seen);
    return count < LIST_MAX_PAGES
               ? 0
               : error_set(error, -EFBIG, "the listing has over %d pages", LIST_MAX_PAGES);
}

/* `link` is NULL on the last page. */
static int set_next(struct list_pages *pages, const char *url, const char *link,
                    const struct address *home, struct error *error)
{
    char *next = link ? link_url_resolve(url, link) : NULL;
    int result = 0;

    free(pages->next);
    pages->next = NULL;
    /* What follows an ordinary web page in another folder is a chapter, not more of a listing. */
    if (!link || (next && strcmp(pages->listing.format, "html") == 0 &&
                  !text_starts_with(next, pages->folder)))
        result = 0;
    else if (!next || !url_shares_credentials(pages->folder, next))
        result = error_set(error, -EPROTO, "the listing's next page is not on the same site");
    else if ((result = list_pages_admit(&pages->seen, pages->count, next, error)) == 0)
        pages->next = address_add_query(home, next);
    free(next);
    return result;
}

static int join(struct list_pages *pages, struct listing *page, struct error *error)
{
    struct listing *whole = &pages->listing;

    if (pages->count++ == 0)
        *whole = (struct listing){.format = page->format, .exact = true, .has_links = true};
    /* An empty page may have too little in it to tell its format by. */
    if (strcmp(whole->format, page->format) != 0 && (page->count || !page->exact))
        return error_set(error, -EPROTO, "it is not in the format of the first");
    whole->exact &= page->exact;
    whole->elsewhere += page->elsewhere;
    listing_merge(whole, page);
    if (whole->count > LISTING_MAX_ENTRIES)
        return error_set(error, -EFBIG, "the listing has over %d entries", LISTING_MAX_ENTRIES);
    return 0;
}

int list_pages_add(struct list_pages *pages, struct listing_page page, const char *url,
                   const struct address *home, struct error *error)
{
    struct listing listing;

    if (!pages->count) {
        free(pages->folder);
        pages->folder = folder_of(url);
    }
    if (!pages->folder ||
        (pages->count && strncmp(url, pages->next, strcspn(pages->next, "?")) != 0))
        return error_set(error, -ENOTDIR, "redirected to a page, not a folder");
    page.url = pages->folder;
    page.own_query = home->query;
    pages->bytes += page.length;
    int result = listing_parse(&page, &listing, error);

    if (result == 0)
        result = join(pages, &listing, error);
    if (result == 0 && pages->announced)
        result = set_next(pages, url, pages->announced, home, error);
    else if (result == 0)
        result = set_next(pages, pages->folder, listing.next, home, error);
    listing_clear(&listing);
    return result;
}

void list_pages_clear(struct list_pages *pages)
{
    listing_clear(&pages->listing);
    map_clear(&pages->seen);
    free(pages->folder);
    free(pages->next);
    free(pages->announced);
    *pages = (struct list_pages){0};
}
