#include "base/mailbox.h"

static void on_wake(uv_async_t *wake)
{
    mailbox_deliver(container_of(wake, struct mailbox, wake));
}

void mailbox_open(struct mailbox *mailbox, uv_loop_t *loop)
{
    pthread_mutex_init(&mailbox->lock, NULL);
    list_init(&mailbox->letters);
    /* Cannot fail: the loop made its wake-up descriptor when it was initialised. */
    uv_async_init(loop, &mailbox->wake, on_wake);
}

void mailbox_post(struct mailbox *mailbox, struct letter *letter)
{
    pthread_mutex_lock(&mailbox->lock);
    list_append(&mailbox->letters, &letter->link);
    /* Under the lock, because this very letter may be the one that closes the mailbox. */
    uv_async_send(&mailbox->wake);
    pthread_mutex_unlock(&mailbox->lock);
}

void mailbox_deliver(struct mailbox *mailbox)
{
    struct list letters;

    pthread_mutex_lock(&mailbox->lock);
    list_take(&letters, &mailbox->letters);
    pthread_mutex_unlock(&mailbox->lock);
    for (struct list *link; (link = list_pop(&letters));) {
        struct letter *letter = container_of(link, struct letter, link);

        letter->deliver(letter);
    }
}

void mailbox_close(struct mailbox *mailbox, uv_close_cb closed)
{
    mailbox_deliver(mailbox);
    uv_close((uv_handle_t *)&mailbox->wake, closed);
}
