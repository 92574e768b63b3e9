#include "orders.h"

#include <signal.h>
#include <sys/signalfd.h>
#include <unistd.h>

/*
 * A terminal, and systemd, signal the supervisor and this process alike, and the supervisor passes
 * its signal on. That is one order and not two, so a stop counts only if its way is ahead.
 */
static enum order order_of(int signal, unsigned *stops, unsigned stops_the_other_way)
{
	if (signal == SIGHUP)
		return ORDER_RELOAD;
	if (signal != SIGINT && signal != SIGTERM)
		return ORDER_NONE;
	return ++*stops > stops_the_other_way ? ORDER_STOP : ORDER_NONE;
}

enum order orders_next(struct daemon *daemon)
{
	struct signalfd_siginfo signal;
	enum order order = ORDER_NONE;
	int passed;

	while (!order && read(daemon->signals, &signal, sizeof(signal)) == sizeof(signal))
		order = order_of((int)signal.ssi_signo, &daemon->own_stops, daemon->passed_stops);
	while (!order && (passed = supervision_next_order(daemon->supervision)))
		order = passed == SUPERVISION_LEAVE
				? ORDER_LEAVE
				: order_of(passed, &daemon->passed_stops, daemon->own_stops);
	return order;
}
