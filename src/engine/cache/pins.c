#include "engine/cache/pins.h"

#include "base/memory.h"
#include "base/text.h"
#include "engine/core/names.h"

#include <string.h>

static void append(struct pins *pins, const char *name)
{
    pins->names = memory_grow(pins->names, &pins->capacity, pins->count + 1, sizeof(*pins->names));
    pins->names[pins->count++] = text_copy(name);
    pins->changes++;
}

int pins_load(struct pins *pins, struct store *store, struct error *error)
{
    struct buffer text = {0};
    int result = store_read_pins(store, &text);

    /* Damage costs only the lines that it has struck. */
    for (size_t i = 0; i < text.length; i++)
        if (text.bytes[i] == '\0')
            text.bytes[i] = '\n';
    for (char *rest = text.bytes, *line; result == 0 && (line = strsep(&rest, "\n"));)
        if (strstr(line, "://"))
            append(pins, line);
    buffer_clear(&text);
    return result < 0 ? error_set(error, result, "cache folder %s: cannot read its pins: %s",
                                  store_path(store), strerror(-result))
                      : 0;
}

void pins_save(const struct pins *pins, struct store *store, store_saved_fn *saved, void *owner)
{
    struct buffer text = {0};

    for (size_t i = 0; i < pins->count; i++) {
        buffer_append(&text, pins->names[i], strlen(pins->names[i]));
        buffer_append(&text, "\n", 1);
    }
    store_save_pins(store, &text, saved, owner);
}

void pins_clear(struct pins *pins)
{
    for (size_t i = 0; i < pins->count; i++)
        free(pins->names[i]);
    free(pins->names);
    *pins = (struct pins){0};
}

const char *pins_cover(const struct pins *pins, const char *name)
{
    for (size_t i = 0; i < pins->count; i++)
        if (names_is_within(name, pins->names[i]))
            return pins->names[i];
    return NULL;
}

bool pins_touch(const struct pins *pins, const char *folder)
{
    for (size_t i = 0; i < pins->count; i++)
        if (names_is_within(pins->names[i], folder))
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
        if (!name || names_is_within(pins->names[i], name))
            free(pins->names[i]);
        else
            pins->names[kept++] = pins->names[i];
    }
    size_t removed = pins->count - kept;

    pins->count = kept;
    pins->changes += removed;
    return removed;
}
