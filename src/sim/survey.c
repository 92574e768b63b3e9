#include "survey.h"

#include <math.h>

#include "field.h"

static void note_date(struct survey *survey, const struct date *date)
{
	double times[2];
	bool day_first = date_seconds(date, DATE_DAY_FIRST, &times[0]);
	bool month_first = date_seconds(date, DATE_MONTH_FIRST, &times[1]);

	if (day_first != month_first)
		survey->proven = day_first ? DATE_DAY_FIRST : DATE_MONTH_FIRST;
	if (!day_first || !month_first)
		return;
	for (int i = 0; i < 2; i++) {
		survey->distance[i] += survey->started ? fabs(times[i] - survey->last[i]) : 0;
		survey->last[i] = times[i];
	}
	survey->started = true;
	survey->differs |= date->day != date->month;
}

const char *survey_rows(struct survey *survey, const struct layout *layout,
			const struct source *source)
{
	const char *text = source->next;
	struct row row;

	while (!survey->proven && text < source->end &&
	       row_split(&row, text, source->end, source->ended, layout->delimiter) == 0) {
		char stamp[LAYOUT_TIME_MAX];
		struct date date;

		if (field_date(layout_time(layout, &row, stamp), &date))
			note_date(survey, &date);
		text = row.next;
	}
	return text;
}

enum date_order survey_result(const struct survey *survey)
{
	if (survey->proven)
		return survey->proven;
	return survey->distance[1] < survey->distance[0] ? DATE_MONTH_FIRST : DATE_DAY_FIRST;
}
