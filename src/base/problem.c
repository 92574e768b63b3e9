#include <larder/base/problem.h>

#include <stdarg.h>
#include <stdio.h>

int problem_set(struct problem *problem, int error, const char *format, ...)
{
	va_list arguments;

	va_start(arguments, format);
	if (vsnprintf(problem->text, sizeof(problem->text), format, arguments) < 0)
		problem->text[0] = '\0';
	va_end(arguments);
	return error;
}
