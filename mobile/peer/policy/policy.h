/* Which files this host keeps for the sake of the group. Loop thread only. */
#pragma once

#include "mobile/peer/state/state.h"

/* coop_cache.c: cooperative caching. */
void coop_cache_notice(struct peers *peers, const struct event *event);
bool coop_cache_victim(void *source, bool streams, uint64_t *key);
enum opinion coop_cache_admit(void *source, uint64_t key, uint64_t size, uint64_t bytes);

/* replicas.c: placement. */
void replicas_open(struct peers *peers);
void replicas_close(struct peers *peers);
void replicas_tick(struct peers *peers);
void replicas_notice(struct peers *peers, const struct event *event);
void replicas_hear(struct peers *peers, uint64_t from, const struct frame *demands);
json_t *replicas_report(const struct peers *peers);
