/* Solves in single precision, for complex factors that are stored in it. */
#define PARTS 2
#define LOW_PRECISION 1
#define NAME(name) low_precision_complex_##name

#include "solving.h"
