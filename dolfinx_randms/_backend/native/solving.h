/* A complete solve: it selects the branches of the tree to visit, copies the caller's vectors in, runs
 * both sweeps, and copies the results out. */
#include <float.h>

#include "substitution.h"

/* Mark the nodes that hold the given unknowns, and their ancestors. If the list has n or more entries,
 * mark all nodes. */
static void mark_paths(const Plan *plan, const int *unknowns, Long size, char *marks) {
    memset(marks, size >= plan->n, plan->count);
    for (Long i = 0; i < size && size < plan->n; i++)
        for (int s = plan->node_of[plan->position[unknowns[i]]]; s >= 0 && !marks[s]; s = plan->nodes[s].parent)
            marks[s] = 1;
}

/* The caller's vectors, one in each row. A row holds the entries at the listed `unknowns`. */
typedef struct {
    double *values;
    const int *unknowns;
    Long size; /* the length of a row, in doubles */
} Vectors;

/* The group of vectors that is being solved for. A real factor takes a complex vector as two real
 * vectors. */
typedef struct {
    Real *X;
    Long count, paired; /* the number of vectors, and whether they are complex */
    Long w, stride;     /* the numbers of Rows and of Reals for each unknown */
    Long gap;           /* the distance from a real part to its imaginary part */
    double sizes[MAX_VECTORS]; /* the size of each load, by which a low-precision solve divides it */
    double unit;        /* the size by which a low-precision solve divides the pivots */
} Block;

INLINE Column as_column(Lanes values) {
#if LOW_PRECISION
    return narrowed(values);
#else
    return values;
#endif
}

/* The address in the block of the i-th double of the caller's first vector. */
INLINE Real *place_of(const Plan *plan, const Block *b, const Vectors *v, Long i) {
    return b->X + plan->position[v->unknowns[i >> b->paired]] * b->stride + (i & b->paired) * b->gap;
}

/* Add the caller's vectors to the block if `inward` is set, and otherwise copy them out of the block.
 * The data moves in square tiles that are transposed in registers. */
INLINE void exchange(const Plan *plan, const Block *b, const Vectors *v, int inward) {
    enum { STRETCH = 128 }; /* few enough entries for their part of the block to stay in the cache */
    for (Long i = 0; i < v->size && !b->w; i++) {
        if (inward) *place_of(plan, b, v, i) += v->values[i];
        else v->values[i] = *place_of(plan, b, v, i);
    }
    for (Long first = 0; first < v->size && b->w; first += STRETCH) {
        const Long size = MIN(STRETCH, v->size - first);
        Real *places[STRETCH];
        for (Long i = 0; i < strips_of(size) * WIDTH; i++) places[i] = place_of(plan, b, v, first + MIN(i, size - 1));
        for (Long c = 0; c < b->count; c += WIDTH)
            for (Long i = 0; i < size; i += WIDTH) {
                const Long shift = c / LANES * LANES * PARTS + c % LANES, some = MIN(WIDTH, size - i);
                double *values = v->values + c * v->size + first + i;
                Lanes square[WIDTH];
                EACH(r, WIDTH) {
                    if (!inward) square[r] = load(places[i + r], shift, WIDTH, LOW_PRECISION);
                    else square[r] = c + r < b->count ? load(values, r * v->size, some, 0) : (Lanes){0};
                    if (inward && LOW_PRECISION && c + r < b->count) square[r] *= 1 / b->sizes[c + r];
                }
                transpose(square);
                EACH(r, WIDTH) {
                    if (inward) *(Column *)(places[i + r] + shift) += as_column(square[r]);
                    if (inward || c + r >= b->count) continue;
                    if (LOW_PRECISION) square[r] = square[r] * (1 / b->unit) * b->sizes[c + r];
                    if (some == WIDTH) *(Lanes *)(values + r * v->size) = square[r];
                    else for (Long j = 0; j < some; j++) values[r * v->size + j] = square[r][j];
                }
            }
    }
}

static void conjugate_block(const Plan *plan, const Block *b) {
    for (Long i = 0; i < plan->n && !b->w; i++) b->X[2 * i + 1] *= -1;
    for (Long i = 0; i < plan->n * b->w; i++) ((Row *)b->X)[i] = conjugate(((Row *)b->X)[i]);
}

