/* The products of a query: many dense blocks, each read once. products.py describes the tables. */
#include "dense.h"

/* A dense block. A complex number counts as two doubles in all sizes and offsets here, except in `rows`. */
typedef struct {
    Long address, single, rows, columns, stride, source, target, parts;
} Block;

enum { STRETCH = 1024 }; /* columns of a complex block that stay in the cache for a second pass */

typedef Long Counts __attribute__((vector_size(8 * WIDTH)));

INLINE Long nonzeros(const double *x, Long size) {
    Counts counts = {0};
    Long count = 0, i = 0;
    for (; i + WIDTH <= size; i += WIDTH)
        look_ahead(x, i + 256, 0), counts -= (Counts)(load(x, i, WIDTH, 0) != 0);
    for (; i < size; i++) count += x[i] != 0;
    for (int j = 0; j < WIDTH; j++) count += counts[j];
    return count;
}

/* A checksum of an array's bits: the NH hash of Black and others (1999), keyed by position. */
Long checksum(const double *x, Long size) {
    typedef uint64_t Bits __attribute__((vector_size(8 * WIDTH)));
    Bits sums = {0}, keys;
    for (int j = 0; j < WIDTH; j++) keys[j] = (j + 1) * 0x9E3779B97F4A7C15u;
    for (Long i = 0; i < size; i += WIDTH, keys += WIDTH * 0x9E3779B97F4A7C15u) {
        look_ahead(x, i + 256, 0);
        Bits bits = (Bits)(size - i < WIDTH ? load(x, i, size - i, 0) : load(x, i, WIDTH, 0));
        Bits keyed = bits ^ keys;
        sums += (keyed & 0xFFFFFFFF) * (keyed >> 32) + (bits << 23 | bits >> 41);
    }
    uint64_t sum = 0;
    for (int j = 0; j < WIDTH; j++) sum += sums[j];
    return sum;
}

Long count_nonzero(const double *x, Long size) { return nonzeros(x, size); }

static int is_zero(const double *x, Long count, Long stride, Long size) {
    for (Long c = 0; c < count && size; c++)
        if (x[c * stride] != 0 || nonzeros(x + c * stride, size)) return 0;
    return 1;
}

/* Prefetch the whole block if its rows are short. A short row ends before the processor's own
 * prefetching starts. */
static void fetch(const Block *b) {
    Long width = b->stride * (b->single ? 4 : 8);
    for (Long i = 0; width < 2500 && i < b->rows * width; i += 64) __builtin_prefetch((const char *)b->address + i, 0, 2);
}

static void add_real_block(const Block *b, Long first, Long columns, Long count, const double *z, Long ldz,
                           double *y, Long ldy) {
    const void *M = (const char *)b->address + first * (b->single ? 4 : 8);
    if (b->single) add_product(count, columns, b->rows, 1, z, ldz, b->parts, M, b->stride, y, ldy, 1, 1);
    else add_product(count, columns, b->rows, 1, z, ldz, b->parts, M, b->stride, y, ldy, 0, 1);
}

/* Multiply complex rows by sign * i. */
static void multiply_by_i(double sign, Long count, Long columns, double *y, Long ldy) {
    for (Long c = 0; c < count; c++, y += ldy)
        for (Long j = 0; j < columns; j += 2) {
            double real = y[j];
            y[j] = -sign * y[j + 1], y[j + 1] = sign * real;
        }
}

/* y += z M, for `count` rows of z and y. Trailing rows of M whose coefficients are all zero are not
 * read. */
static void add_block(const Block *whole, Long count, const double *z, Long ldz, double *y, Long ldy) {
    Block part = *whole, *b = &part;
    if (is_zero(z, count, ldz, b->rows * b->parts)) return;
    while (is_zero(z + (b->rows - 1) * b->parts, count, ldz, b->parts)) b->rows--;
    fetch(b);
    if (b->parts == 1) add_real_block(b, 0, b->columns, count, z, ldz, y, ldy);
    for (Long j = 0; b->parts == 2 && j < b->columns; j += STRETCH) {
        Long columns = MIN(STRETCH, b->columns - j);
        add_real_block(b, j, columns, count, z, ldz, y + j, ldy);
        multiply_by_i(-1, count, columns, y + j, ldy);
        add_real_block(b, j, columns, count, z + 1, ldz, y + j, ldy);
        multiply_by_i(1, count, columns, y + j, ldy);
    }
}

