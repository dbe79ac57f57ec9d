#include "origin/listing/link.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "origin/listing/scan.h"

#include <string.h>
#include <strings.h>

struct parts {
    bool foreign;     /* its scheme is not HTTP's */
    struct span host; /* NULL bytes in a relative link; without user or default port */
    struct span path, query;
};

static struct span span_between(const char *start, const char *end)
{
    return (struct span){start, (size_t)(end - start)};
}

static bool span_equals(struct span span, const char *bytes, size_t length)
{
    return span.length == length && (!length || memcmp(span.bytes, bytes, length) == 0);
}

static const char *find_or_end(const char *at, const char *end, char wanted)
{
    const char *found = memchr(at, wanted, (size_t)(end - at));

    return found ? found : end;
}

static bool has_scheme(const char *at, const char *end)
{
    if (at == end || !scan_is_letter(*at))
        return false;
    while (at < end &&
           (scan_is_letter(*at) || scan_is_digit(*at) || *at == '+' || *at == '-' || *at == '.'))
        at++;
    return at < end && *at == ':';
}

/* Ports 80 and 443 count as none, and the scheme is not compared: a server behind a TLS proxy
 * writes http: links to itself. */
static struct span bare_host(const char *start, const char *end)
{
    static const char *const ports[] = {":80", ":443", ":"};
    const char *user_end = memrchr(start, '@', (size_t)(end - start));
    struct span host = span_between(user_end ? user_end + 1 : start, end);

    for (size_t i = 0; i < COUNT_OF(ports); i++) {
        size_t length = strlen(ports[i]);

        if (host.length >= length && memcmp(end - length, ports[i], length) == 0)
            return span_between(host.bytes, end - length);
    }
    return host;
}

static struct parts split(struct span link, enum link_syntax syntax)
{
    const char *at = link.bytes;
    const char *end = at + link.length;
    struct parts parts = {.query = {end, 0}};

    if (syntax == LINK_URL) {
        const char *fragment = find_or_end(at, end, '#');

        end = find_or_end(at, fragment, '?');
        parts.query = span_between(end, fragment);
    }
    if (scan_starts_with(at, end, "http://") || scan_starts_with(at, end, "https://"))
        at = find_or_end(at, end, '/');
    else
        parts.foreign = has_scheme(at, end);
    if (scan_starts_with(at, end, "//")) {
        const char *path = find_or_end(at + 2, end, '/');

        parts.host = bare_host(at + 2, path);
        at = path;
    }
    parts.path = span_between(at, end);
    return parts;
}

/* Takes the next segment off `path`, passing over empty ones. Returns false at the end. */
static bool next_segment(struct span *path, struct span *segment)
{
    const char *at = path->bytes;
    const char *end = at + path->length;

    while (at < end && *at == '/')
        at++;
    if (at == end)
        return false;
    *segment = span_between(at, find_or_end(at, end, '/'));
    *path = span_between(at + segment->length, end);
    return true;
}

static int hex_value(char c)
{
    if (scan_is_digit(c))
        return c - '0';
    return (c | 0x20) >= 'a' && (c | 0x20) <= 'f' ? (c | 0x20) - 'a' + 10 : -1;
}

/* A percent sign that starts no escape stands for itself, as do all if `literal`. */
static void decode(struct buffer *out, struct span segment, bool literal)
{
    size_t kept = 0;

    out->length = 0;
    buffer_append(out, segment.bytes, segment.length);
    for (size_t at = 0; at < segment.length; at++) {
        const char *c = segment.bytes + at;

        if (!literal && *c == '%' && at + 2 < segment.length && hex_value(c[1]) >= 0 &&
            hex_value(c[2]) >= 0) {
            out->bytes[kept++] = (char)(hex_value(c[1]) * 16 + hex_value(c[2]));
            at += 2;
        } else {
            out->bytes[kept++] = *c;
        }
    }
    out->bytes[kept] = '\0';
    out->length = kept;
}

static void start_at(struct link_resolver *resolver, struct parts parts)
{
    struct span segment;
    size_t capacity = 0;

    *resolver = (struct link_resolver){.host = parts.host, .path = parts.path};
    while (next_segment(&parts.path, &segment)) {
        resolver->segments =
            memory_grow(resolver->segments, &capacity, resolver->depth + 1, sizeof(struct buffer));
        resolver->segments[resolver->depth] = (struct buffer){0};
        decode(&resolver->segments[resolver->depth++], segment, false);
    }
    resolver->base = (struct link_place){.depth = resolver->depth, .shared = resolver->depth};
}

