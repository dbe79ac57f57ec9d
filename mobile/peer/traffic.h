/* What joins the layers of peer mode. Loop thread only. */
#pragma once

#include "mobile/peer/policy/policy.h"
#include "mobile/peer/transfer/transfer.h"

/* traffic.c */
extern const struct neighbour_callbacks TRAFFIC_CALLBACKS;
extern const struct peer_callbacks MACHINE_CALLBACKS;

/* report.c */
void peers_report(void *source, json_t *status);
