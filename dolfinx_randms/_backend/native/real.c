/* The factorisation and the solves for real matrices. */
#define PARTS 1
#define LOW_PRECISION 0
#define NAME(name) real_##name

#include "frontal.h"
#include "solving.h"
