#include "sim/report.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"

#include <assert.h>
#include <errno.h>
#include <jansson.h>
#include <math.h>
#include <string.h>

enum column_kind {
    COLUMN_PARAMETER,
    COLUMN_MEAN,
    COLUMN_CI95,
    COLUMN_RATIO,
    COLUMN_SEED,
    COLUMN_REPEATS
};

enum {
    MAX_COLUMNS = EXPERIMENT_MAX_PARAMETERS + 3 * EXPERIMENT_MAX_MEASURES + 2,
    RATIO_DECIMALS = 3,
    DIGITS = 9,
};

struct column {
    char name[64];
    enum column_kind kind;
    size_t index; /* of its parameter or measure */
    bool prominent;
};

struct report {
    const struct sweep *sweep;
    enum report_format format;
    struct column columns[MAX_COLUMNS];
    size_t count;
    size_t baseline_parameter, baseline_index;
};

/* Text, or else a number, which is NAN where there is none. */
struct cell {
    const char *text;
    double number;
};

const char *report_format_name(size_t index)
{
    static const char *const names[] = {"table", "csv", "json", NULL};

    return names[index];
}

static void add_column(struct report *report, const char *stem, const char *suffix,
                       struct column column)
{
    snprintf(column.name, sizeof(column.name), "%s%s", stem, suffix);
    for (char *hyphen; (hyphen = strchr(column.name, '-'));)
        *hyphen = '_';
    report->columns[report->count++] = column;
}

static bool is_prominent(const struct sweep *sweep, size_t parameter)
{
    return sweep->experiment->parameters[parameter].prominent || sweep->lists[parameter].count > 1;
}

static void add_parameters(struct report *report, bool prominent)
{
    const struct experiment *experiment = report->sweep->experiment;

    for (size_t i = 0; i < experiment->parameter_count; i++)
        if (experiment->parameters[i].prominent == prominent)
            add_column(report, experiment->parameters[i].flag, "",
                       (struct column){"", COLUMN_PARAMETER, i, is_prominent(report->sweep, i)});
}

/* A table reads from cause to effect. The other formats have every column, in an order that does
 * not depend on what is swept. */
static void add_columns(struct report *report, bool ratios)
{
    const struct experiment *experiment = report->sweep->experiment;
    const struct measure *measures = experiment->measures;
    bool table = report->format == REPORT_TABLE;

    add_parameters(report, true);
    if (table)
        add_parameters(report, false);
    for (size_t i = 0; i < experiment->measure_count; i++)
        add_column(report, measures[i].column, "", (struct column){"", COLUMN_MEAN, i, true});
    for (size_t i = 0; i < experiment->measure_count; i++)
        add_column(report, measures[i].column, "_ci95", (struct column){"", COLUMN_CI95, i, false});
    if (!table)
        add_parameters(report, false);
    add_column(report, "seed", "", (struct column){.kind = COLUMN_SEED});
    add_column(report, "repeats", "", (struct column){.kind = COLUMN_REPEATS});
    for (size_t i = 0; ratios && i < experiment->measure_count; i++)
        add_column(report, measures[i].column, "_relative",
                   (struct column){"", COLUMN_RATIO, i, measures[i].label != NULL});
}

static int find_baseline(struct report *report, const char *name, struct error *error)
{
    const struct sweep *sweep = report->sweep;

    for (size_t parameter = 0; parameter < sweep->experiment->parameter_count; parameter++) {
        for (size_t i = 0; i < sweep->lists[parameter].count; i++) {
            if (sweep->experiment->parameters[parameter].kind == PARAMETER_NAME &&
                strcmp(sweep->lists[parameter].values[i].text, name) == 0) {
                report->baseline_parameter = parameter;
                report->baseline_index = i;
                return 0;
            }
        }
    }
    return error_set(error, -EINVAL, "--relative-to %s: not among the names being run", name);
}

