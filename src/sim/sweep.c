#include "sim/sweep.h"

#include "base/memory.h"
#include "base/numbers.h"
#include "base/text.h"
#include "base/units.h"

#include <assert.h>
#include <errno.h>
#include <math.h>
#include <string.h>

static void clear_list(struct value_list *list)
{
    for (size_t i = 0; i < list->count; i++)
        free(list->values[i].text);
    free(list->values);
    *list = (struct value_list){0};
}

static int parse_bytes(const struct parameter *parameter, const char *text, double *number,
                       struct error *error)
{
    uint64_t bytes = 0;
    int result = parameter->kind == PARAMETER_RATE ? units_parse_rate(text, &bytes, error)
                                                   : units_parse_size(text, &bytes, error);

    *number = (double)bytes;
    if (result == 0 && (*number < parameter->low || *number > parameter->high))
        return error_set(error, -EINVAL, "out of range (use %.16g to %.16g bytes)", parameter->low,
                         parameter->high);
    return result;
}

static int parse_percent(const char *text, double *number, struct error *error)
{
    char *digits = text_format("%.*s", (int)strlen(text) - 1, text);
    int result = units_parse_number(digits, 1e-9, 1000, number, error);

    free(digits);
    return result;
}

static int parse_value(const struct parameter *parameter, const char *text, struct value *value,
                       struct error *error)
{
    uint64_t count = 0;
    size_t index = 0;
    int result = 0;

    *value =
        (struct value){.percent = parameter->kind == PARAMETER_ROOM && text_ends_with(text, "%")};
    if (value->percent)
        return parse_percent(text, &value->number, error);
    switch (parameter->kind) {
    case PARAMETER_NAME:
        result = units_parse_name(text, parameter->choice, &index, error);
        value->number = (double)index;
        return result;
    case PARAMETER_COUNT:
        result = units_parse_count(text, (uint64_t)parameter->low, (uint64_t)parameter->high,
                                   &count, error);
        value->number = (double)count;
        return result;
    case PARAMETER_NUMBER:
        return units_parse_number(text, parameter->low, parameter->high, &value->number, error);
    case PARAMETER_TEXT:
        return 0;
    default:
        return parse_bytes(parameter, text, &value->number, error);
    }
}

static int add_value(const struct parameter *parameter, const char *text, struct value_list *list,
                     struct error *error)
{
    struct value value;
    int result = parse_value(parameter, text, &value, error);

    if (result < 0)
        return result;
    if (list->count == SWEEP_MAX_VALUES)
        return error_set(error, -EINVAL, "over %d values", SWEEP_MAX_VALUES);
    value.text = text_copy(text);
    list->values = memory_resize(list->values, list->count + 1, sizeof(value));
    list->values[list->count++] = value;
    return 0;
}

/* Cuts `text` at its colons. */
static int add_range(const struct parameter *parameter, char *text, struct value_list *list,
                     struct error *error)
{
    struct parameter unbounded = *parameter;
    struct value bounds[3];
    int result = 0;

    unbounded.low = 0;
    for (size_t i = 0; i < COUNT_OF(bounds) && result == 0; i++) {
        const char *part = strsep(&text, ":");

        result = part ? parse_value(i == 2 ? &unbounded : parameter, part, &bounds[i], error)
                      : error_set(error, -EINVAL, "a range is FROM:TO:STEP");
    }
    if (result < 0)
        return result;
    double from = bounds[0].number, to = bounds[1].number, step = bounds[2].number;

    if (text || !(step > 0) || !isfinite(to + step) || from > to ||
        bounds[0].percent != bounds[1].percent || bounds[0].percent != bounds[2].percent)
        return error_set(error, -EINVAL,
                         "a range is FROM:TO:STEP, rising, all in one kind of unit");
    /* The margin lets 0:1:0.1 reach 1. */
    for (unsigned i = 0; result == 0 && from + i * step <= to + step * 1e-9; i++) {
        char *item =
            text_format("%.15g%s", fmin(from + i * step, to), bounds[0].percent ? "%" : "");

        result = add_value(parameter, item, list, error);
        free(item);
    }
    return result;
}

