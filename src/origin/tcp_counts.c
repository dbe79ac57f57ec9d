/* A file of its own, since only the kernel's header has the whole of struct tcp_info, and that
 * clashes with the C library's, which libuv includes. */
#include "origin/tcp_counts.h"

#include <linux/tcp.h>
#include <netinet/in.h>
#include <sys/socket.h>

uint64_t tcp_received(int socket)
{
    struct tcp_info info = {0};
    socklen_t length = sizeof(info);

    getsockopt(socket, IPPROTO_TCP, TCP_INFO, &info, &length);
    return info.tcpi_bytes_received;
}

uint64_t tcp_receive_buffer(int socket)
{
    int bytes = 0;
    socklen_t length = sizeof(bytes);

    getsockopt(socket, SOL_SOCKET, SO_RCVBUF, &bytes, &length);
    return (uint64_t)bytes;
}

void tcp_set_receive_buffer(int socket, uint64_t bytes)
{
    int half = (int)(bytes / 2); /* which the kernel doubles */

    setsockopt(socket, SOL_SOCKET, SO_RCVBUF, &half, sizeof(half));
}
