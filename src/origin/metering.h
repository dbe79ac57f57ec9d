/* Keeps what a server sends within the allowance that all servers share. Private to src/origin.
 *
 * A server sends what it was asked for whether or not that is read. So an attempt books its reply
 * before it is sent, a range is cut to what is not booked yet, and a request that does not fit
 * beside the others waits for them. The bytes themselves are counted at the sockets. */
#pragma once

#include "origin/attempt.h"
#include "origin/http_connection.h"

enum admission {
    ADMISSION_NOW,
    ADMISSION_LATER, /* once other replies have come */
    ADMISSION_NEVER, /* its reply cannot be had in parts, and is longer than what is left */
};

enum admission metering_admit(const struct request *request);

/* Explains ADMISSION_NEVER, and returns -EDQUOT. */
int metering_refuse(struct request *request);

/* Before the attempt is prepared: sets its call's `most_bytes`. */
void metering_book(struct attempt *attempt);

/* Just before the attempt is sent on this connection. */
void metering_note_connection(struct attempt *attempt, struct http_connection *connection);

/* Takes a reply's headers and the verdict on them. Returns that, or another if the body does not
 * fit. */
int metering_note_head(struct attempt *attempt, const struct reply *reply, int verdict);

/* For each piece of a body. False if the rest must not be read. */
bool metering_note_body(struct attempt *attempt, size_t length);

/* Before the attempt's transfer is removed. */
void metering_release(struct attempt *attempt);