static int choose_columns(struct report *report, const char *names, struct error *error)
{
    struct report all = *report;

    report->count = 0;
    for (const char *name = names; name; name = strchr(name, ',') ? strchr(name, ',') + 1 : NULL) {
        size_t length = strcspn(name, ","), i = 0;

        while (i < all.count && (strncmp(all.columns[i].name, name, length) != 0 ||
                                 strlen(all.columns[i].name) != length))
            i++;
        if (i == all.count || report->count == MAX_COLUMNS)
            return error_set(error, -EINVAL,
                             "--columns: no column \"%.*s\" (--format csv shows them all)",
                             (int)length, name);
        report->columns[report->count++] = all.columns[i];
    }
    return 0;
}

static void keep_prominent(struct report *report)
{
    size_t kept = 0;

    for (size_t i = 0; i < report->count; i++)
        if (report->columns[i].prominent)
            report->columns[kept++] = report->columns[i];
    report->count = kept;
}

int report_plan(const struct sweep *sweep, enum report_format format, const char *columns,
                const char *baseline, struct report **planned, struct error *error)
{
    struct report *report = memory_new(struct report);

    report->sweep = sweep;
    report->format = format;
    add_columns(report, baseline != NULL);

    int result = baseline ? find_baseline(report, baseline, error) : 0;
    if (result == 0 && columns)
        result = choose_columns(report, columns, error);
    else if (format == REPORT_TABLE)
        keep_prominent(report);
    if (result < 0)
        free(report);
    else
        *planned = report;
    return result;
}

void report_destroy(struct report *report)
{
    free(report);
}

static struct cell parameter_cell(const struct report *report, size_t row, size_t parameter)
{
    enum parameter_kind kind = report->sweep->experiment->parameters[parameter].kind;
    const struct value *value = sweep_value(report->sweep, row, parameter);
    bool as_typed = report->format == REPORT_TABLE || kind == PARAMETER_NAME ||
                    kind == PARAMETER_TEXT || kind == PARAMETER_ROOM || isinf(value->number);

    return (struct cell){as_typed ? value->text : NULL, value->number};
}

static struct cell cell_at(const struct report *report, size_t row, const struct column *column)
{
    const struct sweep *sweep = report->sweep;
    size_t base = sweep_with(sweep, row, report->baseline_parameter, report->baseline_index);

    switch (column->kind) {
    case COLUMN_PARAMETER:
        return parameter_cell(report, row, column->index);
    case COLUMN_MEAN:
        return (struct cell){NULL, sweep_estimate(sweep, row, column->index)->mean};
    case COLUMN_CI95:
        return (struct cell){NULL, sweep_estimate(sweep, row, column->index)->ci95};
    case COLUMN_RATIO:
        return (struct cell){NULL, sweep_estimate(sweep, row, column->index)->mean /
                                       sweep_estimate(sweep, base, column->index)->mean};
    default:
        return (struct cell){NULL,
                             (double)(column->kind == COLUMN_SEED ? sweep->seed : sweep->repeats)};
    }
}

static bool is_whole(double number)
{
    return number == floor(number) && fabs(number) < 0x1p62;
}

/* A quote keeps a spreadsheet from taking the text for a formula. */
static void print_csv_text(const char *text, FILE *out)
{
    char *escaped = text_escaped(text);
    bool formula = *escaped && strchr("=+-@", *escaped), quoted = strpbrk(escaped, ",\";");

    fprintf(out, "%s%s", quoted ? "\"" : "", formula ? "'" : "");
    for (const char *at = escaped; *at; at++)
        fprintf(out, *at == '"' ? "\"%c" : "%c", *at);
    fputs(quoted ? "\"" : "", out);
    free(escaped);
}

