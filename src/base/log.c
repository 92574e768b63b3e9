#include <larder/base/log.h>

#include <errno.h>
#include <inttypes.h>
#include <stdarg.h>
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

#define MESSAGE_MAX 4096
#define BURST	    100 /* messages that may come at once */
#define INTERVAL    SECOND

enum sink {
	SINK_STDERR,
	SINK_JOURNAL,
	SINK_SYSLOG
};

static struct {
	struct lock lock;   /* guards the rest; never held while writing, which can block */
	int64_t paid_until; /* each message moves this on by INTERVAL */
	uint64_t dropped;
	enum sink sink;
} state = { .lock = LOCK_INITIALIZER(LOCK_LOG) };

struct permit {
	bool granted;
	enum sink sink;
	uint64_t dropped; /* since the last message */
};

static struct permit ask_permit(void)
{
	int64_t now = clock_monotonic();
	struct permit permit = { 0 };

	lock_acquire(&state.lock);
	if (state.paid_until - now < BURST * INTERVAL) {
		permit = (struct permit){ true, state.sink, state.dropped };
		state.paid_until = MAX(state.paid_until, now) + INTERVAL;
		state.dropped = 0;
	} else {
		state.dropped++;
	}
	lock_release(&state.lock);
	return permit;
}

static void write_line(const struct permit *permit, int priority, const char *text)
{
	if (permit->sink == SINK_SYSLOG)
		syslog(priority, "%s", text);
	else if (permit->sink == SINK_JOURNAL)
		fprintf(stderr, "<%d>%s\n", priority, text);
	else
		fprintf(stderr, "larder: %s%s\n", priority == LOG_WARNING ? "warning: " : "", text);
}

__attribute__((format(printf, 2, 0))) static void log_message(int priority, const char *format,
							      va_list arguments)
{
	char message[MESSAGE_MAX], text[ESCAPED_SIZE(MESSAGE_MAX)];
	int saved_errno = errno;
	struct permit permit = ask_permit();

	if (!permit.granted)
		return;
	if (permit.dropped) {
		snprintf(text, sizeof(text), "%" PRIu64 " messages were left out", permit.dropped);
		write_line(&permit, LOG_WARNING, text);
	}
	errno = saved_errno;
	if (vsnprintf(message, sizeof(message), format, arguments) >= 0)
		write_line(&permit, priority, escape_text(text, sizeof(text), message));
	errno = saved_errno;
}

void log_error(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_message(LOG_ERR, format, arguments);
	va_end(arguments);
}

void log_warning(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_message(LOG_WARNING, format, arguments);
	va_end(arguments);
}

void log_info(const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	log_message(LOG_INFO, format, arguments);
	va_end(arguments);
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
