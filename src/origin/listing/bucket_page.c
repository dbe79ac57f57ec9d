#include "origin/listing/bucket_page.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "origin/listing/markup.h"
#include "origin/listing/scan.h"

#include <errno.h>
#include <string.h>

enum { FIELD_DEPTH = 2, LONGEST_PROLOGUE = 512 };

struct page_reader {
    struct collector *collector;
    struct bucket_page *page;
    struct buffer text, marker;
    struct bucket_key key;
    bool in_key, truncated, encoded;
};

static bool starts_element(const char *body, size_t length, const char *opening)
{
    return length && memmem(body, MIN(length, LONGEST_PROLOGUE), opening, strlen(opening));
}

bool bucket_page_is_listing(const char *body, size_t length)
{
    return starts_element(body, length, "<ListBucketResult");
}

static void on_open(void *context, const struct markup_tag *tag, size_t depth)
{
    struct page_reader *reader = context;

    reader->text.length = 0;
    if (depth == 1 && !markup_is(tag, "ListBucketResult") && !markup_is(tag, "Error"))
        collector_fail(reader->collector, -ENOTDIR, "the reply is not a bucket's listing");
    if (depth == FIELD_DEPTH)
        reader->in_key = markup_is(tag, "Contents") || markup_is(tag, "CommonPrefixes");
}

static void on_text(void *context, struct span text)
{
    struct page_reader *reader = context;

    if (text.length > BUCKET_PAGE_MAX_VALUE - reader->text.length)
        collector_fail(reader->collector, -EFBIG, "the listing has a value of over %d bytes",
                       BUCKET_PAGE_MAX_VALUE);
    else
        buffer_append(&reader->text, text.bytes, text.length);
}

static void assign(struct buffer *to, const struct buffer *from)
{
    to->length = 0;
    buffer_append(to, from->bytes, from->length);
}

static void take_key_field(struct bucket_key *key, const char *name, const struct buffer *text)
{
    if (strcmp(name, "Key") == 0 || strcmp(name, "Prefix") == 0)
        assign(&key->key, text);
    else if (strcmp(name, "Size") == 0)
        key->facts.size = scan_size(text->bytes);
    else if (strcmp(name, "LastModified") == 0)
        scan_timestamp(text->bytes, &key->facts);
}

static void end_key(struct page_reader *reader)
{
    struct bucket_page *page = reader->page;

    if (!reader->key.key.length) {
        collector_fail(reader->collector, -EBADMSG, "the listing has an entry with no key");
        return;
    }
    page->keys = memory_grow(page->keys, &page->capacity, page->count + 1, sizeof(*page->keys));
    page->keys[page->count++] = reader->key;
    reader->key = (struct bucket_key){.facts = BLANK_ENTRY};
}

static void take_field(struct page_reader *reader, const char *name)
{
    struct bucket_page *page = reader->page;
    const struct {
        const char *name;
        struct buffer *value;
    } fields[] = {{"NextContinuationToken", &page->next},
                  {"NextMarker", &reader->marker},
                  {"Code", &page->code},
                  {"Message", &page->message},
                  {"Region", &page->region}};

    for (size_t i = 0; i < COUNT_OF(fields); i++)
        if (strcmp(name, fields[i].name) == 0)
            assign(fields[i].value, &reader->text);
    if (strcmp(name, "IsTruncated") == 0)
        reader->truncated = scan_find(reader->text.bytes, reader->text.length, "true");
    if (strcmp(name, "EncodingType") == 0)
        reader->encoded = scan_find(reader->text.bytes, reader->text.length, "url");
}

static void on_close(void *context, const char *name, size_t depth)
{
    struct page_reader *reader = context;
    struct buffer *text = &reader->text;

    buffer_append(text, "", 0);
    text->length = page_text_restore(text->bytes, text->length);
    text->bytes[text->length] = '\0';
    if (depth == FIELD_DEPTH + 1 && reader->in_key)
        take_key_field(&reader->key, name, text);
    else if (depth == FIELD_DEPTH && reader->in_key)
        end_key(reader);
    else if (depth == FIELD_DEPTH)
        take_field(reader, name);
    text->length = 0;
}

/* As in a form, where a plus is a space. */
static void decode(struct buffer *text)
{
    size_t length = 0;

    for (size_t i = 0; i < text->length; i++) {
        char byte = text->bytes[i];

        if (byte == '%' && strspn(text->bytes + i + 1, "0123456789abcdefABCDEF") >= 2) {
            byte = (char)strtol((char[]){text->bytes[i + 1], text->bytes[i + 2], 0}, NULL, 16);
            i += 2;
        } else if (byte == '+') {
            byte = ' ';
        }
        text->bytes[length++] = byte;
    }
    text->length = length;
    if (text->bytes)
        text->bytes[length] = '\0';
}

/* A server that knows only the first version of the listing goes on from a key instead. */
static void choose_next(struct page_reader *reader)
{
    struct bucket_page *page = reader->page;
    const struct buffer *last = &reader->marker;

    if (page->next.length) {
        page->next_name = "continuation-token";
        return;
    }
    for (size_t i = 0; !reader->marker.length && i < page->count; i++)
        if (!last->length || strcmp(page->keys[i].key.bytes, last->bytes) > 0)
            last = &page->keys[i].key;
    if (!last->length) {
        collector_fail(reader->collector, -EBADMSG, "the listing is cut, and names no next page");
        return;
    }
    page->next_name = "marker";
    assign(&page->next, last);
}

static void read_text(struct page_text *text, struct bucket_page *page, struct collector *collector)
{
    static const struct markup_handler handler = {on_open, on_close, on_text};
    struct page_reader reader = {collector, page, .key.facts = BLANK_ENTRY};

    markup_read_xml(text, &handler, &reader, collector);
    for (size_t i = 0; reader.encoded && i < page->count; i++)
        decode(&page->keys[i].key);
    if (reader.encoded)
        decode(&reader.marker);
    if (reader.truncated)
        choose_next(&reader);
    buffer_clear(&reader.key.key);
    buffer_clear(&reader.text);
    buffer_clear(&reader.marker);
}

int bucket_page_parse(const char *body, size_t length, struct bucket_page *page,
                      struct error *error)
{
    const struct listing_page reply = {.body = body, .length = length};
    struct collector collector = {.error = error};
    struct page_text text;
    bool is_listing = bucket_page_is_listing(body, length);

    *page = (struct bucket_page){0};
    if (!is_listing && !starts_element(body, length, "<Error"))
        return error_set(error, -ENOTDIR, "the reply is not a bucket's listing");
    collector.status = page_text_decode(&text, &reply, error);
    if (!collector.status) {
        page_text_skip_prologue(&text);
        collector.status = page_text_protect_returns(&text, error);
    }
    if (!collector.status)
        read_text(&text, page, &collector);
    page_text_clear(&text);
    if (!collector.status && (!is_listing || page->code.length))
        return error_set(error, -EREMOTE, "%.64s%s%.400s",
                         page->code.length ? page->code.bytes : "an error with no code",
                         page->message.length ? ": " : "",
                         page->message.length ? page->message.bytes : "");
    return collector.status;
}

void bucket_page_clear(struct bucket_page *page)
{
    for (size_t i = 0; i < page->count; i++)
        buffer_clear(&page->keys[i].key);
    free(page->keys);
    buffer_clear(&page->next);
    buffer_clear(&page->code);
    buffer_clear(&page->message);
    buffer_clear(&page->region);
    *page = (struct bucket_page){0};
}
