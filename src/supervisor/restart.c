/* The end of a restart at which `larder restart` is. */
#include <larder/supervisor/supervisor.h>

#include <fcntl.h>
#include <string.h>
#include <unistd.h>

#include <larder/base/clock.h>
#include <larder/base/syscall.h>

#include "channel.h"

/* The descriptor leads to the very file that runs, even if its path has been given to another. */
int supervisor_offer_program(int *request, int *answer, struct problem *problem)
{
	int program = errno_result(open("/proc/self/exe", O_PATH | O_CLOEXEC));
	int ends[2] = { -1, -1 };
	int error = program < 0 ? program
				: channel_create(ends)
					  ?: message_send_file(ends[0], "program", "program", program);

	close_and_clear(&program);
	if (error) {
		close_and_clear(&ends[0]);
		close_and_clear(&ends[1]);
		return problem_set(problem, error, "cannot pass on this program: %s",
				   strerror(-error));
	}
	*answer = ends[0];
	*request = ends[1];
	return 0;
}

int supervisor_await_restart(int answer, struct problem *problem)
{
	struct message message;
	int error = message_receive(answer, clock_monotonic() + 4 * STEP_TIMEOUT, &message);

	/* If the offer was refused unread, this error comes ahead of the answer. */
	if (error == -ECONNRESET)
		error = message_receive(answer, 0, &message);
	close(answer);
	if (error == -ETIMEDOUT)
		return problem_set(problem, error, "its supervisor does not answer");
	if (error)
		return problem_set(problem, error,
				   "the mount ended or crashed before it could be restarted");
	error = message_is(&message, "ready") ? 0 : -EIO;
	message_read_text(&message, problem);
	message_finish(&message);
	return error;
}
