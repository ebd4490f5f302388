/* The factorisation and the solves for real matrices. */
#define PARTS 1
#define NAME(name) real_##name
typedef double Real;

#include "frontal.h"
#include "solving.h"
