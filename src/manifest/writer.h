/* `larderfs manifest`: describes a local folder, and writes that into it.
 *
 * 1. The file of hashes has the serial in its name, and is on the disk before the signed tree takes
 *    the place of the old one. So a reader sees one manifest or the other.
 * 2. The hashes of the manifest before stay, for readers that still have it. */
#pragma once

#include "manifest/hashing.h"

struct writer_report {
    uint64_t serial, files, bytes;
    uint64_t hashed_files, hashed_bytes;
    uint64_t manifest_bytes; /* what a mount downloads */
    bool written;            /* false if the manifest that is there still holds */
};

int writer_run(const char *folder, const char *key_path, hashing_progress_fn *progress,
               void *context, struct writer_report *report, struct error *error);
