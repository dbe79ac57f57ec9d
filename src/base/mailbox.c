#include "base/mailbox.h"

static void on_wake(uv_async_t *wake)
{
    mailbox_deliver(container_of(wake, struct mailbox, wake));
}

void mailbox_open(struct mailbox *mailbox, uv_loop_t *loop)
{
    pthread_mutex_init(&mailbox->lock, NULL);
    list_init(&mailbox->tasks);
    /* Cannot fail: the loop made its wake-up descriptor when it was initialised. */
    uv_async_init(loop, &mailbox->wake, on_wake);
}

void mailbox_post(struct mailbox *mailbox, struct task *task)
{
    pthread_mutex_lock(&mailbox->lock);
    list_append(&mailbox->tasks, &task->link);
    /* Under the lock, because this very task may be the one that closes the mailbox. */
    uv_async_send(&mailbox->wake);
    pthread_mutex_unlock(&mailbox->lock);
}

void mailbox_deliver(struct mailbox *mailbox)
{
    struct list tasks;

    pthread_mutex_lock(&mailbox->lock);
    list_take(&tasks, &mailbox->tasks);
    pthread_mutex_unlock(&mailbox->lock);
    for (struct list *link; (link = list_pop(&tasks));) {
        struct task *task = container_of(link, struct task, link);

        task->deliver(task);
    }
}

void mailbox_close(struct mailbox *mailbox, uv_close_cb closed)
{
    mailbox_deliver(mailbox);
    uv_close((uv_handle_t *)&mailbox->wake, closed);
}
