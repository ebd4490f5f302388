/* The factorisation A = L D U, with unit triangles. Symmetric matrices have U = L^T.
 *
 * analysis.c makes a plan from the pattern, which all matrices with that pattern can share. frontal.h
 * eliminates, packing.h stores the result as panels.h describes, and solving.h solves with it. Those
 * are compiled once for each kind of number in numbers.h.
 */
#ifndef FACTOR_H
#define FACTOR_H

#include "dense.h"

/* A node of the dissection tree eliminates p unknowns, which are linked to q later ones. */
typedef struct {
    int first, p, q, parent, left, right;
    int stack;  /* which of the two holds its Schur complement */
    int panel;  /* the number of its first panel */
    Long front; /* where its p + q unknowns start in the plan's `fronts` */
} Node;

/* Unknowns are numbered in the order of elimination, except in `order` and as indices of `position`. */
typedef struct {
    int n, count, num_panels;
    int sides; /* 1 if U tells all, and 2 if L is needed too */
    int *order, *position, *node_of, *fronts;
    Node *nodes;
    Long *lower_starts; /* for each node, the rows with entries below the diagonal in its columns */
    int *lower_rows;
    Long entries;          /* of one side, beyond the triangles of its panels */
    Long widest;           /* the most columns of a front, with their padding */
    Long top, stacks[2];   /* the room for a front's p rows and for the stacks, in rows of a strip */
} Plan;

/* The rows of U, and those of the transpose of L, are kept in panels of up to WIDTH rows. The
 * storage starts with a table of these, side after side. */
typedef struct {
    Long start; /* in bytes */
    Long count; /* of the later columns that it keeps */
} Panel;

/* Dense matrices are cut into strips of WIDTH columns, each of which is stored by rows. */
INLINE Long strips_of(Long columns) { return (columns + WIDTH - 1) / WIDTH; }

/* The rows in the first strips of an upper triangle. Each strip ends with its diagonal block. */
INLINE Long triangle_rows(Long strips) { return WIDTH * strips * (strips + 1) / 2; }

/* The same if only the first `own` strips' worth of rows are kept. */
INLINE Long trapezium_rows(Long strips, Long own) {
    return triangle_rows(MIN(strips, own)) + MAX(strips - own, 0) * own * WIDTH;
}

#endif
