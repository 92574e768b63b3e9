#include <larder/base/budget.h>

#include <errno.h>
#include <pthread.h>
#include <setjmp.h>
#include <signal.h>
#include <stdatomic.h>
#include <unistd.h>

#include <larder/base/clock.h>

#ifndef sigev_notify_thread_id
#define sigev_notify_thread_id _sigev_un._tid
#endif

static _Thread_local struct {
	sigjmp_buf escape;
	timer_t timer;
	struct itimerspec allowance;
	volatile sig_atomic_t shielded, spent;
} budget = { .shielded = 1 };

static void escape_if_spent(void)
{
	if (budget.spent && !budget.shielded) {
		budget.shielded = 1;
		siglongjmp(budget.escape, 1);
	}
}

static void on_timer(int signal)
{
	budget.spent = 1;
	escape_if_spent();
}

/* The handler never blocks the signal, so a jump out of it need not restore the mask. */
static void install_handler(void)
{
	struct sigaction action = { .sa_handler = on_timer, .sa_flags = SA_NODEFER | SA_RESTART };

	sigaction(SIGVTALRM, &action, NULL);
}

static int create_timer(void)
{
	static pthread_once_t once = PTHREAD_ONCE_INIT;
	struct sigevent event = { .sigev_notify = SIGEV_THREAD_ID, .sigev_signo = SIGVTALRM };
	sigset_t signals;

	pthread_once(&once, install_handler);
	sigemptyset(&signals);
	sigaddset(&signals, SIGVTALRM);
	pthread_sigmask(SIG_UNBLOCK, &signals, NULL);
	event.sigev_notify_thread_id = gettid();
	return timer_create(CLOCK_THREAD_CPUTIME_ID, &event, &budget.timer) ? -errno : 0;
}

int budget_run(int64_t nanoseconds, void (*run)(void *argument), void *argument)
{
	int error = create_timer();

	if (error)
		return error;
	budget.allowance.it_value = (struct timespec){ nanoseconds / SECOND, nanoseconds % SECOND };
	budget.spent = 0;
	if (sigsetjmp(budget.escape, 0)) {
		timer_delete(budget.timer);
		return -ETIME;
	}
	budget_renew();
	budget_unshield();
	run(argument);
	budget_shield();
	timer_delete(budget.timer);
	return 0;
}

void budget_renew(void)
{
	timer_settime(budget.timer, 0, &budget.allowance, NULL);
}

void budget_shield(void)
{
	budget.shielded = 1;
	atomic_signal_fence(memory_order_seq_cst);
}

void budget_unshield(void)
{
	atomic_signal_fence(memory_order_seq_cst);
	budget.shielded = 0;
	escape_if_spent();
}
