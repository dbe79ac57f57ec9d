#include "base/log.h"
#include "base/memory.h"
#include "base/report.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"
#include "cli/control_client.h"
#include "cli/target.h"

#include <getopt.h>
#include <inttypes.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

struct rows {
    json_t **items;
    size_t count, capacity;
};

/* The mount has escaped it. */
static const char *path_of(const json_t *row)
{
    const char *path = json_string_value(json_object_get(row, "path"));

    return path ? path : "";
}

static bool is_folder(const json_t *row)
{
    return json_object_get(row, "files") != NULL;
}

static void add_row(struct rows *rows, json_t *row)
{
    rows->items = memory_grow(rows->items, &rows->capacity, rows->count + 1, sizeof(json_t *));
    rows->items[rows->count++] = json_incref(row);
}

static void on_rows(void *rows, const json_t *progress)
{
    json_t *row = NULL;
    size_t i = 0;

    json_array_foreach(json_object_get(progress, "rows"), i, row)
        add_row(rows, row);
}

static int compare_rows(const void *left, const void *right)
{
    return text_compare_paths(path_of(*(json_t *const *)left), path_of(*(json_t *const *)right));
}

static void print_row(const json_t *row, const char *name, const char *ending)
{
    uint64_t size = report_get_count(row, "size"), cached = report_get_count(row, "cached_bytes");
    bool sure = is_folder(row) ? json_is_true(json_object_get(row, "complete"))
                               : json_is_integer(json_object_get(row, "size"));
    bool pinned = json_is_true(json_object_get(row, "pinned")),
         stale = json_is_true(json_object_get(row, "stale"));
    char total[64] = "?", share[8] = "";

    if (sure || size)
        snprintf(total, sizeof(total), "%s%s", sure ? "" : ">", units_format_size(size).text);
    /* Rounded down, so that 100% means whole. */
    if (sure)
        snprintf(share, sizeof(share), "%d%%",
                 cached >= size ? 100 : (int)fmin(100 * (double)cached / (double)size, 99));
    printf("%11s %10s %4s  %-12s  %s%s\n", total, units_format_size(cached).text, share,
           pinned && stale ? "pinned,stale"
           : pinned        ? "pinned"
           : stale         ? "stale"
                           : "-",
           name, ending);
}

static void print_table(const struct rows *rows, const json_t *own, const char *given)
{
    size_t above = strlen(path_of(own)) + (*path_of(own) != '\0');
    uint64_t files = report_get_count(own, "files");
    char *shown = text_escaped(given);
    char *ending = text_format(", %" PRIu64 " of %" PRIu64 " file%s whole",
                               report_get_count(own, "whole_files"), files, text_plural(files));

    for (size_t i = 0; i < rows->count && is_folder(own); i++)
        print_row(rows->items[i], path_of(rows->items[i]) + above,
                  is_folder(rows->items[i]) ? "/" : "");
    if (is_folder(own)) {
        char *name = text_format("total of %s", shown);

        print_row(own, name, ending);
        free(name);
    } else {
        print_row(own, shown, "");
    }
    free(ending);
    free(shown);
}

static int list(const char *path, bool recursive, bool as_json, bool *has_heading,
                struct error *error)
{
    struct rows rows = {0};
    struct target target;
    json_t *own = NULL;
    int result = target_find_unasked(path, &target, error);

    if (result < 0)
        return result;
    json_t *request =
        json_pack("{sss[s]sb}", "command", "list", "paths", target.path, "recursive", recursive);

    result = control_ask(target.socket, request, on_rows, &rows, &own, error);
    json_decref(request);
    if (result == 0 && !is_folder(own))
        add_row(&rows, own);
    if (rows.count)
        qsort(rows.items, rows.count, sizeof(json_t *), compare_rows);
    if (result == 0 && !as_json) {
        if (!*has_heading)
            printf("%11s %10s %4s  %-12s  %s\n", "SIZE", "CACHED", "", "STATE", "NAME");
        *has_heading = true;
        print_table(&rows, own, path);
    }
    for (size_t i = 0; i < rows.count; i++) {
        if (result == 0 && as_json) {
            json_dumpf(rows.items[i], stdout, JSON_REAL_PRECISION(6));
            putchar('\n');
        }
        json_decref(rows.items[i]);
    }
    if (result == 0)
        json_decref(own);
    free(rows.items);
    return result;
}

int command_ls(int argc, char **argv)
{
    static const struct option flags[] = {{"recursive", no_argument, NULL, 'R'},
                                          {"json", no_argument, NULL, 'j'},
                                          {"help", no_argument, NULL, 'h'},
                                          {0}};
    bool recursive = false, as_json = false, has_heading = false;
    int status = EXIT_SUCCESS;
    struct error error;

    for (int code; (code = getopt_long(argc, argv, ":hR", flags, NULL)) != -1;) {
        if (code != 'R' && code != 'j')
            return code == 'h' ? command_help() : command_bad_option(code, argv);
        recursive |= code == 'R';
        as_json |= code == 'j';
    }
    for (int i = optind; i == optind || i < argc; i++) {
        const char *path = i < argc ? argv[i] : ".";

        if (list(path, recursive, as_json, &has_heading, &error) < 0) {
            log_error("%s: %s", path, error.text);
            status = EXIT_FAILURE;
        }
    }
    return status;
}
