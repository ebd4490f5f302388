/* The substitutions with one panel for a single vector, which is an array of Numbers. */
#include "panels.h"

enum { PREFETCH_BYTES = 4096 }; /* how many bytes ahead the factor is prefetched */

/* The forward substitution for one vector, with the division by D. A column fills a register. */
INLINE void forward_on_one(const View v, const Number *inverses, Number *x, int single) {
    const Bits mask = lanes_between(0, v.height);
    Number own[WIDTH] = {0};
    Lanes known[2] = {{0}};
    EACH(c, WIDTH) if (c < v.height) {
        own[c] = x[v.first + c];
        EACH(r, c) own[c] -= v.triangle[c * (c - 1) / 2 + r] * own[r];
        if (single) x[v.corrections[c].column] -= correction(&v, c) * own[c];
        x[v.first + c] = own[c] * inverses[c];
        EACH(k, PARTS) known[k][c] = part_of(own[c], k);
    }
    for (Long j = 0; j < v.count; j += WIDTH) {
        const int some = MIN(WIDTH, v.count - j), *columns = v.columns + j;
        Lanes products[PARTS][WIDTH];
        Row sums;
        EACH(i, WIDTH) {
            const Long at = some == WIDTH ? j + i : j + MIN(i, some - 1);
            if (!single || PARTS == 2 || i % 2) __builtin_prefetch(v.values + at * v.column_bytes + PREFETCH_BYTES);
            Lanes real = entries(&v, at, 0, mask, single), imaginary = entries(&v, at, PARTS - 1, mask, single);
            products[PARTS - 1][i] = real * known[1] + imaginary * known[0];
            products[0][i] = PARTS == 1 ? real * known[0] : real * known[0] - imaginary * known[1];
        }
        EACH(k, PARTS) sums.part[k] = (Register)totals(products[k]);
        if (some < WIDTH) for (int i = 0; i < some; i++) x[columns[i]] -= lane(&sums, i);
        else if (PARTS == 1 && columns[WIDTH - 1] - columns[0] == WIDTH - 1) *(Register *)(x + columns[0]) -= sums.part[0];
        else EACH(i, WIDTH) x[columns[i]] -= lane(&sums, i);
    }
}

INLINE void backward_on_one(const View v, Number *x, int single) {
    const Bits mask = lanes_between(0, v.height);
    Row sums[4] = {0};
    Number own[WIDTH] = {0};
    Long j = v.count;
#define STEP(i)                                                                    \
    {                                                                              \
        Row column;                                                                \
        j--;                                                                       \
        __builtin_prefetch(v.values + j * v.column_bytes - PREFETCH_BYTES);        \
        EACH(k, PARTS) column.part[k] = (Register)entries(&v, j, k, mask, single); \
        sums[i] = minus(sums[i], x[v.columns[j]], column);                         \
    }
    while (j >= 4) EACH(i, 4) STEP(i)
    while (j) STEP(0)
    EACH(k, PARTS) sums[0].part[k] += sums[1].part[k] + (sums[2].part[k] + sums[3].part[k]);
    EACH(r, WIDTH) if (r < v.height) {
        own[r] = x[v.first + r] + lane(sums, r);
        if (single) own[r] -= correction(&v, r) * x[v.corrections[r].column];
    }
    EACH(up, WIDTH) {
        const int c = WIDTH - 1 - up;
        if (c >= v.height) continue;
        EACH(r, c) own[r] -= v.triangle[c * (c - 1) / 2 + r] * own[c];
        x[v.first + c] = own[c];
    }
}

/* Most panels are full, and run faster where the compiler knows their height. */
INLINE void on_one(View v, const Number *inverses, Number *x, int height, int single, int forward) {
    v.height = height, v.column_bytes = height * PARTS * (single ? 4 : 8);
    if (forward) forward_on_one(v, inverses, x, single);
    else backward_on_one(v, x, single);
}
