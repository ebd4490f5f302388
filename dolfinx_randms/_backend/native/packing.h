/* Stores the eliminated rows of a front as the panels that panels.h describes. */
#include "panels.h"

enum { SLACK = 64 }; /* spare bytes after the last panel, since columns are accessed by whole registers */

/* The most bytes that the storage can need. */
Long NAME(storage)(const Plan *plan, Long single) {
    Long table = plan->num_panels * (sizeof(Panel) + 8);
    Long heads = plan->n * ((WIDTH - 1) * sizeof(Number) / 2 + single * sizeof(Correction));
    return plan->sides * (table + heads + plan->entries * PARTS * (single ? 4 : 8)) + SLACK;
}

/* The state of a factor's storage while its panels are being written. */
typedef struct {
    Long used;     /* the bytes of the storage that are in use */
    Row *columns;  /* scratch for the later columns of one panel */
    Number *sums;  /* the row sums of U, before rounding */
} Packer;

INLINE Lanes magnitudes(Row row) {
    Lanes sum = absolute(row.part[0]);
    if (PARTS == 2) sum += absolute(row.part[PARTS - 1]);
    return sum;
}

/* Transpose one strip's part of a panel into columns, and divide each row by its pivot. */
INLINE void to_columns(const Row *block, const Number *inverses, Long height, Row *columns) {
    Lanes parts[PARTS][WIDTH];
    EACH(r, WIDTH) {
        Row row = r < height ? times(inverses[r], block[r]) : (Row){0};
        EACH(k, PARTS) parts[k][r] = row.part[k];
    }
    EACH(k, PARTS) {
        transpose(parts[k]);
        EACH(j, WIDTH) columns[j].part[k] = parts[k][j];
    }
}

/* Store columns in single precision. Returns the sums of their rows. */
static Row round_columns(const View v, const Row *columns) {
    Row sums = {0}, lost = {0};
    /* Magnitudes compare in the same order as their bit patterns. Their lowest bits are replaced by the
     * column's index, so that one maximum also finds the column of the largest entry. */
    const Long digits = ((Long)1 << 31) - 1;
    Bits largest = {0};
    for (Long j = 0; j < v.count; j++) {
        EACH(k, PARTS) {
            Floats rounded = narrowed(columns[j].part[k]);
            *(Floats *)((float *)(v.values + j * v.column_bytes) + k * v.height) = rounded;
            sums.part[k] += columns[j].part[k];
            lost.part[k] += columns[j].part[k] - load(&rounded, 0, WIDTH, 1);
        }
        largest = larger(largest, ((Bits)magnitudes(columns[j]) & ~digits) | j);
    }
    for (Long r = 0; r < v.height; r++) {
        v.corrections[r].column = largest[r] & digits;
        EACH(k, PARTS) v.corrections[r].value[k] = lost.part[k][r];
    }
    return sums;
}

/* Store the panel that starts at a node's a-th row. `rows` holds the pivot rows of the front, and `kept`
 * is a workspace. */
static void pack(const Factor *f, Packer *packer, int side, const Node *node, Long a, const Row *rows, int *kept) {
    const Long height = MIN(WIDTH, node->p - a), own = strips_of(node->p), all = node->p + node->q - a - height;
    const Number *inverses = f->inverses + node->first + a;
    const int *numbers = f->plan->fronts + node->front + a + height;
    Row *columns = packer->columns, square[WIDTH];
    to_columns(rows + trapezium_rows(a / WIDTH, own) + a, inverses, height, square);
    for (Long s = a / WIDTH + 1; s < own; s++)
        to_columns(rows + trapezium_rows(s, own) + a, inverses, height, columns + s * WIDTH - a - height);
    for (Long s = 0; s < strips_of(node->q); s++)
        to_columns(rows + trapezium_rows(own + s, own) + a, inverses, height, columns + all - node->q + s * WIDTH);

    /* Leave out columns of zeros if that saves memory. The leaves of the tree have many such columns,
     * and so does any front in which the flow goes one way. */
    Long count = 0, column_bytes = height * PARTS * (f->single ? 4 : 8);
    for (Long j = 0; j < all; j++) kept[count] = j, count += any_nonzero(magnitudes(columns[j]));
    if (count * (column_bytes + 4) >= all * column_bytes) count = all;
    for (Long j = 0; j < count && count < all; j++) columns[j] = columns[kept[j]];

    const View v = view(f, node, a, *panel_at(f, side, node, a) = (Panel){packer->used, count});
    for (Long c = 1; c < height; c++)
        for (Long r = 0; r < c; r++) v.triangle[c * (c - 1) / 2 + r] = lane(square + c, r);
    Row sums = {0};
    if (f->single) sums = round_columns(v, columns);
    for (Long j = 0; j < count && !f->single; j++)
        EACH(k, PARTS) memcpy(v.values + j * column_bytes + 8 * k * height, columns[j].part + k, sizeof(Lanes));
    for (Long j = 0; j < count && count < all; j++) v.columns[j] = numbers[kept[j]];
    for (Long r = 0; r < height && f->single; r++) {
        v.corrections[r].column = count ? v.columns[v.corrections[r].column] : v.first + r;
        Number sum = 1 + lane(&sums, r);
        for (Long c = r + 1; c < height; c++) sum += lane(square + c, r);
        if (!side) packer->sums[v.first + r] = sum;
    }
    packer->used = (v.values - f->storage + count * (column_bytes + 4 * (count < all)) + 7) / 8 * 8;
}
