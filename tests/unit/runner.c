#include "tests/unit/runner.h"

#include <stdlib.h>

/* Only there to end a hung test: sanitizers on a busy machine are slow. */
enum { TIMEOUT_SECONDS = 120 };

Suite *runner_suite(const char *name, const TTest *const *tests)
{
    Suite *suite = suite_create(name);
    TCase *cases = tcase_create(name);

    tcase_set_timeout(cases, TIMEOUT_SECONDS);
    for (; *tests; tests++)
        tcase_add_test(cases, *tests);
    suite_add_tcase(suite, cases);
    return suite;
}

int main(void)
{
    /* No test may reach the machine's own bus. */
    setenv("DBUS_SYSTEM_BUS_ADDRESS", "unix:path=/dev/null/no-bus", 1);
    SRunner *runner = srunner_create(test_suite());

    srunner_run_all(runner, CK_ENV);
    int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed ? EXIT_FAILURE : EXIT_SUCCESS;
}
