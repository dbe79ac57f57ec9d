/* A source that has a made-up folder, and does with each request what the test has told it to. */
#pragma once

#include "engine/upstream/answer.h"

#define FAKE_URL "http://fake.invalid/top/"

enum { FAKE_FILES = 8 };

/* The files are named "0" to "7". Their bytes follow from their number and their edition. */
struct fake_folder {
    struct fake_file {
        uint64_t size;
        unsigned edition; /* 0 if the file is gone */
    } files[FAKE_FILES];
    enum version_kind kind;
    bool lists_no_times; /* so that its listing cannot confirm a file */
};

enum fake_mood {
    FAKE_ANSWERS,
    FAKE_HOLDS,   /* until fake_source_answer() */
    FAKE_REFUSES, /* with `refusal` */
    FAKE_PASSES,  /* not for a server; likewise the next */
    FAKE_AWAITS,
};

struct fake_source {
    /* The test's to set; the first before the engine opens. */
    bool is_server;
    enum fake_mood mood;
    int refusal;
    bool garbles;        /* its bytes are wrong */
    bool vouches;        /* it can tell right bytes from wrong */
    bool gives_versions; /* it names a file's version before its mood applies to a fetch */

    /* For the test to read. */
    unsigned taken[UPSTREAM_REACH + 1]; /* by kind */
    char last_path[16];
    bool last_was_brief;
    struct source *source;

    const struct fake_folder *folder;
    struct source_operations operations;
    struct buffer *journal; /* gets `letter` for each request taken */
    char letter;
};

void fake_source_add(struct fake_source *fake, struct upstream *upstream);

/* The oldest request that it holds, or NULL. */
struct upstream_request *fake_source_held(const struct fake_source *fake);

/* Answers all that it holds. */
void fake_source_answer(struct fake_source *fake);

char fake_byte(unsigned file, unsigned edition, uint64_t offset);
