/* Solves that compute in single precision, for complex factors that are stored in single precision. */
#define PARTS 2
#define LOW_PRECISION 1
#define NAME(name) low_precision_complex_##name

#include "solving.h"
