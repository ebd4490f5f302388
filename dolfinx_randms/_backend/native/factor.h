/* The factorisation A = L D U, where L and U have unit diagonals. Symmetric matrices have U = L^T.
 *
 * analysis.c makes a plan from the pattern, and all matrices with that pattern can share the plan.
 * frontal.h does the elimination, packing.h stores the result in the layout that panels.h describes, and
 * solving.h solves with it. These headers are compiled once for each type of number in numbers.h. */
#ifndef FACTOR_H
#define FACTOR_H

#include "dense.h"

/* A node of the dissection tree eliminates p unknowns, which are linked to q later ones. */
typedef struct {
    int first, p, q, parent, left, right;
    int stack;  /* which of the two stacks holds the node's Schur complement */
    int panel;  /* the number of its first panel */
    Long front; /* where its p + q unknowns start in the plan's `fronts` */
} Node;

/* Unknowns are numbered in the order of elimination, except in `order` and as indices of `position`. */
typedef struct {
    int n, count, num_panels;
    int sides; /* the number of stored triangles: 1 if U determines L, and 2 otherwise */
    int *order, *position, *node_of, *fronts;
    Node *nodes;
    Long *lower_starts; /* for each node, the rows with entries below the diagonal in its columns */
    int *lower_rows;
    Long entries;          /* the entries of one side, not counting the triangles of its panels */
    Long widest;           /* the largest number of columns in a front, including padding */
    Long top, stacks[2];   /* the memory for a front's p pivot rows and for each stack, in rows of a strip */
} Plan;

/* The rows of U, and the rows of the transpose of L, are stored in panels of up to WIDTH rows. The
 * storage starts with a table of all panels, first for U and then for L. */
typedef struct {
    Long start; /* in bytes */
    Long count; /* the number of columns that the panel stores to the right of its triangle */
} Panel;

/* Dense matrices are cut into strips of WIDTH columns, each of which is stored by rows. */
INLINE Long strips_of(Long columns) { return (columns + WIDTH - 1) / WIDTH; }

/* The total number of rows in the first `strips` strips of an upper triangle. Each strip ends with its
 * diagonal block. */
INLINE Long triangle_rows(Long strips) { return WIDTH * strips * (strips + 1) / 2; }

/* As triangle_rows, if only the first own * WIDTH rows of the triangle are stored. */
INLINE Long trapezium_rows(Long strips, Long own) {
    return triangle_rows(MIN(strips, own)) + MAX(strips - own, 0) * own * WIDTH;
}

#endif
