#include <larder/base/log.h>

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <syslog.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/escape.h>
#include <larder/base/lock.h>
#include <larder/base/util.h>

#include "log_file.h"

#define MESSAGE_MAX 4096
/* The messages that are allowed in this time may all come at once. */
#define BURST_TIME     (100 * SECOND)
#define INTERVAL       SECOND
#define DEBUG_INTERVAL (10 * MILLISECOND)

enum sink {
	SINK_STDERR,
	SINK_JOURNAL,
	SINK_SYSLOG
};

struct allowance {
	int64_t paid_until; /* each message moves this on by its interval */
	uint64_t dropped;
};

static struct {
	struct lock lock; /* guards the rest; never held while writing, which can block */
	struct allowance ordinary, debug;
	enum sink sink;
} state = { .lock = LOCK_INITIALIZER(LOCK_LOG) };

static _Atomic enum log_level least_level = LOG_LEVEL_INFO;

static const struct {
	const char *name;
	int priority;
} levels[] = {
	[LOG_LEVEL_ERROR] = { "error", LOG_ERR },
	[LOG_LEVEL_WARNING] = { "warning", LOG_WARNING },
	[LOG_LEVEL_INFO] = { "info", LOG_INFO },
	[LOG_LEVEL_DEBUG] = { "debug", LOG_DEBUG },
};

struct permit {
	bool granted;
	enum sink sink;
	uint64_t dropped; /* since the last message */
};

static struct permit ask_permit(bool debug)
{
	struct allowance *allowance = debug ? &state.debug : &state.ordinary;
	int64_t now = clock_monotonic();
	struct permit permit = { 0 };

	lock_acquire(&state.lock);
	if (allowance->paid_until - now < BURST_TIME) {
		permit = (struct permit){ true, state.sink, allowance->dropped };
		allowance->paid_until =
			MAX(allowance->paid_until, now) + (debug ? DEBUG_INTERVAL : INTERVAL);
		allowance->dropped = 0;
	} else {
		allowance->dropped++;
	}
	lock_release(&state.lock);
	return permit;
}

static void write_line(const struct permit *permit, enum log_level level, const char *text)
{
	bool filed = log_file_write(levels[level].name, text);

	if (permit->sink == SINK_JOURNAL)
		fprintf(stderr, "<%d>%s\n", levels[level].priority, text);
	else if (permit->sink == SINK_STDERR)
		fprintf(stderr, "larder: %s%s\n", level == LOG_LEVEL_WARNING ? "warning: " : "",
			text);
	else if (!filed)
		syslog(levels[level].priority, "%s", text);
}

__attribute__((format(printf, 2, 0))) static void log_message(enum log_level level,
							      const char *format, va_list arguments)
{
	if (!log_wants(level))
		return;

	char message[MESSAGE_MAX], text[ESCAPED_SIZE(MESSAGE_MAX)];
	int saved_errno = errno;
	struct permit permit = ask_permit(level == LOG_LEVEL_DEBUG);

	if (!permit.granted)
		return;
	if (permit.dropped) {
		snprintf(text, sizeof(text), "%" PRIu64 " messages were left out", permit.dropped);
		write_line(&permit, level == LOG_LEVEL_DEBUG ? level : LOG_LEVEL_WARNING, text);
	}
	errno = saved_errno;
	if (vsnprintf(message, sizeof(message), format, arguments) >= 0)
		write_line(&permit, level, escape_text(text, sizeof(text), message));
	errno = saved_errno;
}

void log_error(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_message(LOG_LEVEL_ERROR, format, arguments);
	va_end(arguments);
}

void log_warning(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_message(LOG_LEVEL_WARNING, format, arguments);
	va_end(arguments);
}

void log_info(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_message(LOG_LEVEL_INFO, format, arguments);
	va_end(arguments);
}

void log_debug(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_message(LOG_LEVEL_DEBUG, format, arguments);
	va_end(arguments);
}

void log_set_level(enum log_level level)
{
	least_level = level;
}

bool log_wants(enum log_level level)
{
	return level <= atomic_load_explicit(&least_level, memory_order_relaxed);
}

static void set_sink(enum sink sink)
{
	lock_acquire(&state.lock);
	state.sink = sink;
	lock_release(&state.lock);
}

/* The variable is inherited, so it counts only if it names this very stream. */
void log_detect_journal(void)
{
	const char *journal = getenv("JOURNAL_STREAM");
	struct stat stream;
	char own[64];

	if (!journal || fstat(STDERR_FILENO, &stream) != 0)
		return;
	snprintf(own, sizeof(own), "%ju:%ju", (uintmax_t)stream.st_dev, (uintmax_t)stream.st_ino);
	if (strcmp(journal, own) == 0)
		set_sink(SINK_JOURNAL);
}

void log_use_syslog(void)
{
	openlog("larder", LOG_PID, LOG_DAEMON);
	set_sink(SINK_SYSLOG);
}
