/* What frontal.c makes, and what substitution.c reads: A = L D U, with unit triangles.
 *
 * Each node of the dissection tree eliminates p unknowns, which are linked to q later ones. Its rows
 * of U, and those of the transpose of L, are kept in panels of up to TILE rows. Symmetric matrices
 * have U = L^T.
 */
#ifndef FACTOR_H
#define FACTOR_H

#include "dense.h"

/* The `height` rows from `first` on. From `start` in the storage come their inverse pivots, their
 * triangle by columns, those `count` later columns that are not all zero, and the numbers of these. */
typedef struct {
    int first, height, count, node;
    Long start;
} Panel;

INLINE Long head_size(Long height) { return height * (height + 1) / 2; }

INLINE Long panel_size(Long height, Long count) { return head_size(height) + count * height + (count + 1) / 2; }

typedef struct {
    int first, p, q, parent, left, right, side; /* side: the stack that its Schur complement is on */
    Long later;                                 /* where its q unknowns start */
} Node;

typedef struct {
    int n, count, symmetric, num_panels;
    int *order, *position, *node_of;
    Node *nodes;
    Panel *U, *L;
    Long entries; /* of the storage: at most so many before the factorisation, and so many after */
    /* The rest lives only until the factorisation. */
    Long rows, stack[2]; /* the sizes of the largest p rows, and of the stacks */
    int *later;
    Long *lower_starts; /* A below the diagonal, by column */
    int *lower_rows;
    double *lower_values;
} Factor;

#endif
