#include "origin/aim.h"

#include "base/memory.h"
#include "base/text.h"
#include "origin/request.h"

/* Stands in for a request's kind, and differs from it only in where an attempt starts. */
struct aim {
    struct request_kind kind;
    const struct request_kind *plain;
    char *url;
};

static struct aim *aim_of(const struct request *request)
{
    return container_of((struct request_kind *)request->kind, struct aim, kind);
}

static void prepare(struct request *request, struct call *call)
{
    const struct aim *aim = aim_of(request);

    aim->plain->prepare(request, call);
    if (!request->location)
        request->location = text_copy(aim->url);
}

static void destroy(struct request *request)
{
    struct aim *aim = aim_of(request);

    aim->plain->destroy(request);
    free(aim->url);
    free(aim);
}

void request_aim(struct request *request, const char *url)
{
    struct aim *aim = memory_new(struct aim);

    *aim = (struct aim){*request->kind, request->kind, text_copy(url)};
    aim->kind.prepare = prepare;
    aim->kind.destroy = destroy;
    request->kind = &aim->kind;
}
