#include "cli/unmounted.h"

#include "base/text.h"

#include <signal.h>
#include <stdio.h>
#include <stdlib.h>

int unmounted_serve(const struct engine_config *config, struct error *error)
{
    struct engine *engine = NULL;
    sigset_t endings;
    int number = 0;

    sigemptyset(&endings);
    sigaddset(&endings, SIGINT);
    sigaddset(&endings, SIGTERM);
    sigaddset(&endings, SIGHUP);
    pthread_sigmask(SIG_BLOCK, &endings, NULL);
    int result = engine_open(config, &engine, error);

    if (result < 0)
        return result;
    result = engine_start(engine, true, error);
    if (result == 0) {
        char *folder = text_escaped(config->cache_dir);

        printf("Running; see larderfs status %s\n", folder);
        fflush(stdout);
        free(folder);
        sigwait(&endings, &number);
    }
    engine_close(engine);
    return result;
}
