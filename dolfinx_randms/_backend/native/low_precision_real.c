/* Solves in single precision, for real factors that are stored in it. */
#define PARTS 1
#define LOW_PRECISION 1
#define NAME(name) low_precision_real_##name

#include "solving.h"
