/* Dates as spreadsheets save them, in the common locales. A date without a zone is in UTC. */
#pragma once

#include <stdbool.h>

enum date_order {
	DATE_ORDER_UNKNOWN,
	DATE_DAY_FIRST,
	DATE_MONTH_FIRST
};

struct date {
	int year, month, day;
	bool needs_order; /* as 01/02/2024 does; `day` is then its first number, and `month` the
			     second */
	double seconds;	  /* since midnight */
};

bool date_parse(const char *text, struct date *date);

/* Seconds since 1970. False if there is no such day in that order, or the order is needed. */
bool date_seconds(const struct date *date, enum date_order order, double *seconds);
