/* Addresses to listen on. No name is looked up, so nothing here can wait. */
#pragma once

#include <netinet/in.h>
#include <sys/socket.h>

struct address {
	union {
		struct sockaddr any;
		struct sockaddr_in v4;
		struct sockaddr_in6 v6;
	};
	socklen_t length;
};

/* "192.0.2.1:9100" or "[::1]:9100"; "9100", ":9100" and "localhost:9100" mean loopback. */
int address_parse(const char *text, struct address *address);
