#include "sim/plot.h"

#include "base/log.h"
#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "sim/gnuplot.h"

#include <errno.h>
#include <libgen.h>
#include <math.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    PANEL_WIDTH = 620,
    PANEL_HEIGHT = 380,
    MAX_SERIES = 48,
    LOG_SCALE_SPAN = 16,
    MOST_STEPS = 6
};

#define NO_PARAMETER SIZE_MAX

/* Okabe and Ito's colours, which stay apart for colour-blind readers, and two more. */
static const char *const COLOURS[] = {"#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00",
                                      "#56b4e9", "#000000", "#999999", "#7b3294"};

/* The script holds only our own words and values that have been parsed as names or numbers. */
struct plot {
    const struct sweep *sweep;
    FILE *script;
    size_t axis; /* the parameter along x */
};

static size_t find_axis(const struct sweep *sweep)
{
    for (size_t i = 0; !sweep->experiment->timeline && i < sweep->experiment->parameter_count; i++)
        if (sweep->experiment->parameters[i].kind != PARAMETER_NAME && sweep->lists[i].count > 1)
            return i;
    return NO_PARAMETER;
}

/* Whether the combination is the first point of a line, or a bar. */
static bool starts_series(const struct plot *plot, size_t combination)
{
    return plot->axis == NO_PARAMETER || sweep_index(plot->sweep, combination, plot->axis) == 0;
}

static void print_series_name(const struct plot *plot, size_t combination)
{
    const struct experiment *experiment = plot->sweep->experiment;
    const char *gap = "";

    fputc('"', plot->script);
    for (size_t i = 0; i < experiment->parameter_count; i++) {
        const struct parameter *parameter = &experiment->parameters[i];
        bool name = parameter->kind == PARAMETER_NAME;

        if (i == plot->axis ||
            (plot->sweep->lists[i].count == 1 && !(name && parameter->prominent)))
            continue;
        fprintf(plot->script, "%s%s%s%s", gap, name ? "" : parameter->flag, name ? "" : " ",
                sweep_value(plot->sweep, combination, i)->text);
        gap = ", ";
    }
    fputc('"', plot->script);
}

static double x_of(const struct plot *plot, size_t combination)
{
    const struct experiment *experiment = plot->sweep->experiment;

    for (size_t i = 0; i < experiment->measure_count; i++)
        if (experiment->measures[i].resolves_room &&
            experiment->parameters[plot->axis].kind == PARAMETER_ROOM)
            return sweep_estimate(plot->sweep, combination, i)->mean;
    return sweep_value(plot->sweep, combination, plot->axis)->number;
}

static void print_point(const struct plot *plot, double x, size_t combination, size_t measure)
{
    const struct estimate *estimate = sweep_estimate(plot->sweep, combination, measure);

    if (isfinite(x) && isfinite(estimate->mean))
        fprintf(plot->script, "%.17g %.9g %.9g\n", x, estimate->mean,
                isfinite(estimate->ci95) ? estimate->ci95 : 0);
}

static void print_data(const struct plot *plot, size_t measure)
{
    const struct sweep *sweep = plot->sweep;

    for (size_t first = 0; first < sweep_combinations(sweep); first++) {
        if (!starts_series(plot, first))
            continue;
        fprintf(plot->script, "$m%zus%zu << END\n", measure, first);
        if (plot->axis == NO_PARAMETER)
            print_point(plot, (double)first, first, measure);
        for (size_t i = 0; plot->axis != NO_PARAMETER && i < sweep->lists[plot->axis].count; i++) {
            size_t combination = sweep_with(sweep, first, plot->axis, i);

            print_point(plot, x_of(plot, combination), combination, measure);
        }
        fputs("END\n", plot->script);
    }
}