/* Find the size of each load. Scaling the loads to size one keeps a low-precision solve within the range
 * of single precision. */
static void measure_loads(Block *b, const Vectors *loads) {
    for (Long c = 0; c < b->count; c++) {
        Lanes largest = {0};
        for (Long i = 0; i < loads->size; i += WIDTH) {
            Lanes sizes = absolute(load(loads->values, c * loads->size + i, MIN(WIDTH, loads->size - i), 0));
            largest = (Lanes)larger((Bits)sizes, (Bits)largest);
        }
        b->sizes[c] = DBL_MIN;
        EACH(j, WIDTH) b->sizes[c] = MAX(b->sizes[c], largest[j]);
    }
}

/* The bytes of scratch that a solve needs, with padding because register accesses reach past the last
 * unknown. */
Long NAME(solve_scratch)(const Plan *plan) { return 64 + (plan->n + WIDTH) * MAX_VECTORS * sizeof(Real) + 2 * plan->count; }

/* Solve for `count` right-hand sides, given by their entries in `rows`, and return the `wanted` unknowns
 * in x. Only the branches that lead to these rows and unknowns are visited. `paired` says that b and x
 * are complex. */
void NAME(solve)(const Plan *plan, char *storage, Number *inverses, Long single, Long hermitian, Long transposed,
                 Long count, Long paired, double *b, const int *rows, Long num_rows, double *x, const int *wanted,
                 Long num_wanted, char *scratch) {
    const Factor f = {plan, storage, inverses, single, PARTS == 2 && hermitian};
    const int forward_side = transposed ? 0 : plan->sides - 1;
    /* A factor is stored in single precision only if its pivots do not differ vastly, so the first pivot
     * can serve as the unit for all. */
    const double unit = LOW_PRECISION ? 1 / (__builtin_fabs(__real__ *inverses) + __builtin_fabs(__imag__ *inverses)) : 1;
#if defined(__AVX__)
    /* Decaying solutions quickly reach the subnormal floats, on which some processors are very slow. */
    const unsigned control = _mm_getcsr();
    if (LOW_PRECISION) _mm_setcsr(control | _MM_FLUSH_ZERO_ON | _MM_DENORMALS_ZERO_ON);
#endif
    char *loaded = scratch, *needed = loaded + plan->count;
    mark_paths(plan, rows, num_rows, loaded), mark_paths(plan, wanted, num_wanted, needed);
    for (Long c = 0; c < count; c += MAX_VECTORS >> paired) {
        const Vectors loads = {b + (c * num_rows << paired), rows, num_rows << paired};
        const Vectors results = {x + (c * num_wanted << paired), wanted, num_wanted << paired};
        Block block = {aligned(needed + plan->count), MIN(MAX_VECTORS >> paired, count - c), paired, .unit = unit};
        const Long lanes = (block.count << paired) / PARTS;
        block.w = lanes == 1 && !LOW_PRECISION ? 0 : (lanes + LANES - 1) / LANES;
        block.stride = PARTS * MAX(block.w * LANES, 1);
        block.gap = PARTS == 2 && block.w ? LANES : block.count;
        for (const Node *node = plan->nodes; node < plan->nodes + plan->count; node++)
            if (loaded[node - plan->nodes] || needed[node - plan->nodes])
                memset(block.X + node->first * block.stride, 0, node->p * block.stride * sizeof(Real));
        if (LOW_PRECISION) measure_loads(&block, &loads);
        exchange(plan, &block, &loads, 1);
        /* A Hermitian matrix has L = conj(U)^T. Conjugating the vectors before and after a sweep has the
         * same effect as conjugating U. */
        if (f.hermitian && !transposed) conjugate_block(plan, &block);
        sweep(&f, forward_side, loaded, block.X, block.w, unit, 1);
        if (f.hermitian) conjugate_block(plan, &block);
        sweep(&f, plan->sides - 1 - forward_side, needed, block.X, block.w, unit, 0);
        if (f.hermitian && transposed) conjugate_block(plan, &block);
        exchange(plan, &block, &results, 0);
    }
#if defined(__AVX__)
    if (LOW_PRECISION) _mm_setcsr(control);
#endif
}
