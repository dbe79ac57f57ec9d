/* The sparse files under data/, one an object, named by id.
 *
 * `folder` is a descriptor of data/. Results are a descriptor or 0, or a negative errno. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/uio.h>

int datafile_create(int folder, uint64_t id, uint64_t size);
int datafile_open(int folder, uint64_t id);

bool datafile_is_missing(int folder, uint64_t id);

/* A file that is already gone is no failure. */
int datafile_remove(int folder, uint64_t id);

/* False if `name` is not a data file's. */
bool datafile_id(const char *name, uint64_t *id);

/* Each moves all of `length` or fails. */
int datafile_read(int file, void *bytes, size_t length, uint64_t offset);
int datafile_write(int file, const void *bytes, size_t length, uint64_t offset);

/* It uses `pieces` up. */
int datafile_write_pieces(int file, struct iovec *pieces, size_t count, uint64_t offset);

/* Allocates a block's `length` bytes as an extent of their own. */
int datafile_allocate(int file, uint64_t block, size_t length);

/* Frees the space of `count` blocks. */
int datafile_punch(int file, uint64_t first, uint64_t count);

/* Returns -EAGAIN if the file is open or mapped other than through this descriptor, and another
 * error if there is no telling. */
int datafile_test_alone(int file);

/* Fails if the file system cannot punch holes. */
int datafile_test_holes(int folder);
