/* The list in tier.servers. */
#include <larder/config/config.h>

#include <ctype.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define SEPARATORS   ", \t"
#define DEFAULT_PORT 11211

#define DIGITS	     "0123456789"
#define NAME_LETTERS "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ._-" DIGITS

/* Each of these returns what follows, or NULL. */
static const char *parse_host(const char *text, char host[CONFIG_HOST_MAX])
{
	bool bracketed = *text == '[';
	size_t length = strspn(text += bracketed, bracketed ? NAME_LETTERS ":%" : NAME_LETTERS);

	if (!length || length >= CONFIG_HOST_MAX || (bracketed && text[length] != ']'))
		return NULL;
	for (size_t i = 0; i < length; i++)
		host[i] = (char)tolower((unsigned char)text[i]);
	host[length] = '\0';
	return text + length + bracketed;
}

static const char *parse_port(const char *text, uint16_t *port)
{
	*port = DEFAULT_PORT;
	if (*text != ':')
		return text;

	size_t length = strspn(++text, DIGITS);
	unsigned long number = length ? strtoul(text, NULL, 10) : 0;

	*port = (uint16_t)number;
	return number && number <= UINT16_MAX ? text + length : NULL;
}

static bool is_among(const struct config_server *server, const struct config_server *servers,
		     int count)
{
	for (int i = 0; i < count; i++)
		if (servers[i].port == server->port && strcmp(servers[i].host, server->host) == 0)
			return true;
	return false;
}

int config_parse_servers(const char *list, struct config_server servers[CONFIG_SERVERS_MAX])
{
	int count = 0;

	while (*(list += strspn(list, SEPARATORS))) {
		struct config_server server;

		list = parse_host(list, server.host);
		if (list)
			list = parse_port(list, &server.port);
		if (!list || (*list && !strchr(SEPARATORS, *list)) ||
		    is_among(&server, servers, count))
			return -EINVAL;
		if (count == CONFIG_SERVERS_MAX)
			return -ERANGE;
		servers[count++] = server;
	}
	return count;
}
