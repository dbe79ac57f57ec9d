/* Has the next track or episode ready for a player that nears the end of this one: its opening, the
 * tags at its end, and its path and version current, so that it starts with no round trip.
 *
 * A player may read to the end minutes before it has played that far, so all this is kept current
 * for as long as the file stays open, up to a limit. Loop thread only. */
#pragma once

struct handle;

/* Harmless if it has been called before. */
void next_track_follow(struct handle *handle);

/* The handle is closing. What has been asked for still comes. */
void next_track_stop(struct handle *handle);
