#include "origin/listing/link_header.h"

#include "base/text.h"

#include <stdlib.h>
#include <string.h>
#include <strings.h>

static const char SPACE[] = " \t\r\n";

bool link_relation_is_next(const char *relation)
{
    while (relation && *relation) {
        size_t length = strcspn(relation, SPACE);

        if (length == strlen("next") && strncasecmp(relation, "next", length) == 0)
            return true;
        relation += length + strspn(relation + length, SPACE);
    }
    return false;
}

/* Steps over a token or a quoted string, and returns it without its quotes. */
static char *take_value(const char **at)
{
    bool quoted = **at == '"';
    const char *start = *at + quoted;
    const char *end = quoted ? start : start + strcspn(start, ";,");

    while (quoted && *end && *end != '"')
        end += end[0] == '\\' && end[1] ? 2 : 1;
    *at = end + (quoted && *end);
    return text_format("%.*s", (int)(end - start), start);
}

/* Steps over a link's parameters, and returns whether they make it the next. */
static bool take_parameters(const char **at)
{
    bool next = false;

    while (*(*at += strspn(*at, SPACE)) == ';') {
        const char *name = *at + 1 + strspn(*at + 1, SPACE);
        size_t length = strcspn(name, "=;, \t");

        *at = name + length + strspn(name + length, SPACE);
        if (**at != '=')
            continue;
        *at += 1 + strspn(*at + 1, SPACE);
        char *value = take_value(at);

        next |= length == strlen("rel") && strncasecmp(name, "rel", length) == 0 &&
                link_relation_is_next(value);
        free(value);
    }
    return next;
}

char *link_header_next(const char *header)
{
    for (const char *start, *end; (start = strchr(header, '<')) && (end = strchr(start, '>'));) {
        header = end + 1;
        if (take_parameters(&header))
            return text_format("%.*s", (int)(end - start - 1), start + 1);
    }
    return NULL;
}
