#include "engine/core/names.h"

#include "base/numbers.h"
#include "base/text.h"
#include "engine/core/core.h"
#include "store/hash.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

char *names_saved(const struct core *core, const char *url)
{
    const struct address *address = &core->config->address;

    return address->query ? text_format("%016" PRIx64 "+%s", hash_text(address->query, 0), url)
                          : text_copy(url);
}

uint64_t names_key(const struct core *core, const char *url)
{
    char *name = names_saved(core, url);
    uint64_t key = hash_text(name, 0);

    free(name);
    return key;
}

const char *names_url_of_saved(const char *name)
{
    size_t prefix = strspn(name, "0123456789abcdef");

    return name[prefix] == '+' ? name + prefix + 1 : name;
}

char *names_root_folder(const struct core *core)
{
    return url_as_folder(core->config->address.url);
}

char *names_url(const struct core *core, const char *path, bool folder)
{
    if (core->names.single_file && !*path && !folder)
        return text_copy(core->config->address.url);
    char *url = names_root_folder(core), *copy = text_copy(path), *rest = copy;

    while (rest && *rest) {
        const char *name = strsep(&rest, "/");
        char *below = url_child(url, name, rest || folder);

        free(url);
        url = below;
    }
    free(copy);
    return url;
}

static char *without_final_slash(char *text)
{
    text[strlen(text) - text_ends_with(text, "/")] = '\0';
    return text;
}

char *names_path(const struct core *core, const char *url)
{
    const char *root = core->config->address.url;

    return without_final_slash(
        url_decode(url + MIN(strlen(root) + !url_is_folder(root), strlen(url))));
}

char *names_saved_of_path(const struct core *core, const char *path)
{
    char *root = without_final_slash(names_saved(core, core->config->address.url));
    char *name =
        *path && !core->names.single_file ? text_format("%s/%s", root, path) : text_copy(root);

    free(root);
    return name;
}

char *names_path_of_saved(const struct core *core, const char *name)
{
    char *root = names_saved_of_path(core, "");
    const char *path = names_is_within(root, name)   ? ""
                       : names_is_within(name, root) ? name + strlen(root) + 1
                                                     : NULL;

    free(root);
    return text_copy(path);
}

bool names_is_within(const char *name, const char *above)
{
    size_t length = strlen(above) - text_ends_with(above, "/");

    return strncmp(name, above, length) == 0 && (name[length] == '\0' || name[length] == '/');
}
