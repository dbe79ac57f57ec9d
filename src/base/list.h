/* An intrusive circular list. The head and the links share one type; a link that is in no list
 * is either zeroed or points to itself. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

struct list {
    struct list *next, *previous;
};

#define container_of(pointer, type, member)                                                        \
    ((type *)(void *)((char *)(pointer)-offsetof(type, member)))

/* Visits each link in order. The body may remove the current link, but no other. */
#define list_for_each(link, head)                                                                  \
    for (struct list *link = (head)->next, *link##_next = link->next; link != (head);              \
         link = link##_next, link##_next = link->next)

static inline void list_init(struct list *head)
{
    head->next = head->previous = head;
}

static inline bool list_is_empty(const struct list *head)
{
    return head->next == head;
}

static inline size_t list_length(const struct list *head)
{
    size_t length = 0;

    list_for_each(link, head)
        length++;
    return length;
}

static inline bool list_is_linked(const struct list *link)
{
    return link->next && link->next != link;
}

/* Puts `link` just before `at`, which is the tail when `at` is the head. */
static inline void list_append(struct list *at, struct list *link)
{
    link->next = at;
    link->previous = at->previous;
    at->previous->next = link;
    at->previous = link;
}

/* Harmless on a link that is in no list. */
static inline void list_remove(struct list *link)
{
    if (link->next) {
        link->previous->next = link->next;
        link->next->previous = link->previous;
    }
    list_init(link);
}

/* Removes and returns the first link, or NULL. */
static inline struct list *list_pop(struct list *head)
{
    struct list *link = head->next;

    if (link == head)
        return NULL;
    head->next = link->next;
    link->next->previous = head;
    list_init(link);
    return link;
}

/* Moves everything in `from` to the end of `to`. */
static inline void list_splice(struct list *to, struct list *from)
{
    if (list_is_empty(from))
        return;
    from->next->previous = to->previous;
    to->previous->next = from->next;
    from->previous->next = to;
    to->previous = from->previous;
    list_init(from);
}

/* Makes `to` the head of everything in `from`, which is left empty. */
static inline void list_take(struct list *to, struct list *from)
{
    list_init(to);
    list_splice(to, from);
}
