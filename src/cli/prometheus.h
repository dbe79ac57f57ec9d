/* A status report in Prometheus's text format. */
#pragma once

#include <jansson.h>
#include <stdio.h>

/* `reports` is an array. */
void prometheus_print(const json_t *reports, FILE *out);
