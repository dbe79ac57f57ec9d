/* Where a link leads, relative to the folder being listed.
 *
 * libcurl's URL parser refuses links that servers do send (raw spaces, say), and resolving against
 * a base costs the base's length for every link. Here a link costs only its own. */
#pragma once

#include "base/buffer.h"

#include <stdbool.h>

struct span {
    const char *bytes;
    size_t length;
};

/* A folder, described by how its path compares with the listed one's. */
struct link_place {
    bool elsewhere; /* on another host, or not HTTP */
    size_t depth;   /* its number of segments */
    size_t shared;  /* how many of them, from the root, are the listed folder's too */
};

struct link_resolver {
    struct span host, path;  /* of the listed folder, within its URL */
    struct buffer *segments; /* of its path, decoded */
    size_t depth;
    struct link_place base;
    struct link_place place; /* where the last link led */
    struct span query;       /* its query with the "?", within the link; or empty */
    struct buffer name;      /* the last link's last segment, decoded; it may hold any byte */
};

enum link_syntax {
    LINK_URL,  /* may have a query and a fragment */
    LINK_PATH, /* a WebDAV href: "?" and "#" are part of a name that the server did not escape */
};

enum link_target {
    LINK_OTHER,
    LINK_FAR_FILE, /* outside the folder, with no final slash; `name` is its last segment */
    LINK_SELF,
    LINK_CHILD,        /* `name` is its name */
    LINK_CHILD_FOLDER, /* likewise, and the link ends in a slash */
};

/* `url` must outlast the resolver. */
void link_resolver_init(struct link_resolver *resolver, const char *url);
void link_resolver_clear(struct link_resolver *resolver);

/* Takes the folder to be at `href` from now on, which must outlast the resolver's last link. */
void link_resolver_move(struct link_resolver *resolver, struct span href);

/* Makes later relative links start from `link`, as a base tag does. */
void link_set_base(struct link_resolver *resolver, struct span link);

enum link_target link_resolve(struct link_resolver *resolver, struct span link,
                              enum link_syntax syntax);
