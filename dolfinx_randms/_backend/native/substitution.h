/* Forward and backward substitution with the panels of panels.h. The vectors are interleaved, in `w`
 * Rows for each unknown. A single vector has w = 0, and is an array of Numbers. */
#ifndef SUBSTITUTION_H
#define SUBSTITUTION_H

#include "panels.h"
#if !LOW_PRECISION
#include "one_vector.h"
#endif

/* The number of real vectors that are solved together, few enough to stay in the cache. */
enum { MAX_VECTORS = 256 / sizeof(Real) };
enum { CHUNK = 64 };                /* columns of a panel that are converted together */
enum { AHEAD = 8192 };              /* how many bytes ahead the factor is prefetched */

/* WIDTH numbers in the type that we compute in. */
typedef Real Column __attribute__((vector_size(WIDTH * sizeof(Real)), aligned(4), may_alias));

/* Forward substitution with a panel's triangle. `known` gets the result, and X gets the result divided
 * by the pivots. */
INLINE void forward_triangle(const View *v, const Number *inverses, double unit, int corrected, Row *X, Long w,
                             Row *known) {
    for (Long s = 0; s < w; s++) {
        Row own[WIDTH] = {0};
        EACH(c, WIDTH) {
            if (c < v->height) {
                own[c] = X[(v->first + c) * w + s];
                EACH(r, c) own[c] = minus(own[c], v->triangle[c * (c - 1) / 2 + r], own[r]);
                if (corrected) {
                    Row *other = X + v->corrections[c].column * w + s;
                    *other = minus(*other, correction(v, c), own[c]);
                }
                X[(v->first + c) * w + s] = times(LOW_PRECISION ? inverses[c] * unit : inverses[c], own[c]);
            }
            known[c * w + s] = own[c];
        }
    }
}

INLINE void backward_triangle(const View *v, int corrected, Row *X, Long w) {
    for (Long s = 0; s < w; s++) {
        Row own[WIDTH] = {0};
        EACH(r, WIDTH) if (r < v->height) {
            own[r] = X[(v->first + r) * w + s];
            if (corrected) own[r] = minus(own[r], correction(v, r), X[v->corrections[r].column * w + s]);
        }
        EACH(up, WIDTH) {
            const int c = WIDTH - 1 - up;
            if (c >= v->height) continue;
            EACH(r, c) own[r] = minus(own[r], v->triangle[c * (c - 1) / 2 + r], own[c]);
            X[(v->first + c) * w + s] = own[c];
        }
    }
}

/* Some columns of a panel, with WIDTH numbers for each real or imaginary part. `prefetch` points to
 * columns that are needed later, and advances by `step` bytes for each column. */
typedef struct {
    const Real *values;
    const int *columns;
    Long count, height, w, step;
    const char *prefetch;
} Chunk;

/* Apply a chunk to `wide` Rows of each unknown. The forward sweep updates the later unknowns from the
 * panel's own unknowns, and the backward sweep does the reverse. The own unknowns stay in registers. */
INLINE void on_rows(const Chunk c, Row *mine, Row *X, int height, int wide, int forward) {
    Row own[WIDTH][ABREAST], other[ABREAST];
    EACH(r, height) EACH(k, wide) own[r][k] = mine[r * c.w + k];
    const Real *v = c.values;
    for (Long j = 0; j < c.count; j++, v += PARTS * WIDTH) {
        Row *row = X + c.columns[j] * c.w;
        __builtin_prefetch(c.prefetch + j * c.step, 0, 2);
        EACH(k, wide) other[k] = row[k];
        EACH(r, height) EACH(k, wide) {
            if (forward) other[k] = minus_parts(other[k], v[r], v[(PARTS - 1) * WIDTH + r], own[r][k]);
            else own[r][k] = minus_parts(own[r][k], v[r], v[(PARTS - 1) * WIDTH + r], other[k]);
        }
        if (forward) EACH(k, wide) row[k] = other[k];
    }
    if (!forward) EACH(r, height) if (r < c.height) EACH(k, wide) mine[r * c.w + k] = own[r][k];
}

