/* How a factor is stored. A panel holds, one after another:
 *
 * - its own triangle by columns, always in double precision;
 * - a Correction for each row, if the rest is in single precision;
 * - its later columns, each with the real parts first;
 * - the numbers of these columns, if it leaves out those that are zero. If not, the plan has them.
 */
#ifndef PANELS_H
#define PANELS_H

#include "numbers.h"

/* The amount by which rounding to single precision changed the sum of a row. The amount is added back at
 * the row's largest entry, so that the error of a substitution scales with the differences between
 * neighbouring values, and not with the values themselves. Otherwise the error would act as a strong
 * source inside stiff inclusions. */
typedef struct {
    int column;
    float value[PARTS];
} Correction;

typedef struct {
    const Plan *plan;
    char *storage;
    Number *inverses; /* the inverses of the pivots */
    int single, hermitian;
} Factor;

/* Pointers to the parts of one panel. The panel has `height` rows, starting at row `first`. */
typedef struct {
    Long first, height, count, column_bytes;
    Number *triangle;
    Correction *corrections;
    char *values;
    int *columns;
} View;

/* The panel that starts at a node's a-th row. */
INLINE View view(const Factor *f, const Node *node, Long a, Panel panel) {
    View v = {node->first + a, MIN(WIDTH, node->p - a), panel.count};
    v.column_bytes = v.height * PARTS * (f->single ? 4 : 8);
    v.triangle = (Number *)(f->storage + panel.start);
    v.corrections = (Correction *)(v.triangle + v.height * (v.height - 1) / 2);
    v.values = (char *)(v.corrections + f->single * v.height);
    int whole = v.count == node->p + node->q - a - v.height;
    v.columns = whole ? f->plan->fronts + node->front + a + v.height : (int *)(v.values + v.count * v.column_bytes);
    return v;
}

INLINE Panel *panel_at(const Factor *f, int side, const Node *node, Long a) {
    return (Panel *)f->storage + side * f->plan->num_panels + node->panel + a / WIDTH;
}

INLINE Number correction(const View *v, Long r) {
    return number(v->corrections[r].value[0], v->corrections[r].value[PARTS - 1]);
}

/* The real or the imaginary part of a panel's j-th column, with zeros beyond the panel's height. */
INLINE Lanes entries(const View *v, Long j, int part, Bits mask, int single) {
#if defined(__AVX__)
    return masked(load(v->values + j * v->column_bytes, part * v->height, WIDTH, single), mask);
#else /* GCC 16 crashes on masks of converted numbers here. */
    return load(v->values + j * v->column_bytes, part * v->height, v->height, single);
#endif
}

#endif
