#include "tests/unit/fake_source.h"

#include "base/block.h"
#include "base/memory.h"
#include "base/random.h"
#include "base/text.h"

#include <errno.h>
#include <stdio.h>

enum { FIRST_MTIME = 1000000000 };

char fake_byte(unsigned file, unsigned edition, uint64_t offset)
{
    return (char)(random_mix(offset / 64 * 1000 + file * 100 + edition) + offset);
}

static struct version version_of(const struct fake_folder *folder, unsigned file)
{
    struct version version = {(int64_t)folder->files[file].size,
                              FIRST_MTIME + 100 * folder->files[file].edition, .trusted = true,
                              .kind = folder->kind};

    snprintf(version.etag, sizeof(version.etag), "%s\"%u\"",
             folder->kind == VERSION_OF_HASHES ? VERSION_HASHES_PREFIX : "",
             folder->files[file].edition);
    return version;
}

static unsigned file_of(const struct upstream_request *request)
{
    return (unsigned)(request->path[1] - '0');
}

static void list(const struct fake_folder *folder, struct upstream_request *request)
{
    struct listing listing = {.entries = memory_zeroed(FAKE_FILES, sizeof(struct listing_entry))};

    for (unsigned file = 0; file < FAKE_FILES; file++) {
        struct version version = version_of(folder, file);

        if (folder->files[file].edition)
            listing.entries[listing.count++] =
                (struct listing_entry){text_format("%u", file), ENTRY_FILE, version.size,
                                       version.modified, .mtime_step = !folder->lists_no_times};
    }
    answer_listing(request, &listing, 0);
    listing_clear(&listing);
}

static void send_blocks(const struct fake_source *fake, struct upstream_request *request)
{
    unsigned file = file_of(request), edition = fake->folder->files[file].edition;
    uint64_t end = fake->is_server ? request->try.end : request->end;
    static char bytes[BLOCK_BYTES];

    while (upstream_is_held(request) && request->offset < end) {
        size_t length = (size_t)MIN(BLOCK_BYTES, end - request->offset);

        for (size_t i = 0; i < length; i++)
            bytes[i] = fake_byte(file, edition + fake->garbles, request->offset + i);
        answer_bytes(request, request->offset, bytes, length);
    }
    answer_end(request, 0, NULL, NULL);
}

static void answer(const struct fake_source *fake, struct upstream_request *request)
{
    if (fake->is_server)
        health_note_progress(fake->source);
    if (request->kind == UPSTREAM_REACH) {
        answer_end(request, 0, NULL, NULL);
        return;
    }
    if (request->kind == UPSTREAM_LIST) {
        list(fake->folder, request);
        return;
    }
    struct version version = version_of(fake->folder, file_of(request));
    bool agrees = request->bound
                      ? request->try.vouched || version_agrees(&request->version, &version)
                      : version.size == request->version.size;

    if (!fake->folder->files[file_of(request)].edition)
        answer_fail(request, -ENOENT, "gone");
    else if (request->kind == UPSTREAM_DESCRIBE || !fake->is_server)
        answer_version(request, &version, 0);
    else if (agrees)
        answer_begin(request, &version, "", false);
    else
        answer_end(request, -ESTALE, &(struct upstream_answer){.version = version}, "changed");
    if (upstream_is_held(request))
        send_blocks(fake, request);
}

static void take(void *state, struct upstream_request *request)
{
    struct fake_source *fake = state;

    fake->taken[request->kind]++;
    fake->last_was_brief = request->try.brief;
    snprintf(fake->last_path, sizeof(fake->last_path), "%s", request->path);
    buffer_append(fake->journal, &fake->letter, 1);
    if (fake->gives_versions && request->kind == UPSTREAM_FETCH) {
        struct version version = version_of(fake->folder, file_of(request));

        answer_version(request, &version, 0);
    }
    if (fake->mood == FAKE_ANSWERS)
        answer(fake, request);
    else if (fake->mood == FAKE_REFUSES)
        answer_fail(request, fake->refusal, "refused");
    else if (fake->mood == FAKE_PASSES)
        answer_pass(request, 0);
    else if (fake->mood == FAKE_AWAITS)
        answer_await(request);
}

static enum opinion vouch(void *state, uint64_t key, const struct version *version, uint64_t block,
                          const char *bytes)
{
    const struct fake_source *fake = state;
    unsigned file = 0;

    (void)version;
    if (!fake->vouches)
        return OPINION_NONE;
    for (char url[] = FAKE_URL "0"; names_key(fake->source->upstream->core, url) != key; file++)
        url[sizeof(url) - 2]++;
    for (size_t i = 0; bytes && i < block_length(fake->folder->files[file].size, block); i++)
        if (bytes[i] != fake_byte(file, fake->folder->files[file].edition, block * BLOCK_BYTES + i))
            return OPINION_NO;
    return OPINION_YES;
}

static unsigned spare_slots(void *state)
{
    return ((struct fake_source *)state)->is_server ? 8 : 0;
}

static void close_source(void *state)
{
    ((struct fake_source *)state)->source = NULL;
}

void fake_source_add(struct fake_source *fake, struct upstream *upstream)
{
    fake->operations = (struct source_operations){"fake",
                                                  fake->is_server,
                                                  .take = take,
                                                  .close = close_source,
                                                  .slots = spare_slots,
                                                  .spare_slots = spare_slots,
                                                  .vouch = vouch};
    fake->source = upstream_add(upstream, &fake->operations, fake);
}

struct upstream_request *fake_source_held(const struct fake_source *fake)
{
    list_for_each(link, &fake->source->upstream->requests) {
        struct upstream_request *request = container_of(link, struct upstream_request, link);

        if (upstream_is_held(request) && request->holder == fake->source)
            return request;
    }
    return NULL;
}

void fake_source_answer(struct fake_source *fake)
{
    for (struct upstream_request *request; (request = fake_source_held(fake));)
        answer(fake, request);
}