INLINE void on_chunk(Chunk c, Row *mine, Row *X, int height, int forward) {
    for (Long s = 0, wide; s < c.w; s += wide, c.prefetch += c.count * c.step) {
        wide = MIN(c.w - s == 4 ? 2 : c.w - s, ABREAST);
        if (wide == ABREAST) on_rows(c, mine + s, X + s, height, ABREAST, forward);
        else if (wide == 2) on_rows(c, mine + s, X + s, height, MIN(2, ABREAST), forward);
        else on_rows(c, mine + s, X + s, height, 1, forward);
    }
}

/* Convert some columns to the type that we compute in, and pad them with zeros to the full height. */
INLINE void convert(const View *v, Long first, Long count, int single, Column *to) {
#if LOW_PRECISION
    typedef int Mask __attribute__((vector_size(4 * WIDTH)));
    const Mask mask = __builtin_convertvector(lanes_between(0, v->height), Mask);
    const float *values = (const float *)(v->values + first * v->column_bytes);
    for (Long j = 0; j < count * PARTS; j++) to[j] = (Column)((Mask)*(const Column *)(values + j * v->height) & mask);
#else
    const Bits mask = lanes_between(0, v->height);
    if (v->height == WIDTH && single)
        UNROLL for (Long j = 0; j < count * PARTS; j++) to[j] = load(v->values, (first * PARTS + j) * WIDTH, WIDTH, 1);
    else
        for (Long j = 0; j < count; j++) EACH(k, PARTS) to[j * PARTS + k] = entries(v, first + j, k, mask, single);
#endif
}

/* Apply a panel's later columns in the direction of the sweep, so that the storage is read in one
 * direction. */
INLINE void on_columns(const View *v, int single, Row *mine, Row *X, Long w, int forward) {
    Column converted[CHUNK * PARTS] __attribute__((aligned(64)));
    const int passes = (w + ABREAST - 1) / ABREAST, step = ((int)v->column_bytes + passes - 1) / passes;
    for (Long done = 0; done < v->count; done += CHUNK) {
        const Long count = MIN(CHUNK, v->count - done), first = forward ? done : v->count - done - count;
        const char *values = v->values + first * v->column_bytes;
        Chunk c = {(const Real *)values, v->columns + first, count, v->height, w, step, values + (forward ? AHEAD : -AHEAD)};
        if (v->height < WIDTH || single != LOW_PRECISION) convert(v, first, count, single, converted), c.values = (const Real *)converted;
        if (v->height > WIDTH / 2) on_chunk(c, mine, X, WIDTH, forward);
        else on_chunk(c, mine, X, WIDTH / 2, forward);
    }
}

INLINE void on_panel(const Factor *f, const View v, Real *X, Long w, double unit, int forward) {
    Row known[WIDTH * MAX_VECTORS / LANES] __attribute__((aligned(64))), *rows = (Row *)X;
    const Number *inverses = f->inverses + v.first;
#if !LOW_PRECISION
    if (!w) {
        if (v.height < WIDTH) on_one(v, inverses, (Number *)X, v.height, f->single, forward);
        else if (f->single) on_one(v, inverses, (Number *)X, WIDTH, 1, forward);
        else on_one(v, inverses, (Number *)X, WIDTH, 0, forward);
        return;
    }
#endif
    if (forward) {
        forward_triangle(&v, inverses, unit, f->single && !LOW_PRECISION, rows, w, known);
        on_columns(&v, f->single, known, rows, w, 1);
    } else {
        on_columns(&v, f->single, rows + v.first * w, rows, w, 0);
        backward_triangle(&v, f->single && !LOW_PRECISION, rows, w);
    }
}

/* Sweep through the panels of one side, for the marked nodes, or for all nodes if `marks` is NULL. The
 * forward sweep includes the division by D. A low-precision sweep measures the pivots in multiples of
 * `unit`. */
static void sweep(const Factor *f, int side, const char *marks, Real *X, Long w, double unit, int forward) {
    for (Long i = 0; i < f->plan->count; i++) {
        const Long s = forward ? i : f->plan->count - 1 - i;
        const Node *node = f->plan->nodes + s;
        if (marks && !marks[s]) continue;
        for (Long a = 0; forward && a < node->p; a += WIDTH)
            on_panel(f, view(f, node, a, *panel_at(f, side, node, a)), X, w, unit, 1);
        for (Long a = (strips_of(node->p) - 1) * WIDTH; !forward && a >= 0; a -= WIDTH)
            on_panel(f, view(f, node, a, *panel_at(f, side, node, a)), X, w, unit, 0);
    }
}

#endif