static void add_real_dots(const Block *b, Long row, Long rows, Long first, Long columns, const double *y,
                          double *z) {
    const void *M = (const char *)b->address + (row * b->stride + first) * (b->single ? 4 : 8);
    if (b->single) add_dots(columns, rows, 1, y, M, b->stride, z, 1);
    else add_dots(columns, rows, 1, y, M, b->stride, z, 0);
}

/* z += M y, or the same with the conjugate of M, for one vector y. */
static void add_projection(const Block *b, const double *y, double *z, int conjugate) {
    fetch(b);
    if (b->parts == 1) add_real_dots(b, 0, b->rows, 0, b->columns, y, z);
    for (Long j = 0; b->parts == 2 && j < b->columns; j += STRETCH) {
        Long columns = MIN(STRETCH, b->columns - j);
        double sign = conjugate ? 1 : -1, weights[2][STRETCH]; /* for the real and the imaginary part */
        for (Long i = 0; i < columns; i += 2) {
            weights[0][i] = y[j + i], weights[0][i + 1] = sign * y[j + i + 1];
            weights[1][i] = y[j + i + 1], weights[1][i + 1] = -sign * y[j + i];
        }
        for (Long row = 0; row < b->rows; row += 4)
            for (int part = 0; part < 2; part++) {
                double sums[4] = {0};
                add_real_dots(b, row, MIN(4, b->rows - row), j, columns, weights[part], sums);
                for (Long r = 0; r < MIN(4, b->rows - row); r++) z[2 * (row + r) + part] += sums[r];
            }
    }
}

void combine(const Block *blocks, Long size, Long count, const double *z, Long ldz, double *y, Long ldy) {
    for (const Block *b = blocks; b < blocks + size; b++)
        add_block(b, count, z + b->source, ldz, y + b->target, ldy);
}

void project(const Block *blocks, Long size, Long count, const double *y, Long ldy, double *z, Long ldz) {
    for (const Block *b = blocks; b < blocks + size; b++)
        for (Long c = 0; c < count; c++)
            if (!is_zero(y + c * ldy + b->target, 1, 0, b->columns))
                add_projection(b, y + c * ldy + b->target, z + c * ldz + b->source, 0);
}

typedef struct {
    const Block *blocks; /* one block for each patch */
    const double *z; /* the coefficients, or NULL if each block's rows are the vectors themselves */
    Long ldz;
} Layer;

typedef struct {
    Long size, own;
    const int *order, *dofs; /* value order[i] goes to dofs[i]; the first `own` dofs are ascending */
    const double *shares;    /* the weights of the shared values, which follow the own values */
    const char *later;       /* for each shared value, whether an earlier target has written its dof */
} Target;

enum { MAX_ROWS = 16 }; /* rows of values that fit in the cache together */

static int same_block(const Block *a, const Block *b) {
    return a->address == b->address && a->rows == b->rows;
}

/* Add `count` rows of a block, starting at row `first`, to the rows of y. An empty block adds nothing. */
static void add_block_rows(const Block *b, Long first, Long count, double *restrict y, Long ldy) {
    for (Long r = 0; r < count && b->rows; r++, y += ldy) {
        const Long at = (first + r) * b->stride;
        if (b->single) for (Long j = 0; j < b->columns; j++) y[j] += ((const float *)b->address)[at + j];
        else for (Long j = 0; j < b->columns; j++) y[j] += ((const double *)b->address)[at + j];
    }
}

static void scatter(const Target *t, const double *values, double *x) {
    for (Long i = 0; i < t->own; i++) {
        if (!(i % 8)) __builtin_prefetch(x + t->dofs[MIN(i + 192, t->own - 1)], 1);
        x[t->dofs[i]] = values[t->order[i]];
    }
    for (Long i = t->own; i < t->size; i++)
        x[t->dofs[i]] = (t->later[i - t->own] ? x[t->dofs[i]] : 0) + t->shares[i - t->own] * values[i];
}

/* Sum the layers on each patch, and write the sums to x. Consecutive patches that have the same block in
 * the first layer share one matrix-matrix product. `scratch` must hold 2 * MAX_ROWS * capacity doubles,
 * and 8 more for alignment. */
