#include "origin/secret_file.h"

#include "base/memory.h"
#include "base/text.h"

#include <errno.h>
#include <pwd.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

static int take_lines(char *text, secret_line_fn *take, void *context, struct error *error)
{
    int number = 0, taken = 0;

    text += text_starts_with(text, "\xef\xbb\xbf") ? 3 : 0;
    for (char *line; (line = strsep(&text, "\n"));) {
        number++;
        line[strlen(line) - text_ends_with(line, "\r")] = '\0';
        if (!line[strspn(line, " \t")])
            continue;
        int result = strchr(line, '\r') ? error_set(error, -EINVAL, "a stray carriage return")
                                        : take(context, line, error);
        if (result < 0)
            return error_set(error, result, "line %d: %s", number, error->text);
        taken++;
    }
    return taken;
}

int secret_file_read(const char *path, size_t most_bytes, secret_line_fn *take, void *context,
                     struct error *error)
{
    FILE *file = fopen(path, "re");

    if (!file)
        return error_set(error, -errno, "%s", strerror(errno));
    char *text = memory_zeroed(most_bytes + 2, 1);
    size_t length = fread(text, 1, most_bytes + 1, file);
    int result = length > most_bytes ? error_set(error, -EFBIG, "over %zu bytes", most_bytes)
                 : strlen(text) != length
                     ? error_set(error, -EINVAL, "not plain text (save it as UTF-8)")
                     : take_lines(text, take, context, error);

    fclose(file);
    explicit_bzero(text, length);
    free(text);
    return result;
}

char *secret_file_at_home(const char *name)
{
    const char *home = getenv("HOME");
    const struct passwd *user = home ? NULL : getpwuid(geteuid());

    return text_format("%s/%s", user ? user->pw_dir : home ? home : "", name);
}
