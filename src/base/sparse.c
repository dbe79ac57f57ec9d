#include "base/sparse.h"

#include "base/memory.h"
#include "base/numbers.h"

#include <stdalign.h>
#include <string.h>

enum { MAX_PAGE_ITEMS = 64 };

struct page {
    uint64_t first;
    alignas(uint64_t) char items[];
};

void sparse_init(struct sparse *array, size_t item_size, uint64_t length)
{
    *array = (struct sparse){
        .item_size = item_size,
        .page_items = (size_t)CLAMP(length, 1, MAX_PAGE_ITEMS),
    };
}

void sparse_clear(struct sparse *array)
{
    size_t cursor = 0;

    for (struct page *page; (page = map_next(&array->pages, &cursor));)
        free(page);
    map_clear(&array->pages);
}

void *sparse_find(const struct sparse *array, uint64_t index)
{
    struct page *page = map_get(&array->pages, index / array->page_items);

    return page ? page->items + (index - page->first) * array->item_size : NULL;
}

void *sparse_touch(struct sparse *array, uint64_t index)
{
    uint64_t number = index / array->page_items;
    struct page *page = map_get(&array->pages, number);

    if (!page) {
        page = memory_zeroed(1, sizeof(*page) + array->page_items * array->item_size);
        page->first = number * array->page_items;
        map_put(&array->pages, number, page);
    }
    return page->items + (index - page->first) * array->item_size;
}

void sparse_erase(struct sparse *array, uint64_t index)
{
    uint64_t number = index / array->page_items;
    struct page *page = map_get(&array->pages, number);

    if (!page)
        return;
    memset(page->items + (index - page->first) * array->item_size, 0, array->item_size);
    if (page->items[0] == 0 &&
        memcmp(page->items, page->items + 1, array->page_items * array->item_size - 1) == 0) {
        map_remove(&array->pages, number);
        free(page);
    }
}

void sparse_visit(const struct sparse *array,
                  void (*visit)(void *context, uint64_t index, void *item), void *context)
{
    size_t cursor = 0;

    for (struct page *page; (page = map_next(&array->pages, &cursor));)
        for (size_t i = 0; i < array->page_items; i++)
            visit(context, page->first + i, page->items + i * array->item_size);
}
