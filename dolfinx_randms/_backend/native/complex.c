/* The factorisation and the solves for complex matrices. */
#define PARTS 2
#define NAME(name) complex_##name
typedef double Real;

#include "frontal.h"
#include "solving.h"
