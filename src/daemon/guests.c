#include "guests.h"

#include <errno.h>
#include <unistd.h>

#include <larder/ops/inspect.h>
#include <larder/tree/locked.h>

#define JOBS_OF_ALL_GUESTS 12
#define JOBS_OF_A_GUEST	   3
#define TURN_POLL_US	   20000

/* The uid of each guest's job that runs. Root is no guest, so 0 marks a free turn. */
static _Atomic uid_t turns[JOBS_OF_ALL_GUESTS];

int guests_admit(struct daemon *daemon, struct control_request *request, int wanted)
{
	struct tree *tree = daemon->tree;

	if (permission_reaches(request->guest, daemon->paths.mountpoint) &&
	    (!wanted ||
	     locked(tree, inspect_permission(tree_root(tree), request->guest, wanted)) == 0))
		return 0;
	return problem_set(&request->problem, -EACCES,
			   "Permission denied: only those who may enter the mount can do this");
}

static unsigned count_turns(uid_t user)
{
	unsigned count = 0;

	for (int turn = 0; turn < JOBS_OF_ALL_GUESTS; turn++)
		count += turns[turn] == user;
	return count;
}

/* The turns are counted after one is taken, so that two requests cannot both take the last. */
static int try_turn(uid_t user)
{
	for (int turn = 0; turn < JOBS_OF_ALL_GUESTS; turn++) {
		if (!atomic_compare_exchange_strong(&turns[turn], &(uid_t){ 0 }, user))
			continue;
		if (count_turns(user) <= JOBS_OF_A_GUEST)
			return turn;
		guests_end_turn(turn);
		break;
	}
	return -EAGAIN;
}

int guests_await_turn(struct control_request *request)
{
	int turn;

	while ((turn = try_turn(request->guest->uid)) < 0) {
		int error = control_report_progress(request, 0, 0);

		if (error)
			return error;
		usleep(TURN_POLL_US);
	}
	return turn;
}

void guests_end_turn(int turn)
{
	turns[turn] = 0;
}
