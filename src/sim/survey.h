/* Tells from a trace's dates, such as 01/02/2024, whether the day or the month comes first. */
#pragma once

#include "date.h"
#include "layout.h"

/* Starts as zeros. */
struct survey {
	enum date_order proven; /* by a date that exists in only one order */
	/* For the day first and for the month first: the last time, and the sum of all steps. */
	double last[2], distance[2];
	bool started;
	bool differs; /* some date is another day in the other order */
};

/* Looks at the whole rows in the source's buffer, and returns where they end. Consumes nothing. */
const char *survey_rows(struct survey *survey, const struct layout *layout,
			const struct source *source);

/* The proven order, or else the one in which the trace takes less time. */
enum date_order survey_result(const struct survey *survey);