void expand(const Target *targets, Long size, const Layer *layers, Long depth, Long count, double *x,
            Long ldx, double *scratch, Long capacity) {
    scratch += -(uintptr_t)scratch % 64 / sizeof(double);
    double *z = scratch + MAX_ROWS * capacity;
    for (Long first = 0, end; first < size; first = end) {
        const Block *basis = layers->blocks + first;
        for (end = first + 1; end < size && (end + 1 - first) * count <= MAX_ROWS; end++)
            if (!same_block(basis, layers->blocks + end) || targets[end].size != targets[first].size) break;
        for (Long c = 0; c < count; c += MAX_ROWS) {
            Long height = MIN(MAX_ROWS, count - c), all = height * (end - first), ld = (targets[first].size + 7) / 8 * 8 | 8;
            for (Long r = 0; r < all; r++)
                memcpy(z + r * capacity, layers->z + (c + r % height) * layers->ldz + basis[r / height].source,
                       basis->rows * basis->parts * sizeof(double));
            memset(scratch, 0, all * ld * sizeof(double));
            add_block(basis, all, z, capacity, scratch, ld);
            for (Long i = first; i < end; i++) {
                double *values = scratch + (i - first) * height * ld;
                for (const Layer *l = layers + 1; l < layers + depth; l++)
                    if (l->z) add_block(l->blocks + i, height, l->z + c * l->ldz + l->blocks[i].source, l->ldz, values, ld);
                    else add_block_rows(l->blocks + i, c, height, values, ld);
                for (Long r = 0; r < height; r++) scatter(targets + i, values + r * ld, x + (c + r) * ldx);
            }
        }
    }
}

typedef struct {
    Block loads, duals;
    const int *rows;
    const double *weights, *gains;
} Store;

static double square(const double *x, Long size) {
    double sum = 0;
    add_dots(size, 1, 1, x, x, 0, &sum, 0);
    return sum;
}

/* Compute the effects, which are the products of the duals with the remainder `rest`. Returns whether
 * the mean square of each `group` of effects is within the group's limit. */
static int check_effects(const Block *duals, const double *rest, double *effects, Long group, const double *limits) {
    int within = 1;
    memset(effects, 0, duals->rows * duals->parts * sizeof(double));
    add_projection(duals, rest, effects, 0);
    for (Long j = 0; j < duals->rows; j += group)
        within &= square(effects + j * duals->parts, group * duals->parts) <= group * limits[j / group];
    return within;
}

/* Project `count` vectors b on each store's orthonormal loads, until the remainder is small.
 * Stores.recall in stores.py says what counts as small. `limits` holds the squares of its `fraction` and
 * of its `limits`. If `group` is zero, the duals are not read. */
void recall(const Store *stores, Long size, Long count, const double *b, Long ldb, double *z, Long ldz,
            char *misses, double *effects, Long probes, Long group, const double *limits, double *rest) {
    for (const Store *s = stores; s < stores + size; s++, effects += probes)
        for (Long c = 0; c < count; c++) {
            for (Long i = 0; i < s->loads.columns; i++) rest[i] = b[c * ldb + s->rows[i]] * s->weights[i];
            double whole = square(rest, s->loads.columns), left = whole;
            if (is_zero(rest, 1, 0, s->loads.columns)) continue;
            /* Four rows at a time stay in the cache between their two uses. */
            for (Long k = 0;; k += 4) {
                if (left < limits[0] * whole) {
                    if (group) check_effects(&s->duals, rest, effects, group, limits + 1);
                    break;
                }
                if (group && left * s->gains[MIN(k, s->loads.rows)] < limits[1] &&
                    check_effects(&s->duals, rest, effects, group, limits + 1))
                    break;
                if (k >= s->loads.rows) {
                    misses[s - stores] = 1;
                    break;
                }
                Block part = s->loads;
                part.address += k * part.stride * (part.single ? 4 : 8), part.rows = MIN(4, part.rows - k);
                double minus[8], *found = z + c * ldz + part.source + k * part.parts;
                add_projection(&part, rest, found, 1);
                for (Long r = 0; r < part.rows * part.parts; r++) minus[r] = -found[r];
                add_block(&part, 1, minus, 0, rest, 0);
                left = square(rest, part.columns);
            }
        }
}

/* Add values to the `wanted` entries of each of `count` vectors, which are `step` doubles apart. An
 * entry consists of `parts` doubles. The entries are scattered in memory, so the entries of the next
 * vector are prefetched meanwhile. */
void add_entries(double *x, Long count, Long step, Long parts, const int *wanted, Long size, const double *from) {
    for (Long c = 0; c < count; c++, x += step)
        for (Long i = 0; i < size; i++) {
            double *to = x + parts * wanted[i];
            __builtin_prefetch(c + 1 < count ? to + step : to, 1, 2);
            to[0] += *from++;
            if (parts == 2) to[1] += *from++;
        }
}
