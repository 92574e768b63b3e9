#include <larder/base/seam.h>

__attribute__((weak)) int seam_fault(enum seam seam)
{
	return 0;
}
