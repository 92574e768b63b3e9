#include <larder/base/nearest.h>

#include <ctype.h>
#include <stdbool.h>
#include <string.h>

#include <larder/base/util.h>

#define COMPARED_MAX 64 /* the rest of a longer name is ignored */

static bool same_letter(char a, char b)
{
	return tolower((unsigned char)a) == tolower((unsigned char)b);
}

/* The letters to insert, delete, replace or swap to make one name of the other. */
static size_t edit_distance(const char *a, const char *b)
{
	size_t rows = strnlen(a, COMPARED_MAX), columns = strnlen(b, COMPARED_MAX);
	int cost[COMPARED_MAX + 1][COMPARED_MAX + 1];

	for (size_t i = 0; i <= rows; i++)
		for (size_t j = 0; j <= columns; j++) {
			int best = (int)(i + j);

			if (i > 0 && j > 0) {
				best = cost[i - 1][j - 1] + !same_letter(a[i - 1], b[j - 1]);
				best = MIN(best, cost[i - 1][j] + 1);
				best = MIN(best, cost[i][j - 1] + 1);
			}
			if (i > 1 && j > 1 && same_letter(a[i - 1], b[j - 2]) &&
			    same_letter(a[i - 2], b[j - 1]))
				best = MIN(best, cost[i - 2][j - 2] + 1);
			cost[i][j] = best;
		}
	return (size_t)cost[rows][columns];
}

void nearest_offer(struct nearest *nearest, const char *name)
{
	size_t distance = edit_distance(nearest->wrong, name);
	/* "high" means "high_watermark", and "directory" means "dir", however many edits apart. */
	bool overlaps = strlen(nearest->wrong) >= 3 &&
			(strcasestr(name, nearest->wrong) || strcasestr(nearest->wrong, name));

	if (overlaps)
		distance = MIN(distance, 2);
	/* Of two that are as near, the one that starts alike is the likelier. */
	distance = 2 * distance + !same_letter(*name, *nearest->wrong);
	if (!nearest->name || distance < nearest->distance) {
		nearest->name = name;
		nearest->distance = distance;
	}
}

bool nearest_is_likely(const struct nearest *nearest)
{
	size_t edits = nearest->distance / 2;

	return nearest->name && edits <= 2 && 2 * edits < strlen(nearest->wrong);
}

bool nearest_is_worth_suggesting(const struct nearest *nearest)
{
	return nearest_is_likely(nearest) ||
	       (nearest->name && (strcasestr(nearest->name, nearest->wrong) ||
				  strcasestr(nearest->wrong, nearest->name)));
}

const char *nearest_name(const char *wrong, const char *const *names)
{
	struct nearest nearest = { .wrong = wrong };

	for (; *names; names++)
		nearest_offer(&nearest, *names);
	return nearest.name;
}
