#include "cli/background.h"

#include "base/log.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

static int await_child(pid_t child, int pipe)
{
    char ready = 0;
    int status = 0;
    ssize_t length = read(pipe, &ready, 1);

    close(pipe);
    if (length == 1)
        return EXIT_SUCCESS;
    if (waitpid(child, &status, 0) == child && WIFSIGNALED(status))
        log_error("ended while starting: %s", strsignal(WTERMSIG(status)));
    return WIFEXITED(status) && WEXITSTATUS(status) ? WEXITSTATUS(status) : EXIT_FAILURE;
}

int background_fork(struct background *background)
{
    int ends[2];
    pid_t child = pipe2(ends, O_CLOEXEC) == 0 ? fork() : -1;

    if (child < 0) {
        log_error("cannot go to the background: %s", strerror(errno));
        return EXIT_FAILURE;
    }
    close(ends[child ? 1 : 0]);
    if (child)
        return await_child(child, ends[0]);
    background->pipe = ends[1];
    return -1;
}

void background_ready(void *context)
{
    struct background *background = context;
    int nothing = open("/dev/null", O_RDWR | O_CLOEXEC);

    setsid();
    log_use_syslog();
    for (int standard = STDIN_FILENO; standard <= STDERR_FILENO && nothing >= 0; standard++)
        dup2(nothing, standard);
    if (nothing >= 0)
        close(nothing);
    if (chdir("/") != 0 || write(background->pipe, "", 1) != 1)
        log_warning("going to the background: %s", strerror(errno));
    close(background->pipe);
}
