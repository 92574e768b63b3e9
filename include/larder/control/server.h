/* The daemon's end of the control socket. One thread drives it; each request gets its own. */
#pragma once

#include <sys/types.h>

#include <larder/control/connection.h>

struct control_server;

/* Returns the socket for the mount with this device number. */
int control_server_listen(dev_t device);
/* Takes `listener`. */
int control_server_create(int listener, control_handler *handler, void *context,
			  struct control_server **server);

/* Lets every user connect, as a guest. For a mount with allow_other. */
void control_server_admit_guests(struct control_server *server);

/* The descriptor to poll. When it is readable, call control_server_accept(). */
int control_server_fd(const struct control_server *server);
void control_server_accept(struct control_server *server);

/* Takes no more requests, and ends those that run. Accepts NULL. */
void control_server_stop(struct control_server *server);
/*
 * Call after control_server_stop(). Hangs up, which tells `larder unmount` that the cache is
 * closed. Accepts NULL.
 */
void control_server_destroy(struct control_server *server);
