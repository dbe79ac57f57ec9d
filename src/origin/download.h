/* A range of one version of a file, checked against status, Content-Range and validators, and
 * resumed until it is whole. */
#pragma once

#include "origin/origin.h"
#include "origin/version.h"

#include <stddef.h>

struct download_order {
    const char *url;
    struct version version; /* the size always; the validators only if `bound` */
    bool bound;             /* otherwise the first reply of that size sets the version */
    uint64_t offset, end;   /* offset < end <= size; all of the file if bound and untrusted */
    bool checked; /* the caller checks each block, so validators do not matter; not with `bound` */
};

struct download_sink {
    /* Before the bytes of each good reply. If `linear`, the server sends the whole file whatever
     * was asked, and the download now runs from the first byte to the last. */
    void (*begun)(void *owner, const struct version *version, const char *content_type,
                  bool linear);

    /* In order, except that the offset returns to 0 when a download turns linear, and when an
     * untrusted one is resumed. */
    void (*bytes)(void *owner, uint64_t offset, const char *bytes, size_t length);

    /* -ESTALE if the file is not the version ordered; `seen` is then what is known of the new,
     * and `date` the server's clock. */
    void (*done)(void *owner, int result, const struct version *seen, int64_t date,
                 const struct error *error);
};

struct request *download_start(struct origin *origin, const struct download_order *order,
                               const struct download_sink *sink, void *owner);
