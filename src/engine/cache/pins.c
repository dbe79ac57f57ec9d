#include "engine/cache/pins.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/state.h"

#include <string.h>

static void append(struct pins *pins, const char *name)
{
    pins->names = memory_grow(pins->names, &pins->capacity, pins->count + 1, sizeof(*pins->names));
    pins->names[pins->count++] = text_copy(name);
    pins->changes++;
}

int pins_load(struct engine *engine, struct error *error)
{
    struct buffer text = {0};
    int result = store_read_pins(engine->store, &text);

    /* Damage costs only the lines that it has struck. */
    for (size_t i = 0; i < text.length; i++)
        if (text.bytes[i] == '\0')
            text.bytes[i] = '\n';
    for (char *rest = text.bytes, *line; result == 0 && (line = strsep(&rest, "\n"));)
        if (strstr(line, "://"))
            append(&engine->pins, line);
    buffer_clear(&text);
    return result < 0 ? error_set(error, result, "cache folder %s: cannot read its pins: %s",
                                  store_path(engine->store), strerror(-result))
                      : 0;
}

void pins_save(struct engine *engine, store_saved_fn *saved, void *owner)
{
    struct buffer text = {0};

    for (size_t i = 0; i < engine->pins.count; i++) {
        buffer_append(&text, engine->pins.names[i], strlen(engine->pins.names[i]));
        buffer_append(&text, "\n", 1);
    }
    store_save_pins(engine->store, &text, saved, owner);
}

void pins_clear(struct pins *pins)
{
    for (size_t i = 0; i < pins->count; i++)
        free(pins->names[i]);
    free(pins->names);
    *pins = (struct pins){0};
}

bool pins_is_within(const char *name, const char *above)
{
    size_t length = strlen(above) - text_ends_with(above, "/");

    return strncmp(name, above, length) == 0 && (name[length] == '\0' || name[length] == '/');
}

const char *pins_cover(const struct pins *pins, const char *name)
{
    for (size_t i = 0; i < pins->count; i++)
        if (pins_is_within(name, pins->names[i]))
            return pins->names[i];
    return NULL;
}

bool pins_touch(const struct pins *pins, const char *folder)
{
    for (size_t i = 0; i < pins->count; i++)
        if (pins_is_within(pins->names[i], folder))
            return true;
    return pins_cover(pins, folder) != NULL;
}

void pins_add(struct pins *pins, const char *name)
{
    if (pins_cover(pins, name))
        return;
    pins_remove(pins, name);
    append(pins, name);
}

size_t pins_remove(struct pins *pins, const char *name)
{
    size_t kept = 0;

    for (size_t i = 0; i < pins->count; i++) {
        if (!name || pins_is_within(pins->names[i], name))
            free(pins->names[i]);
        else
            pins->names[kept++] = pins->names[i];
    }
    size_t removed = pins->count - kept;

    pins->count = kept;
    pins->changes += removed;
    return removed;
}

const char *pins_url(const char *name)
{
    size_t prefix = strspn(name, "0123456789abcdef");

    return name[prefix] == '+' ? name + prefix + 1 : name;
}

char *pins_name(const struct engine *engine, const char *path)
{
    char *root = node_saved_name(engine, engine->tree.root);
    char *name =
        *path && !engine->tree.single_file ? text_format("%s/%s", root, path) : text_copy(root);

    free(root);
    return name;
}

char *pins_path(const struct engine *engine, const char *name)
{
    char *root = node_saved_name(engine, engine->tree.root);
    const char *path = pins_is_within(root, name)   ? ""
                       : pins_is_within(name, root) ? name + strlen(root) + 1
                                                    : NULL;

    free(root);
    return text_copy(path);
}
