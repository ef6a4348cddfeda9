/* Steps on matrices with orthonormal columns. It is included for each REAL type and vector size.
 *
 * A matrix is copied into scratch space, tall, with its rows padded by zeros to whole vectors.
 */

typedef REAL KIND(Vector) __attribute__((vector_size(BYTES), aligned(sizeof(REAL)), may_alias));
#define Vector KIND(Vector)
#define WIDTH ((int64_t)(BYTES / sizeof(REAL)))

/* out = base + alpha · A · B, for B and out with rows `stride` apart. `base` may be NULL or out. */
typedef struct {
    const REAL *a, *b, *base;
    REAL *out, alpha;
    int64_t rows, depth, a_row, a_column;
    int is_symmetric;
} KIND(Product);

typedef struct {
    int64_t n, p, stride;
    int threads;
} KIND(Shape);

INLINE TARGET void KIND(tile)(const KIND(Product) *job, int64_t stride, int64_t i, int64_t j,
                              int64_t first, int64_t last, const int rows, const int vectors) {
    Vector sums[TILE_ROWS][TILE_VECTORS] = {{{0}}};
    const REAL *a = job->a + i * job->a_row + first * job->a_column,
               *b = job->b + first * stride + j;
    const int64_t a_row = job->a_row, a_column = job->a_column;
    for (int64_t k = first; k < last; k++, a += a_column, b += stride)
#pragma GCC unroll 8
        for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
            for (int v = 0; v < vectors; v++) sums[r][v] += a[r * a_row] * ((const Vector *)b)[v];
    const REAL *base = first ? job->out : job->base, alpha = job->alpha;
    REAL *out = job->out;
#pragma GCC unroll 8
    for (int r = 0; r < rows; r++)
#pragma GCC unroll 4
        for (int v = 0; v < vectors; v++) {
            const int64_t at = (i + r) * stride + j + v * WIDTH;
            Vector term = alpha * sums[r][v];
            if (base) term += *(const Vector *)(base + at);
            *(Vector *)(out + at) = term;
        }
}

INLINE TARGET void KIND(panel)(const KIND(Product) *job, int64_t stride, int64_t i, int64_t end,
                               int64_t j, int64_t first, int64_t last, const int vectors) {
    if (job->is_symmetric) end = SMALLER(end, j + vectors * WIDTH); /* The rest is mirrored. */
    for (; i + TILE_ROWS <= end; i += TILE_ROWS)
        KIND(tile)(job, stride, i, j, first, last, TILE_ROWS, vectors);
    for (; i + 3 <= end; i += 3) KIND(tile)(job, stride, i, j, first, last, 3, vectors);
    for (; i < end; i++) KIND(tile)(job, stride, i, j, first, last, 1, vectors);
}

static TARGET void KIND(band)(const KIND(Product) *job, const KIND(Shape) *shape, int64_t i) {
    const int64_t end = SMALLER(i + BAND_ROWS, job->rows), stride = shape->stride;
    for (int64_t first = 0; first < job->depth; first += BAND_DEPTH) {
        const int64_t last = SMALLER(first + BAND_DEPTH, job->depth);
        int64_t j = 0;
        for (; j + (TILE_VECTORS - 1) * WIDTH < shape->p; j += TILE_VECTORS * WIDTH)
            KIND(panel)(job, stride, i, end, j, first, last, TILE_VECTORS);
        for (; j + WIDTH < shape->p; j += 2 * WIDTH)
            KIND(panel)(job, stride, i, end, j, first, last, 2);
        if (j < shape->p) KIND(panel)(job, stride, i, end, j, first, last, 1);
    }
}

static TARGET void KIND(multiply)(const KIND(Shape) *shape, const KIND(Product) job) {
    if (shape->threads > 1) {
#pragma omp parallel for schedule(dynamic) num_threads(shape->threads)
        for (int64_t i = 0; i < job.rows; i += BAND_ROWS) KIND(band)(&job, shape, i);
    } else {
        for (int64_t i = 0; i < job.rows; i += BAND_ROWS) KIND(band)(&job, shape, i);
    }
}

/* Averages a square matrix with its transpose, or with `mirror` copies its upper half down. */
INLINE TARGET void KIND(symmetrize)(const KIND(Shape) *shape, REAL *square, int mirror) {
    for (int64_t first = 0; first < shape->p; first += 16)
        for (int64_t j = first + 1; j < shape->p; j++)
            for (int64_t i = first; i < first + 16 && i < j; i++) {
                REAL *upper = square + i * shape->stride + j,
                     *lower = square + j * shape->stride + i;
                *upper = *lower = mirror ? *upper : (*upper + *lower) / 2;
            }
}

