#include <larder/base/address.h>

#include <arpa/inet.h>
#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <strings.h>

#include <larder/base/units.h>

int address_parse(const char *text, struct address *address)
{
	const char *colon = strrchr(text, ':');
	size_t length = colon ? (size_t)(colon - text) : 0;
	char host[INET6_ADDRSTRLEN + 2];
	uint64_t port;

	if (length >= sizeof(host) || units_parse_count(colon ? colon + 1 : text, &port) < 0)
		return -EINVAL;
	if (port < 1 || port > UINT16_MAX)
		return -ERANGE;
	snprintf(host, sizeof(host), "%.*s", (int)length, text);
	if (*host == '[' && host[length - 1] == ']') {
		host[length - 1] = '\0';
		*address = (struct address){ .v6 = { .sin6_family = AF_INET6,
						     .sin6_port = htons(port) },
					     .length = sizeof(address->v6) };
		return inet_pton(AF_INET6, host + 1, &address->v6.sin6_addr) == 1 ? 0 : -EINVAL;
	}
	*address = (struct address){ .v4 = { .sin_family = AF_INET,
					     .sin_port = htons(port),
					     .sin_addr.s_addr = htonl(INADDR_LOOPBACK) },
				     .length = sizeof(address->v4) };
	if (!*host || strcasecmp(host, "localhost") == 0)
		return 0;
	return inet_pton(AF_INET, host, &address->v4.sin_addr) == 1 ? 0 : -EINVAL;
}
