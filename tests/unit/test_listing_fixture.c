#include "tests/unit/test_listing_fixture.h"

#include "base/memory.h"

#include <check.h>
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

struct listing_page typed_page(const char *type, const char *body)
{
    return (struct listing_page){
        .url = FOLDER_URL, .content_type = type, .body = body, .length = strlen(body)};
}

struct listing_page html_page(const char *body)
{
    return typed_page("text/html", body);
}

struct listing_page json_page(const char *body)
{
    return typed_page("application/json", body);
}

struct listing_page dav_page(const char *body)
{
    struct listing_page page = typed_page("text/xml", body);

    page.multistatus = true;
    return page;
}

struct listing_page served_by(const char *server, struct listing_page page)
{
    page.server = server;
    return page;
}

void append(struct buffer *buffer, const char *text)
{
    buffer_append(buffer, text, strlen(text));
}

static bool is_sound(const struct listing *listing, size_t index)
{
    const struct listing_entry *entry = &listing->entries[index];
    const char *name = entry->name;

    if (!*name || strlen(name) > LISTING_MAX_NAME || strchr(name, '/') || strcmp(name, ".") == 0 ||
        strcmp(name, "..") == 0 || (index && strcmp(entry[-1].name, name) >= 0))
        return false;
    if (entry->size == LISTING_UNKNOWN_SIZE)
        return !listing->exact || entry->kind == ENTRY_FOLDER;
    return entry->size >= 0 && entry->kind == ENTRY_FILE;
}

int parse_checked(struct listing_page page, struct listing *listing)
{
    char *body = memory_zeroed(page.length ? page.length : 1, 1);
    struct error error = {""};

    page.body = memcpy(body, page.body, page.length);
    listing_init();

    int status = listing_parse(&page, listing, &error);

    free(body);
    if (status) {
        ck_assert(status == -ENOTDIR || status == -EBADMSG || status == -EFBIG ||
                  status == -EACCES);
        ck_assert(error.text[0] && !listing->entries && !listing->count);
    }
    for (size_t i = 0; i < listing->count; i++)
        if (!is_sound(listing, i))
            ck_abort_msg("entry %zu breaks the contract", i);
    return status;
}

void expect_listing(struct listing_page page, const char *expected)
{
    struct listing listing;
    char *line = NULL;
    size_t length = 0;
    int status = parse_checked(page, &listing);
    FILE *out = memory_require(open_memstream(&line, &length));

    ck_assert_msg(status == 0, "error %d instead of %s", status, expected);
    fprintf(out, "%s%s", listing.format, listing.exact ? " exact" : "");
    for (size_t i = 0; i < listing.count; i++) {
        const struct listing_entry *entry = &listing.entries[i];

        fprintf(out, "|%s%s", entry->name, entry->kind == ENTRY_FOLDER ? "/" : "");
        if (entry->size != LISTING_UNKNOWN_SIZE)
            fprintf(out, "=%" PRId64, entry->size);
        else if (entry->kind == ENTRY_FILE)
            fputs("=?", out);
        if (entry->mtime_step)
            fprintf(out, "@%" PRId64 "+%" PRIu32, entry->mtime, entry->mtime_step);
    }
    fclose(out);
    ck_assert_str_eq(line, expected);
    free(line);
    listing_clear(&listing);
}

void expect_failure(struct listing_page page, int code)
{
    struct listing listing;
    int status = parse_checked(page, &listing);

    ck_assert_msg(status == code, "%d instead of %d for %.*s", status, code,
                  page.length < 200 ? (int)page.length : 200, page.body);
}

char *log_of(struct listing_page page)
{
    enum { ROOM = 16384 };
    char *text = memory_zeroed(ROOM, 1);
    FILE *file = memory_require(tmpfile());
    int saved = dup(STDERR_FILENO);
    struct listing listing;

    dup2(fileno(file), STDERR_FILENO);
    parse_checked(page, &listing);
    dup2(saved, STDERR_FILENO);
    close(saved);
    ck_assert_int_ge(pread(fileno(file), text, ROOM - 1, 0), 0);
    fclose(file);
    listing_clear(&listing);
    return text;
}
