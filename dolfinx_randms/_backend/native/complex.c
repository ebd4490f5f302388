/* The factorisation and the solves for complex matrices. */
#define PARTS 2
#define LOW_PRECISION 0
#define NAME(name) complex_##name

#include "frontal.h"
#include "solving.h"
