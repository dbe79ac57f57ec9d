/* The one-line explanation that travels beside a negative errno. */
#pragma once

struct error {
    char text[1024];
};

/* Words the explanation, cutting what does not fit. The arguments may include the present text,
 * to put context in front of it. `error` may be NULL. */
__attribute__((format(printf, 2, 3))) void error_format(struct error *error, const char *format,
                                                        ...);

/* Words the explanation and yields `code`, for `return error_set(error, -EINVAL, ...)`. */
#define error_set(error, code, ...)                                                                \
    __extension__({                                                                                \
        int error_code_ = (code);                                                                  \
        error_format(error, __VA_ARGS__);                                                          \
        error_code_;                                                                               \
    })
