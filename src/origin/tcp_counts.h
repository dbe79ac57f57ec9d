/* What the kernel knows of a TCP socket's incoming bytes. Private to src/origin. */
#pragma once

#include <stdint.h>

/* All that have arrived, read or not. 0 if the kernel does not say. */
uint64_t tcp_received(int socket);

/* The most that the server can send ahead of what has been read. */
uint64_t tcp_receive_buffer(int socket);

/* The kernel no longer adapts a buffer that has been set. */
void tcp_set_receive_buffer(int socket, uint64_t bytes);