/* out = AᵀB, for matrices of `depth` rows. */
INLINE TARGET void KIND(overlap)(const KIND(Shape) *shape, const REAL *a, const REAL *b,
                                 int64_t depth, REAL *out, int is_symmetric) {
    KIND(multiply)(shape, (KIND(Product)){a, b, NULL, out, 1, shape->p, depth, 1, shape->stride,
                                          is_symmetric});
    if (is_symmetric) KIND(symmetrize)(shape, out, 1);
}

/* out = base + alpha · tall · square. */
INLINE TARGET void KIND(apply)(const KIND(Shape) *shape, const REAL *tall, const REAL *square,
                               REAL alpha, const REAL *base, REAL *out) {
    KIND(multiply)(shape, (KIND(Product)){tall, square, base, out, alpha, shape->n, shape->p,
                                          shape->stride, 1, 0});
}

/* out = alpha · a + beta · b, for matrices of `rows` rows. */
INLINE TARGET void KIND(combine)(const KIND(Shape) *shape, int64_t rows, REAL alpha, const REAL *a,
                                 REAL beta, const REAL *b, REAL *out) {
    for (int64_t at = 0; at < rows * shape->stride; at += WIDTH)
        *(Vector *)(out + at) =
            alpha * *(const Vector *)(a + at) + beta * *(const Vector *)(b + at);
}

INLINE TARGET REAL KIND(squared_norm)(const KIND(Shape) *shape, int64_t rows, const REAL *a) {
    double total = 0;
    for (int64_t first = 0; first < rows; first += 64) { /* A long sum would lose digits. */
        Vector sums = {0};
        for (int64_t at = first * shape->stride; at < SMALLER(first + 64, rows) * shape->stride;
             at += WIDTH)
            sums += *(const Vector *)(a + at) * *(const Vector *)(a + at);
        total += NAME(lane_sum)((const REAL *)&sums, WIDTH);
    }
    return (REAL)total;
}

INLINE TARGET void KIND(project)(const KIND(Shape) *shape, int manifold, const REAL *x, REAL *u,
                                 REAL *square) {
    KIND(overlap)(shape, x, u, shape->n, square, 0);
    if (manifold == STIEFEL) KIND(symmetrize)(shape, square, 0);
    KIND(apply)(shape, x, square, -1, u, u);
}

/* The polar factor Y(I + E)^(-1/2) for E = YᵀY − I, by as many terms of the series as rounding can
 * see, and in several rounds after a long step. Returns y or spare, whichever holds it; NULL if
 * Y is not finite or has lost its rank.
 */
INLINE TARGET REAL *KIND(polar)(const KIND(Shape) *shape, REAL *y, REAL *spare, REAL *squares) {
    const int64_t p = shape->p;
    REAL *error = squares, *second = error + p * shape->stride,
         *higher = second + p * shape->stride;
    int is_done = 0;
    for (int round = 0; round < MOST_ROUNDS && !is_done; round++) {
        KIND(overlap)(shape, y, y, shape->n, error, 1);
        for (int64_t i = 0; i < p; i++) error[i * shape->stride + i] -= 1;
        REAL bound = SQRT(KIND(squared_norm)(shape, p, error)), *series = error, alpha = -0.5;
        if (!(bound <= MOST)) return NULL;
        if (round == 0 &&
            bound > (REAL)0.8) { /* The series converges if no eigenvalue exceeds 2. */
            KIND(combine)(shape, shape->n, 1 / SQRT(1 + bound), y, 0, y, y);
            continue;
        }
        if (!(is_done = (REAL)0.375 * bound * bound <= EPSILON)) {
            KIND(overlap)(shape, error, error, p, second, 1);
            const REAL square = SQRT(KIND(squared_norm)(shape, p, second)); /* At least ‖E‖². */
            bound = SQRT(square), alpha = 1;
            KIND(combine)(shape, p, -0.3125, error, 0.2734375, second, higher);
            KIND(combine)(shape, p, -0.5, error, 0.375, second, error);
            if (!(is_done = (REAL)0.3125 * bound * square <= EPSILON)) {
                KIND(multiply)(shape, (KIND(Product)){second, higher, error, error, 1, p, p, 1,
                                                      shape->stride, 1});
                KIND(symmetrize)(shape, error, 1);
                is_done = (REAL)0.25 * bound * square * square <= EPSILON;
            }
        }
        KIND(apply)(shape, y, series, alpha, y, spare);
        REAL *old = y;
        y = spare, spare = old;
    }
    return is_done ? y : NULL;
}

