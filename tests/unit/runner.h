/* The main() that every unit test program shares. */
#pragma once

#include <check.h>

/* Defined by each test file. */
Suite *test_suite(void);

/* A suite of one case that holds `tests`, a list ended by NULL. */
Suite *runner_suite(const char *name, const TTest *const *tests);
