/* The names of conflict copies: notes.conflict-HOST-YYYYMMDD-HHMMSS.txt for notes.txt. */
#include <larder/writeback/internal/state.h>

#include <fnmatch.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#define MAX_EXTENSION 32
#define DIGITS_4      "[0-9][0-9][0-9][0-9]"
#define MAX_HOST      64

void conflict_name(char name[NAME_MAX + 1], const char *text, unsigned number)
{
	char host[MAX_HOST + 1] = "", stamp[32] = "", tag[MAX_HOST + 64];
	const char *dot = strrchr(text, '.');
	time_t now = time(NULL);
	struct tm local;

	if (!dot || dot == text || strlen(dot) > MAX_EXTENSION)
		dot = text + strlen(text);
	gethostname(host, MAX_HOST);
	for (char *slash; (slash = strchr(host, '/'));)
		*slash = '_';
	if (localtime_r(&now, &local))
		strftime(stamp, sizeof(stamp), "%Y%m%d-%H%M%S", &local);
	if (number)
		snprintf(stamp + strlen(stamp), sizeof(stamp) - strlen(stamp), "-%u", number + 1);

	size_t room =
		NAME_MAX - snprintf(tag, sizeof(tag), ".conflict-%s-%s", host, stamp) - strlen(dot);
	size_t stem = dot - text;

	while (stem > room || (stem && (text[stem] & 0xc0) == 0x80))
		stem--;
	stpcpy(stpcpy(mempcpy(name, text, stem), tag), dot);
}

bool writeback_is_conflict_name(const char *name)
{
	return fnmatch("*.conflict-*-" DIGITS_4 DIGITS_4 "-" DIGITS_4 "[0-9][0-9]*", name, 0) == 0;
}