int sweep_set(struct sweep *sweep, size_t parameter, const char *text, struct error *error)
{
    const struct parameter *described = &sweep->experiment->parameters[parameter];
    bool whole = described->kind == PARAMETER_TEXT;
    struct value_list list = {0};
    char *copy = text_copy(text), *rest = copy;
    int result = 0;

    for (char *item; result == 0 && (item = strsep(&rest, whole ? "" : ","));) {
        bool range = !whole && described->kind != PARAMETER_NAME && strchr(item, ':');

        result = range ? add_range(described, item, &list, error)
                       : add_value(described, item, &list, error);
    }
    free(copy);
    if (result < 0) {
        clear_list(&list);
        return error_set(error, result, "--%s %s: %s", described->flag, text, error->text);
    }
    clear_list(&sweep->lists[parameter]);
    sweep->lists[parameter] = list;
    return 0;
}

void sweep_init(struct sweep *sweep, const struct experiment *experiment)
{
    struct error error;

    assert(experiment->parameter_count <= EXPERIMENT_MAX_PARAMETERS);
    assert(experiment->measure_count <= EXPERIMENT_MAX_MEASURES);
    *sweep = (struct sweep){.experiment = experiment, .seed = 1, .repeats = 1, .jobs = 1};
    for (size_t i = 0; i < experiment->parameter_count; i++) {
        sweep_set(sweep, i, experiment->parameters[i].standard, &error);
        assert(sweep->lists[i].count);
    }
}

void sweep_clear(struct sweep *sweep)
{
    for (size_t i = 0; sweep->timelines && i < sweep_combinations(sweep); i++)
        buffer_clear(&sweep->timelines[i]);
    free(sweep->timelines);
    for (size_t i = 0; i < sweep->experiment->parameter_count; i++)
        clear_list(&sweep->lists[i]);
    free(sweep->estimates);
}

/* How far apart two combinations are that differ by one step of `parameter`. */
static size_t stride_of(const struct sweep *sweep, size_t parameter)
{
    size_t stride = 1;

    for (size_t i = 0; i < parameter; i++)
        stride = MIN(stride * sweep->lists[i].count, SWEEP_MAX_TRIALS + 1);
    return stride;
}

size_t sweep_combinations(const struct sweep *sweep)
{
    return stride_of(sweep, sweep->experiment->parameter_count);
}

size_t sweep_index(const struct sweep *sweep, size_t combination, size_t parameter)
{
    return combination / stride_of(sweep, parameter) % sweep->lists[parameter].count;
}

const struct value *sweep_value(const struct sweep *sweep, size_t combination, size_t parameter)
{
    return &sweep->lists[parameter].values[sweep_index(sweep, combination, parameter)];
}

size_t sweep_with(const struct sweep *sweep, size_t combination, size_t parameter, size_t index)
{
    size_t stride = stride_of(sweep, parameter);

    return combination - sweep_index(sweep, combination, parameter) * stride + index * stride;
}

void sweep_values(const struct sweep *sweep, size_t combination, struct value *values)
{
    for (size_t i = 0; i < sweep->experiment->parameter_count; i++)
        values[i] = *sweep_value(sweep, combination, i);
}

int sweep_check(const struct sweep *sweep, struct error *error)
{
    struct value values[EXPERIMENT_MAX_PARAMETERS];
    int result = 0;

    if (sweep_combinations(sweep) * sweep->repeats > SWEEP_MAX_TRIALS)
        return error_set(error, -E2BIG, "over %d runs (sweep fewer values)", SWEEP_MAX_TRIALS);
    for (size_t i = 0; sweep->experiment->check && result == 0 && i < sweep_combinations(sweep);
         i++) {
        sweep_values(sweep, i, values);
        result = sweep->experiment->check(values, error);
    }
    if (result == 0 && sweep->experiment->check_operand)
        result = sweep->experiment->check_operand(sweep->operand, sweep->lists, error);
    return result;
}

const struct estimate *sweep_estimate(const struct sweep *sweep, size_t combination, size_t measure)
{
    return &sweep->estimates[combination * sweep->experiment->measure_count + measure];
}