static void set_up_lines(const struct plot *plot)
{
    const struct parameter *parameter = &plot->sweep->experiment->parameters[plot->axis];
    bool bytes = parameter->kind != PARAMETER_COUNT && parameter->kind != PARAMETER_NUMBER;
    size_t count = plot->sweep->lists[plot->axis].count;
    double low = INFINITY, high = 0, sum = 0;

    for (size_t i = 0; i < count; i++) {
        double x = x_of(plot, sweep_with(plot->sweep, 0, plot->axis, i));

        if (isinf(x))
            log_warning("--plot: %s inf has no place on the axis, and is left out",
                        parameter->flag);
        low = fmin(low, x);
        high = isfinite(x) ? fmax(high, x) : high;
        sum += isfinite(x) ? x : 0;
    }
    fprintf(plot->script, "set xlabel \"%s\"\nset grid xtics ytics\n", parameter->flag);
    fputs("set key outside top center horizontal Left reverse samplen 2 width 1\n", plot->script);
    /* Values that crowd at the low end were chosen as multiples of one another. */
    bool logarithmic = low > 0 && high >= LOG_SCALE_SPAN * low && sum / (double)count < 0.45 * high;

    if (logarithmic)
        fprintf(plot->script, "set logscale x %d\nset xrange [%.17g:%.17g]\n", bytes ? 2 : 10,
                low / 1.2, high * 1.2);
    /* gnuplot's own steps are decimal, and make odd numbers of MiB. */
    if (bytes && !logarithmic && high > low)
        fprintf(plot->script, "set rmargin 5\nset xtics %.17g\n",
                exp2(ceil(log2((high - low) / MOST_STEPS))));
    if (bytes)
        fprintf(plot->script, "set format x \"%%.%db %%BB%s\"\n", !logarithmic,
                parameter->kind == PARAMETER_RATE ? "/s" : "");
}

static void set_up_bars(const struct plot *plot)
{
    size_t count = sweep_combinations(plot->sweep);

    fprintf(plot->script,
            "unset key\nset grid ytics\nset style fill solid 0.85 noborder\n"
            "set boxwidth 0.7\nset xrange [-0.6:%zu-0.4]\nset xtics scale 0 %s (",
            count, count > 6 ? "rotate by 35 right" : "");
    for (size_t i = 0; i < count; i++) {
        print_series_name(plot, i);
        fprintf(plot->script, " %zu%s", i, i + 1 < count ? ", " : ")\n");
    }
}

static void print_errors(const struct plot *plot, size_t measure, size_t first, const char *colour)
{
    fprintf(plot->script, "$m%zus%zu using 1:2:3 with yerrorbars pt 0 lc rgb \"%s\" notitle",
            measure, first, colour);
}

static void print_panel(const struct plot *plot, size_t measure)
{
    bool bars = plot->axis == NO_PARAMETER;
    size_t drawn = 0;

    fprintf(plot->script, "set ylabel \"%s\"\nplot ",
            plot->sweep->experiment->measures[measure].label);
    for (size_t first = 0; first < sweep_combinations(plot->sweep); first++) {
        if (!starts_series(plot, first))
            continue;
        const char *colour = COLOURS[drawn % COUNT_OF(COLOURS)];

        fputs(drawn ? ", " : "", plot->script);
        /* An error bar blanks out the point that it is drawn on. */
        if (!bars && plot->sweep->repeats > 1) {
            print_errors(plot, measure, first, colour);
            fputs(", ", plot->script);
        }
        fprintf(plot->script, "$m%zus%zu using 1:2 ", measure, first);
        if (bars)
            fputs("with boxes", plot->script);
        else
            fprintf(plot->script, "smooth unique with linespoints lw 2 ps 0.7 pt %zu dt %zu",
                    4 + drawn % 10, 1 + drawn / COUNT_OF(COLOURS));
        fprintf(plot->script, " lc rgb \"%s\" title ", colour);
        print_series_name(plot, first);
        if (bars && plot->sweep->repeats > 1) {
            fputs(", ", plot->script);
            print_errors(plot, measure, first, "#333333");
        }
        drawn++;
    }
    fputc('\n', plot->script);
}

static bool is_plotted(const struct sweep *sweep, size_t measure)
{
    for (size_t i = 0; sweep->experiment->measures[measure].label && i < sweep_combinations(sweep);
         i++)
        if (isfinite(sweep_estimate(sweep, i, measure)->mean))
            return true;
    return false;
}

static void set_up_page(const struct plot *plot, bool png, int width, int height)
{
    fprintf(plot->script,
            "set terminal %s size %d,%d noenhanced font \"sans,%d\" background \"#ffffff\"\n"
            "set border 3 lc rgb \"#555555\"\nset tics nomirror\nset grid lt 1 lc rgb \"#e4e4e4\"\n"
            "unset pointintervalbox\nset yrange [0:*]\nset offsets 0, 0, graph 0.04, 0\n",
            png ? "pngcairo" : "svg", width, height, png ? 10 : 13);
}

