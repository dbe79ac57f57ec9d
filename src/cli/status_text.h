/* Status reports as text for people, on standard output. */
#pragma once

#include <jansson.h>

void status_print_mount(const json_t *report);
void status_print_path(const json_t *report);
