/* The records of pinned files. */
#include "private.h"

enum pin_word {
	PIN_SIZE,
	PIN_REASONS,
	PIN_WORDS,
};

void meta_pin_put(struct meta *meta, uint64_t id, const struct meta_pin *pin)
{
	uint64_t row[PIN_WORDS] = { [PIN_SIZE] = pin->size, [PIN_REASONS] = pin->reasons };
	struct key key;

	key_init(&key, RECORD_PIN, id);
	if (pin->reasons)
		database_put_row(meta, &key, row, PIN_WORDS);
	else
		database_delete(meta, &key);
}

struct pin_scan {
	meta_pin_visitor *visit;
	void *context;
};

static int visit_pin(void *context, const char *key, size_t key_length, const char *row,
		     size_t length)
{
	const struct pin_scan *scan = context;

	if (length < PIN_WORDS * sizeof(uint64_t))
		return -EUCLEAN;
	return scan->visit(scan->context, key_number(key),
			   &(struct meta_pin){ word_at(row, PIN_SIZE), word_at(row, PIN_REASONS) });
}

int meta_pin_scan(struct meta *meta, meta_pin_visitor *visit, void *context)
{
	struct pin_scan scan = { visit, context };
	const struct key prefix = { .length = 1, .bytes = { RECORD_PIN } };

	return database_scan(meta, &prefix, visit_pin, &scan);
}