static void print_script(const struct plot *plot, bool png)
{
    const struct experiment *experiment = plot->sweep->experiment;
    int panels = 0;

    for (size_t i = 0; i < experiment->measure_count; i++)
        panels += is_plotted(plot->sweep, i);
    int columns = panels > 1 ? 2 : 1, rows = MAX((panels + 1) / 2, 1);

    set_up_page(plot, png, columns * PANEL_WIDTH, rows * PANEL_HEIGHT);
    if (plot->axis == NO_PARAMETER)
        set_up_bars(plot);
    else
        set_up_lines(plot);
    /* Data blocks cannot be defined within a multiplot in every version, so they come first. */
    for (size_t i = 0; i < experiment->measure_count; i++)
        if (is_plotted(plot->sweep, i))
            print_data(plot, i);
    fprintf(plot->script, "set multiplot layout %d,%d\n", rows, columns);
    for (size_t i = 0; i < experiment->measure_count; i++)
        if (is_plotted(plot->sweep, i))
            print_panel(plot, i);
    fputs("unset multiplot\n", plot->script);
}

/* A wide panel for each label, one above the other. The first combination is drawn last, on top. */
static void print_timelines(const struct plot *plot, bool png)
{
    const char *const *labels = plot->sweep->experiment->timeline;
    size_t count = sweep_combinations(plot->sweep);
    int panels = 0;

    while (labels[panels])
        panels++;
    set_up_page(plot, png, 2 * PANEL_WIDTH, panels * PANEL_HEIGHT * 2 / 3);
    for (size_t i = 0; i < count; i++) {
        const char *lines = plot->sweep->timelines[i].bytes;

        fprintf(plot->script, "$t%zu << END\n0 0 0 0\n%sEND\n", i, lines ? lines : "");
    }
    fprintf(plot->script,
            "set grid xtics ytics\nset lmargin 10\nset autoscale xfix\n"
            "set key outside top center horizontal Left reverse samplen 2 width 1\nset multiplot "
            "layout %d,1\n",
            panels);
    for (int panel = 0; panel < panels; panel++) {
        /* The invisible first line gives a panel of zeros a range. */
        fprintf(plot->script, "%sset ylabel \"%s\"\nplot 1 with lines lt nodraw notitle",
                panel + 1 == panels ? "set xlabel \"seconds\"\n" : "", labels[panel]);
        for (size_t i = count; i-- > 0;) {
            fprintf(plot->script, ", $t%zu using 1:%d with lines lw 1.5 lc rgb \"%s\" title ", i,
                    panel + 2, COLOURS[i % COUNT_OF(COLOURS)]);
            print_series_name(plot, i);
        }
        fputs("\nunset key\n", plot->script);
    }
    fputs("unset multiplot\n", plot->script);
}

int plot_check(struct sweep *sweep, const char *path, struct error *error)
{
    const char *ending = strrchr(path, '.');
    size_t axis = find_axis(sweep);
    size_t series =
        sweep_combinations(sweep) / (axis == NO_PARAMETER ? 1 : sweep->lists[axis].count);

    if (!ending || (strcasecmp(ending, ".svg") != 0 && strcasecmp(ending, ".png") != 0))
        return error_set(error, -EINVAL, "--plot %s: unknown kind of file (use .svg or .png)",
                         path);
    if (series > MAX_SERIES)
        return error_set(error, -EINVAL, "--plot %s: over %d lines or bars (sweep fewer values)",
                         path, MAX_SERIES);
    if (sweep->experiment->timeline)
        sweep->timelines = memory_zeroed(series, sizeof(*sweep->timelines));
    char *copy = text_copy(path);
    int result = access(access(path, F_OK) == 0 ? path : dirname(copy), W_OK) == 0 ? 0 : -errno;

    free(copy);
    return result < 0 ? error_set(error, result, "--plot %s: %s", path, strerror(-result))
                      : gnuplot_draw(NULL, path, error);
}

int plot_draw(const struct sweep *sweep, const char *path, struct error *error)
{
    char *script = NULL;
    size_t length = 0;
    struct plot plot = {sweep, memory_require(open_memstream(&script, &length)), find_axis(sweep)};

    (sweep->timelines ? print_timelines
                      : print_script)(&plot, strcasecmp(strrchr(path, '.'), ".png") == 0);
    fclose(plot.script);
    int result = gnuplot_draw(script, path, error);

    free(script);
    return result;
}
