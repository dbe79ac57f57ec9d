#include "sim/gnuplot.h"

#include "base/numbers.h"

#include <errno.h>
#include <spawn.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

/* Runs gnuplot with the given standard input, output and error. */
static int run_gnuplot(const char *argument, const int files[3], struct error *error)
{
    char *arguments[] = {"gnuplot", (char *)argument, NULL};
    posix_spawn_file_actions_t actions;
    char said[256] = "";
    pid_t child = 0;
    int status = 0;

    posix_spawn_file_actions_init(&actions);
    for (int i = 0; i < 3; i++)
        posix_spawn_file_actions_adddup2(&actions, files[i], i);
    int result = posix_spawnp(&child, arguments[0], &actions, NULL, arguments, environ);
    posix_spawn_file_actions_destroy(&actions);
    if (result != 0)
        return error_set(error, -result, "cannot run gnuplot: %s (install gnuplot-nox)",
                         strerror(result));
    if (waitpid(child, &status, 0) == child && WIFEXITED(status) && WEXITSTATUS(status) == 0)
        return 0;
    if (pread(files[2], said, sizeof(said) - 1, 0) < 0)
        said[0] = '\0';
    return error_set(error, -EIO, "gnuplot failed: %s", said + strspn(said, " \n"));
}

static int save(int picture, const char *path, struct error *error)
{
    FILE *out = fopen(path, "we");
    char piece[4096];
    ssize_t length = 0;

    for (off_t at = 0; out && (length = pread(picture, piece, sizeof(piece), at)) > 0; at += length)
        fwrite(piece, 1, (size_t)length, out);
    bool failed = !out || ferror(out);
    if ((out && fclose(out) != 0) || failed)
        return error_set(error, -EIO, "%s", strerror(errno));
    return 0;
}

int gnuplot_draw(const char *script, const char *path, struct error *error)
{
    int files[3];
    int result = 0;

    for (size_t i = 0; i < COUNT_OF(files); i++)
        if ((files[i] = memfd_create("plot", MFD_CLOEXEC)) < 0)
            result = error_set(error, -errno, "%s", strerror(errno));
    if (result == 0 && script &&
        pwrite(files[0], script, strlen(script), 0) != (ssize_t)strlen(script))
        result = error_set(error, -EIO, "no room for gnuplot's script");
    if (result == 0)
        result = run_gnuplot(script ? "--default-settings" : "--version", files, error);
    if (result == 0 && script)
        result = save(files[1], path, error);
    for (size_t i = 0; i < COUNT_OF(files); i++)
        if (files[i] >= 0)
            close(files[i]);
    return result < 0 ? error_set(error, result, "--plot %s: %s", path, error->text) : 0;
}
