#include "base/log.h"
#include "base/numbers.h"
#include "base/text.h"
#include "base/units.h"
#include "cli/commands.h"
#include "sim/plot.h"
#include "sim/report.h"

#include <errno.h>
#include <getopt.h>
#include <stdlib.h>
#include <string.h>
#include <uv.h>

static const struct experiment *const EXPERIMENTS[] = {
    &trace_experiment, &stream_experiment, &push_experiment, &coop_experiment, &adhoc_experiment,
};

/* getopt's codes: ours, then one for each parameter. */
enum { SEED = 256, REPEATS, JOBS, FORMAT, COLUMNS, RELATIVE_TO, PLOT, FIRST_PARAMETER };

enum { MAX_REPEATS = 10000, MAX_JOBS = 1024, WANTS_HELP = 1 };
/* The largest that CSV and JSON readers keep exactly. */
#define MAX_SEED (UINT64_C(1) << 53)

static const struct {
    const char *flag, *shape, *help;
} COMMON[] = {
    {"seed", "N", "the first repeat's seed (default: 1)"},
    {"repeats", "N", "runs of each combination, for 95% confidence intervals (default: 1)"},
    {"jobs", "N", "runs at once (default: one a core)"},
    {"format", "table|csv|json", "how to print the results (default: table)"},
    {"columns", "A,B", "print only these columns"},
    {"relative-to", "NAME", "also give each measure as a ratio to this policy's"},
    {"plot", "FILE", "also draw the results, as .svg or .png"},
};

struct request {
    struct sweep sweep;
    size_t format;
    const char *columns, *baseline, *plot;
};

static const char *experiment_name(size_t index)
{
    return index < COUNT_OF(EXPERIMENTS) ? EXPERIMENTS[index]->name : NULL;
}

static void print_flag(const char *flag, const char *shape, const char *help)
{
    int width = printf("  --%s %s", flag, shape);

    printf("%*s%s", MAX(28 - width, 1), "", help);
}

static void print_common_help(void)
{
    puts("\nEvery experiment takes:");
    for (size_t i = 0; i < COUNT_OF(COMMON); i++) {
        print_flag(COMMON[i].flag, COMMON[i].shape, COMMON[i].help);
        putchar('\n');
    }
}

static int print_overview(void)
{
    puts("Usage: larderfs sim EXPERIMENT [FLAG]...\n\nExperiments, each with its own --help:");
    for (size_t i = 0; i < COUNT_OF(EXPERIMENTS); i++)
        printf("  %-8s %s\n", EXPERIMENTS[i]->name, EXPERIMENTS[i]->summary);
    print_common_help();
    return EXIT_SUCCESS;
}

static void print_parameters(const struct experiment *experiment)
{
    static const char *const shapes[] = {"NAME", "N", "NUMBER", "SIZE", "SIZE|N%", "RATE", "TEXT"};

    for (size_t i = 0; i < experiment->parameter_count; i++) {
        const struct parameter *parameter = &experiment->parameters[i];

        print_flag(parameter->flag, shapes[parameter->kind], parameter->help);
        for (size_t j = 0; parameter->choice && parameter->choice(j); j++)
            printf("%s%s", j ? ", " : ": ", parameter->choice(j));
        printf(*parameter->standard ? " (default: %s)\n" : "%s\n", parameter->standard);
    }
}

static void print_help(const struct experiment *experiment)
{
    printf("Usage: larderfs sim %s ", experiment->name);
    if (experiment->operand)
        printf("[%s] ", experiment->operand);
    printf("[FLAG]...\n\n%s.\nA list A,B,C or a range FROM:TO:STEP sweeps a parameter.\n\n",
           experiment->summary);
    print_parameters(experiment);
    if (experiment->variant) {
        printf("\n%s:\n", experiment->variant->summary);
        print_parameters(experiment->variant);
    }
    print_common_help();
}

