/* Solves in single precision, for real factors that are stored in it. */
#define PARTS 1
#define ROUGH 1
#define NAME(name) rough_real_##name

#include "solving.h"
