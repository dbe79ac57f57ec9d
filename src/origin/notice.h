/* Notices: login forms and "quota used up" pages that come with status 200 in place of a file.
 *
 * A reply that looks like one is believed only on the word of the folder's listing. Private to
 * src/origin. */
#pragma once

#include "origin/request.h"

/* Whether a reply that is not the version expected is no version at all. `validated_size` is the
 * size of the file expected if that should have had a validator, and otherwise 0. With
 * `replaces_copy`, believing the reply would cost a whole cached file. */
bool notice_stands_in(const struct request *request, const struct reply *reply,
                      int64_t validated_size, bool replaces_copy);

/* Explains that a notice is no answer, and returns -EHOSTUNREACH. */
int notice_refuse(struct error *error);