INLINE TARGET void KIND(copy)(const Step *step, const KIND(Shape) *shape, REAL *stored,
                              REAL *padded, const int is_loading) {
    const int64_t rows = step->rows, columns = step->columns, stride = shape->stride;
    if (rows >= columns && columns >= 8) {
        const int64_t run = columns == stride ? rows : 1;
        for (int64_t i = 0; i < rows; i += run) {
            REAL *ends[] = {stored + i * columns, padded + i * stride};
            memcpy(ends[is_loading], ends[!is_loading], (size_t)(run * columns) * sizeof(REAL));
        }
        return;
    }
    const int64_t down = rows >= columns ? stride : 1, across = rows >= columns ? 1 : stride;
    for (int64_t first = 0; first < rows; first += 16)
        for (int64_t j = 0; j < columns; j++)
            for (int64_t i = first; i < first + 16 && i < rows; i++) {
                REAL *ends[] = {stored + i * columns + j, padded + i * down + j * across};
                *ends[is_loading] = *ends[!is_loading];
            }
}

#include "small_frames.h"

/* Writes the new values aside. Returns 1 as soon as a copy fails, and otherwise 0. */
static TARGET int KIND(frames)(const Step *step, int64_t first, int64_t last, REAL *scratch,
                               int threads) {
    if (is_across(step)) return KIND(small_frames)(step, first, last, scratch);
    const int64_t n = LARGER(step->rows, step->columns), p = SMALLER(step->rows, step->columns);
    const int64_t stride = padded_length(p, WIDTH);
    const KIND(Shape) shape = {n, p, stride, threads};
    for (int64_t i = 0; i < 3 * (n + p) && stride > p; i++)
        memset(scratch + i * stride + p, 0, (size_t)(stride - p) * sizeof(REAL));
    REAL *x = scratch, *u = x + n * stride, *m = u + n * stride, *squares = m + n * stride;
    REAL *points = step->memory;
    REAL *momenta = (REAL *)((char *)step->memory + offset_of(step, MOMENTUM));
    REAL *mean_squares = (REAL *)((char *)step->memory + offset_of(step, MEAN_SQUARE));

    void *const *tensor = step->addresses + ROLES * (first / step->copies);
    for (int64_t k = first, copy = first % step->copies; k < last; k++, copy++) {
        if (copy == step->copies) copy = 0, tensor += ROLES;
        const int64_t at = copy * n * p;
        KIND(copy)(step, &shape, (REAL *)tensor[POINT] + at, x, 1);
        KIND(copy)(step, &shape, (REAL *)tensor[GRADIENT] + at, u, 1);
        KIND(project)(&shape, step->manifold, x, u, squares);
        REAL sign = (REAL)step->sign, factor = (REAL)-step->lr, *direction = u;
        if (tensor[MEAN_SQUARE]) {
            mean_squares[k] = ((REAL *)tensor[MEAN_SQUARE])[copy];
            factor = NAME(factor)(step, mean_squares + k, KIND(squared_norm)(&shape, n, u));
            if (!(mean_squares[k] <= MOST)) return 1;
        }
        if (tensor[MOMENTUM]) {
            KIND(copy)(step, &shape, (REAL *)tensor[MOMENTUM] + at, m, 1);
            KIND(combine)(&shape, n, (REAL)step->keep, m, sign * (REAL)step->take, u, m);
            if (step->ahead != 0) KIND(combine)(&shape, n, sign, u, (REAL)step->ahead, m, u);
            direction = step->ahead != 0 ? u : m, sign = 1;
        }
        KIND(combine)(&shape, n, 1, x, sign * factor, direction, x);
        REAL *y = KIND(polar)(&shape, x, u, squares);
        if (!y) return 1;
        KIND(copy)(step, &shape, points + k * n * p, y, 0);
        if (tensor[MOMENTUM]) {
            KIND(project)(&shape, step->manifold, y, m, squares);
            if (!(KIND(squared_norm)(&shape, n, m) <= MOST)) return 1;
            KIND(copy)(step, &shape, momenta + k * n * p, m, 0);
        }
    }
    return 0;
}

#undef Vector
#undef WIDTH
#undef KIND
#undef TARGET
#undef BYTES
#undef TILE_VECTORS
