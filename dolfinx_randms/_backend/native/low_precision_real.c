/* Solves that compute in single precision, for real factors that are stored in single precision. */
#define PARTS 1
#define LOW_PRECISION 1
#define NAME(name) low_precision_real_##name

#include "solving.h"