void link_resolver_init(struct link_resolver *resolver, const char *url)
{
    start_at(resolver, split((struct span){url, strlen(url)}, LINK_URL));
}

void link_resolver_move(struct link_resolver *resolver, struct span href)
{
    struct span path = resolver->path;

    link_resolver_clear(resolver);
    start_at(resolver, split(href, LINK_PATH));
    resolver->path = path;
}

void link_resolver_clear(struct link_resolver *resolver)
{
    for (size_t i = 0; i < resolver->depth; i++)
        buffer_clear(&resolver->segments[i]);
    free(resolver->segments);
    buffer_clear(&resolver->name);
}

struct walk {
    struct link_place place;
    bool named;   /* the last segment was a name, not dots */
    bool literal; /* the folder's path appeared unescaped, so the rest is unescaped too */
};

static void step(struct link_resolver *resolver, struct walk *walk, struct span segment,
                 enum link_syntax syntax)
{
    struct link_place *place = &walk->place;

    walk->named = false;
    if (span_equals(segment, ".", 1))
        return;
    if (span_equals(segment, "..", 2)) {
        place->depth -= place->depth > 0;
        place->shared = MIN(place->shared, place->depth);
        return;
    }
    walk->named = true;
    decode(&resolver->name, segment, walk->literal);
    if (place->shared == place->depth && place->depth < resolver->depth) {
        const struct buffer *own = &resolver->segments[place->depth];

        if (span_equals((struct span){own->bytes, own->length}, resolver->name.bytes,
                        resolver->name.length)) {
            place->shared++;
        } else if (syntax == LINK_PATH && span_equals(segment, own->bytes, own->length)) {
            place->shared++;
            walk->literal = true;
        }
    }
    place->depth++;
}

static struct walk follow(struct link_resolver *resolver, struct parts parts,
                          enum link_syntax syntax)
{
    struct walk walk = {.place = resolver->base};
    struct span segment;

    if (parts.host.bytes)
        walk.place.elsewhere =
            !resolver->host.bytes || parts.host.length != resolver->host.length ||
            strncasecmp(parts.host.bytes, resolver->host.bytes, parts.host.length) != 0;
    walk.place.elsewhere |= parts.foreign;
    if (parts.host.bytes || (parts.path.length && *parts.path.bytes == '/'))
        walk.place.depth = walk.place.shared = 0;
    while (next_segment(&parts.path, &segment))
        step(resolver, &walk, segment, syntax);
    return walk;
}

static bool ends_in_slash(struct span path)
{
    return path.length && path.bytes[path.length - 1] == '/';
}

void link_set_base(struct link_resolver *resolver, struct span link)
{
    struct parts parts = split(link, LINK_URL);
    struct walk walk = follow(resolver, parts, LINK_URL);

    if (walk.named && !ends_in_slash(parts.path))
        step(resolver, &walk, (struct span){"..", 2}, LINK_URL);
    resolver->base = walk.place;
}

/* As in "index.php?sort=name", which is the listing again and not a file in it. */
static bool asks_for_sorting(struct span query)
{
    static const char *const keys[] = {"?C=", "?O=", "?N=", "?M=", "?S=", "?D=", "?sort", "?order"};

    for (size_t i = 0; i < COUNT_OF(keys); i++)
        if (scan_starts_with(query.bytes, query.bytes + query.length, keys[i]))
            return true;
    return false;
}

enum link_target link_resolve(struct link_resolver *resolver, struct span link,
                              enum link_syntax syntax)
{
    struct parts parts = split(link, syntax);
    struct walk walk = follow(resolver, parts, syntax);

    bool inside = !walk.place.elsewhere && walk.place.shared == resolver->depth;
    bool above = !walk.place.elsewhere && walk.place.shared == walk.place.depth;
    bool child = inside && walk.place.depth == resolver->depth + 1;

    resolver->place = walk.place;
    resolver->query = parts.query;
    if (above)
        return inside ? LINK_SELF : LINK_OTHER;
    if (!walk.named || parts.foreign)
        return LINK_OTHER;
    if (ends_in_slash(parts.path))
        return child ? LINK_CHILD_FOLDER : LINK_OTHER;
    if (asks_for_sorting(parts.query))
        return LINK_OTHER;
    return child ? LINK_CHILD : LINK_FAR_FILE;
}