static int set_common(struct request *request, int code, const char *text, struct error *error)
{
    int result = 0;

    if (code == SEED)
        result = units_parse_count(text, 0, MAX_SEED, &request->sweep.seed, error);
    else if (code == REPEATS)
        result = units_parse_count(text, 1, MAX_REPEATS, &request->sweep.repeats, error);
    else if (code == JOBS)
        result = units_parse_count(text, 1, MAX_JOBS, &request->sweep.jobs, error);
    else if (code == FORMAT)
        result = units_parse_name(text, report_format_name, &request->format, error);
    else
        *(code == COLUMNS ? &request->columns
          : code == PLOT  ? &request->plot
                          : &request->baseline) = text;
    return result < 0 ? error_set(error, result, "--%s %s: %s", COMMON[code - SEED].flag, text,
                                  error->text)
                      : 0;
}

/* Returns 0, WANTS_HELP or -EINVAL. */
static int parse_flags(struct request *request, int argc, char **argv, struct error *error)
{
    const struct experiment *experiment = request->sweep.experiment;
    struct option flags[COUNT_OF(COMMON) + EXPERIMENT_MAX_PARAMETERS + 2] = {
        {"help", no_argument, NULL, 'h'}};
    int result = 0;

    for (size_t i = 0; i < COUNT_OF(COMMON) + experiment->parameter_count; i++)
        flags[i + 1] = (struct option){i < COUNT_OF(COMMON)
                                           ? COMMON[i].flag
                                           : experiment->parameters[i - COUNT_OF(COMMON)].flag,
                                       required_argument, NULL, SEED + (int)i};
    for (int code; result == 0 && (code = getopt_long(argc, argv, ":h", flags, NULL)) != -1;) {
        if (code >= FIRST_PARAMETER)
            result = sweep_set(&request->sweep, (size_t)(code - FIRST_PARAMETER), optarg, error);
        else if (code >= SEED)
            result = set_common(request, code, optarg, error);
        else if (code == 'h')
            result = WANTS_HELP;
        else
            result =
                error_set(error, -EINVAL, "%s: %s (see larderfs sim %s --help)", argv[optind - 1],
                          code == ':' ? "needs a value" : "unknown flag", experiment->name);
    }
    if (result == 0 && experiment->operand && optind < argc)
        request->sweep.operand = argv[optind++];
    if (result == 0 && optind < argc)
        return error_set(error, -EINVAL, "%s: unexpected argument (see larderfs sim %s --help)",
                         argv[optind], experiment->name);
    return result;
}

static int carry_out(struct request *request, int argc, char **argv, struct error *error)
{
    struct sweep *sweep = &request->sweep;
    struct report *report = NULL;
    int result = parse_flags(request, argc, argv, error);

    if (result == WANTS_HELP) {
        print_help(sweep->experiment);
        return EXIT_SUCCESS;
    }
    if (result < 0 || sweep_check(sweep, error) < 0 ||
        (request->plot && plot_check(sweep, request->plot, error) < 0) ||
        report_plan(sweep, (enum report_format)request->format, request->columns, request->baseline,
                    &report, error) < 0)
        return EXIT_USAGE;
    result = sweep_run(sweep, error);
    if (result == 0)
        report_print(report, stdout);
    if (result == 0 && request->plot)
        result = plot_draw(sweep, request->plot, error);
    report_destroy(report);
    return result == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

static const struct experiment *choose_variant(const struct experiment *experiment, int argc,
                                               char **argv)
{
    const struct experiment *variant = experiment->variant;

    for (int i = 0; variant && i < argc; i++)
        if (text_starts_with(argv[i], variant->selector) &&
            strcspn(argv[i], "=") == strlen(variant->selector))
            return variant;
    return experiment;
}

int command_sim(int argc, char **argv)
{
    struct request request = {0};
    struct error error;
    size_t index = 0;

    if (argc > 1 && (strcmp(argv[1], "--help") == 0 || strcmp(argv[1], "-h") == 0))
        return print_overview();
    if (units_parse_name(argc > 1 ? argv[1] : "", experiment_name, &index, &error) < 0) {
        log_error("sim%s%s: %s", argc > 1 ? " " : "", argc > 1 ? argv[1] : "", error.text);
        return EXIT_USAGE;
    }
    sweep_init(&request.sweep, choose_variant(EXPERIMENTS[index], argc, argv));
    request.sweep.jobs = uv_available_parallelism();

    int status = carry_out(&request, argc - 1, argv + 1, &error);
    if (status != EXIT_SUCCESS)
        log_error("%s", error.text);
    sweep_clear(&request.sweep);
    return status;
}
