/* Smooth random fields, as sums of plane waves. */
#include "dense.h"

enum { RUN = 256 };

/* cos(2 pi turns), accurate to 1e-12. The C library's cosine takes twenty times as long. */
INLINE double cosine(double turns) {
    double whole = (turns + 0x1.8p52) - 0x1.8p52, x = (turns - whole) * (3.141592653589793 / 2);
    double s = x * x, c = 1 + s * (-1. / 2 + s * (1. / 24 + s * (-1. / 720 + s * (1. / 40320
                 + s * (-1. / 3628800 + s * (1. / 479001600 + s * (-1. / 87178291200)))))));
    c = 2 * c * c - 1; /* x is a quarter of the angle */
    return 2 * c * c - 1;
}

/* Add a sum of plane waves, times `weights`, to the `dofs` of each of `count` vectors. The vectors are
 * `stride` doubles apart. `places` has shape (axes, size). `waves` has shape (count, terms, axes), and
 * holds wave vectors in periods per unit length. `parts` is 1 if the weights and the vectors are real,
 * and 2 if they are complex. */
void add_waves(Long count, Long terms, Long axes, const double *waves, Long size, const double *places,
               const Long *dofs, const double *weights, Long parts, double *vectors, Long stride) {
    for (Long first = 0; first < size; first += RUN)
        for (Long v = 0, n = MIN(RUN, size - first); v < count; v++) {
            double sums[RUN] = {0}, *vector = vectors + v * stride;
            for (Long t = v * terms; t < (v + 1) * terms; t++) {
                double turns[RUN] = {0};
                for (Long a = 0; a < axes; a++)
                    for (Long i = 0; i < n; i++) turns[i] += waves[t * axes + a] * places[a * size + first + i];
                for (Long i = 0; i < RUN; i++) sums[i] += cosine(turns[i]);
            }
            for (Long p = 0; p < parts; p++)
                for (Long i = first; i < first + n; i++)
                    vector[dofs[i] * parts + p] += weights[i * parts + p] * sums[i - first];
        }
}
