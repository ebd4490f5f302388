/* Solves in single precision, for complex factors that are stored in it. */
#define PARTS 2
#define ROUGH 1
#define NAME(name) rough_complex_##name

#include "solving.h"