static void print_csv(const struct report *report, FILE *out)
{
    for (size_t i = 0; i < report->count; i++)
        fprintf(out, "%s%c", report->columns[i].name, i + 1 < report->count ? ',' : '\n');
    for (size_t row = 0; row < sweep_combinations(report->sweep); row++) {
        for (size_t i = 0; i < report->count; i++) {
            struct cell cell = cell_at(report, row, &report->columns[i]);

            if (cell.text)
                print_csv_text(cell.text, out);
            else if (is_whole(cell.number))
                fprintf(out, "%.0f", cell.number);
            else if (isfinite(cell.number))
                fprintf(out, "%.*g", DIGITS, cell.number);
            fputc(i + 1 < report->count ? ',' : '\n', out);
        }
    }
}

static json_t *json_of(struct cell cell)
{
    if (!cell.text && is_whole(cell.number))
        return json_integer((json_int_t)cell.number);
    if (!cell.text)
        return isfinite(cell.number) ? json_real(cell.number) : json_null();

    char *escaped = text_escaped(cell.text);
    json_t *string = json_string(escaped);

    free(escaped);
    return string;
}

static void print_json(const struct report *report, FILE *out)
{
    for (size_t row = 0; row < sweep_combinations(report->sweep); row++) {
        json_t *object = json_object();

        for (size_t i = 0; i < report->count; i++)
            json_object_set_new(object, report->columns[i].name,
                                json_of(cell_at(report, row, &report->columns[i])));
        fputs(row ? ",\n  " : "[\n  ", out);
        json_dumpf(object, out, JSON_REAL_PRECISION(DIGITS));
        json_decref(object);
    }
    fputs("\n]\n", out);
}

static char *table_text(const struct report *report, size_t row, const struct column *column)
{
    struct cell cell = cell_at(report, row, column);
    bool measured = column->kind == COLUMN_MEAN || column->kind == COLUMN_CI95;
    int decimals = measured ? report->sweep->experiment->measures[column->index].decimals
                   : column->kind == COLUMN_RATIO ? RATIO_DECIMALS
                                                  : 0;

    if (cell.text || !isfinite(cell.number))
        return text_escaped(cell.text && *cell.text ? cell.text : "-");
    double ci95 =
        column->kind == COLUMN_MEAN ? sweep_estimate(report->sweep, row, column->index)->ci95 : 0;
    return ci95 > 0 ? text_format("%.*f ±%.*f", decimals, cell.number, decimals, ci95)
                    : text_format("%.*f", decimals, cell.number);
}

static int width_of(const char *text)
{
    int width = 0;

    for (; *text; text++)
        width += (*text & 0xc0) != 0x80;
    return width;
}

static void print_table(const struct report *report, FILE *out)
{
    size_t lines = sweep_combinations(report->sweep) + 1, count = report->count;
    char **texts = memory_zeroed(lines * count, sizeof(*texts));
    int widths[MAX_COLUMNS] = {0};

    assert(count > 0);
    for (size_t at = 0; at < lines * count; at++) {
        const struct column *column = &report->columns[at % count];

        texts[at] = at < count ? text_format("%s", column->name)
                               : table_text(report, at / count - 1, column);
        widths[at % count] = MAX(widths[at % count], width_of(texts[at]));
    }
    for (size_t at = 0; at < lines * count; at++) {
        const struct column *column = &report->columns[at % count];
        bool last = at % count == count - 1;
        int padding = widths[at % count] - width_of(texts[at]);

        if (column->kind == COLUMN_PARAMETER &&
            report->sweep->experiment->parameters[column->index].kind == PARAMETER_NAME)
            fprintf(out, "%s%*s", texts[at], last ? 0 : padding, "");
        else
            fprintf(out, "%*s%s", padding, "", texts[at]);
        fputs(last ? "\n" : "  ", out);
        free(texts[at]);
    }
    free(texts);
}

void report_print(const struct report *report, FILE *out)
{
    if (report->format == REPORT_CSV)
        print_csv(report, out);
    else if (report->format == REPORT_JSON)
        print_json(report, out);
    else
        print_table(report, out);
}
