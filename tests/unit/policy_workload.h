/* Seeded synthetic request streams, and their replay through a policy. */
#pragma once

#include "policies/policy.h"

struct request {
    uint32_t id; /* numbered from 0 */
    uint64_t size;
};

struct trace {
    struct request *requests;
    size_t count, id_end;
};

/* Each request is drawn from one source. What the shares leave goes to a Zipf catalogue. */
struct recipe {
    const char *name;
    double exponent;  /* of the catalogue's popularity */
    double catalogue; /* its objects per request of the trace */

    double fresh;  /* share: an object not seen before */
    double recent; /* share: the object at a log-uniform depth of the LRU stack */
    double shots;  /* share: an object that is popular for a while, from its birth */
    double loop;   /* share: the next object of a cycle */

    unsigned shifts; /* times that the catalogue is replaced by another */
    unsigned scans;  /* runs of fresh objects, each a twentieth of the trace */

    double spread; /* σ of the log-normal sizes */
    double slope;  /* size goes as popularity rank to this power, so above 0 popular is small */
};

/* The family that pnorm-auto is measured on, by index, then NULL. */
const struct recipe *workload_recipe(size_t index);
const struct recipe *workload_named(const char *name);

/* The caller frees `requests`. */
struct trace workload_make(const struct recipe *recipe, size_t count, uint64_t seed);

uint64_t workload_unique_bytes(const struct trace *trace);

/* The bytes missed from a cold start by the policy of this name. */
uint64_t workload_replay(const struct trace *trace, const char *name, uint64_t capacity);
