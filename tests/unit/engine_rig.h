/* A real engine and store in a scratch folder, with fake sources and the fake clock. The test's own
 * thread turns the loop, and stands in for the kernel. */
#pragma once

#include "base/block.h"
#include "engine/engine.h"
#include "engine/file/files.h"
#include "engine/tree/tree.h"
#include "tests/unit/fake_source.h"
#include "tests/unit/runner.h"

#include <errno.h>

enum { RIG_MOST_SOURCES = 8, RIG_TTL = 300 };

#define RIG_FILE_BYTES (16 * BLOCK_BYTES)

struct rig {
    struct engine *engine;
    const struct layers *layers;
    struct engine_config config;
    struct fake_folder folder;
    struct fake_source sources[RIG_MOST_SOURCES];
    struct fake_source *server; /* the first */
    struct buffer journal;      /* the sources that have taken requests, as 'a', 'b', ... */
    const char *kinds;
};

/* A lookup, an open and then reads of one file. `result` is -EINPROGRESS while one is under way. */
struct access {
    struct rig *rig;
    unsigned file;
    int result;
    struct waiter waiter;
    struct node *node;
    struct opening opening;
    struct reading reading;
    char bytes[2 * BLOCK_BYTES];
};

/* `kinds` has an 'S' for each server, and an 'O' for each other source, which starts out passing
 * everything on. Every file has RIG_FILE_BYTES and is in edition 1. Prefetch is on, but the
 * servers answer too soon for it to start. */
struct rig *rig_start(const char *kinds);
void rig_stop(struct rig *rig);

/* Turns the loop until nothing is left to do at this moment. */
void rig_settle(struct rig *rig);
void rig_advance(struct rig *rig, double seconds);

/* The journal since the last call; it lasts until the next. */
const char *rig_take_journal(struct rig *rig);

/* Carries out a command of the control socket. `*reply` is set when it ends. */
void rig_command(struct rig *rig, const char *request, json_t **reply);

/* The reads of data files that the loop's thread has made while it was turning. */
unsigned rig_reads_on_the_loop(void);

/* Each settles, and returns the access's result so far. */
struct access *access_look_up(struct rig *rig, unsigned file);
int access_open(struct access *access);
int access_read(struct access *access, uint64_t block);

/* The same in its two halves, as on a FUSE thread and then on the loop. */
bool access_begin_read(struct access *access, uint64_t block);
int access_finish_read(struct access *access);

/* Opens as the kernel does, with one retry after ESTALE. */
struct access *access_open_file(struct rig *rig, unsigned file);

/* The edition whose bytes the last read gave, or 0. */
unsigned access_edition(const struct access *access);

/* Ends whatever is under way, closes, and frees. */
void access_end(struct access *access);

/* Opens, reads every block, checks that they are of one edition, and returns that. */
unsigned rig_read_file(struct rig *rig, unsigned file);

/* From now on the listing cannot confirm a file. */
void rig_list_no_times(struct rig *rig);

/* A file that is cached whole, and looked up, but past its ttl. */
struct access *access_expired_file(struct rig *rig);
