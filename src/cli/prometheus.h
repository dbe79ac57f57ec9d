/* A status report in Prometheus's text format. */
#pragma once

#include <jansson.h>
#include <stdio.h>

void prometheus_print(const json_t *report, FILE *out);
