#include <larder/hits/miss_reason.h>

const char *miss_reason_name(enum miss_reason reason)
{
	static const char *const names[MISS_REASONS] = {
		[MISS_NONE] = "",
		[MISS_FIRST] = "first",
		[MISS_EVICTED] = "evicted",
		[MISS_CHANGED] = "changed",
		[MISS_PARTIAL] = "partial",
		[MISS_EXCLUDED] = "excluded",
		[MISS_TOO_LARGE] = "too_large",
		[MISS_NO_ROOM] = "no_room",
	};

	return names[reason];
}
