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

static TARGET void KIND(product_band)(const KIND(Shape) *shape, const void *product, int64_t i,
                                      int64_t end) {
    const KIND(Product) *job = product;
    const int64_t stride = shape->stride;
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

typedef void KIND(Work)(const KIND(Shape) *shape, const void *job, int64_t first, int64_t last);

/* Does the work on bands of so many rows, which the threads share. */
static void KIND(in_bands)(const KIND(Shape) *shape, int64_t rows, KIND(Work) *work,
                           const void *job) {
    if (shape->threads > 1) {
        /* Equal bands for all threads, of whole tiles and whole squares. */
        const int64_t rounds = (rows - 1) / (BAND_ROWS * shape->threads) + 1, unit = 2 * TILE_ROWS;
        const int64_t band = ((rows - 1) / (rounds * shape->threads * unit) + 1) * unit;
#pragma omp parallel for schedule(dynamic) num_threads(shape->threads)
        for (int64_t i = 0; i < rows; i += band) work(shape, job, i, SMALLER(i + band, rows));
    } else {
        for (int64_t i = 0; i < rows; i += BAND_ROWS)
            work(shape, job, i, SMALLER(i + BAND_ROWS, rows));
    }
}

static TARGET void KIND(multiply)(const KIND(Shape) *shape, const KIND(Product) job) {
    KIND(in_bands)(shape, job.rows, KIND(product_band), &job);
}

/* An entrywise operation on a and b. */
typedef struct {
    const REAL *a, *b;
    REAL *out, alpha, beta;
} KIND(Sum);

/* The upper half of out becomes beta · (out + outᵀ), unless beta is 0, and is copied down. */
static TARGET void KIND(symmetric_band)(const KIND(Shape) *shape, const void *sum, int64_t first,
                                        int64_t last) {
    const KIND(Sum) job = *(const KIND(Sum) *)sum;
    const int64_t side = 16 / sizeof(REAL), stride = shape->stride,
                  whole = shape->p - shape->p % side;
    for (int64_t j = first; j < whole; j += side)
        for (int64_t i = first; i < SMALLER(last, j); i += side) {
            REAL *upper = job.out + i * stride + j, *lower = job.out + j * stride + i;
            NAME(Quarter) turned[16 / sizeof(REAL)];
            NAME(turn)(lower, stride, (REAL *)turned, side);
            for (int k = 0; k < side && job.beta; k++) {
                NAME(Quarter) *row = (NAME(Quarter) *)(upper + k * stride);
                *row = (*row + turned[k]) * job.beta;
            }
            NAME(turn)(upper, stride, lower, stride);
        }
    for (int64_t i = first; i < last; i++) /* The squares on the diagonal, and the last columns. */
        for (int64_t j = i + 1; j < shape->p; j++) {
            if (j % side == 0 && (j = LARGER(j, whole)) == shape->p) break;
            REAL *upper = job.out + i * stride + j, *lower = job.out + j * stride + i;
            *upper = *lower = job.beta ? (*upper + *lower) * job.beta : *upper;
        }
}

/* Averages a square matrix with its transpose, or with `mirror` copies its upper half down. */
INLINE TARGET void KIND(symmetrize)(const KIND(Shape) *shape, REAL *square, int mirror) {
    KIND(in_bands)(shape, shape->p, KIND(symmetric_band),
                   &(KIND(Sum)){.out = square, .beta = mirror ? 0 : 0.5});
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

static TARGET void KIND(sum_band)(const KIND(Shape) *shape, const void *sum, int64_t first,
                                  int64_t last) {
    const KIND(Sum) job = *(const KIND(Sum) *)sum;
    for (int64_t at = first * shape->stride, end = last * shape->stride; at < end; at += WIDTH)
        *(Vector *)(job.out + at) =
            job.alpha * *(const Vector *)(job.a + at) + job.beta * *(const Vector *)(job.b + at);
}

/* out = alpha · a + beta · b, for matrices of `rows` rows. */
INLINE TARGET void KIND(combine)(const KIND(Shape) *shape, int64_t rows, REAL alpha, const REAL *a,
                                 REAL beta, const REAL *b, REAL *out) {
    KIND(in_bands)(shape, rows, KIND(sum_band), &(KIND(Sum)){a, b, out, alpha, beta});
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

typedef struct {
    REAL *stored, *padded;
    int is_wide, is_loading;
} KIND(Copy);

static TARGET void KIND(copy_band)(const KIND(Shape) *shape, const void *copy, int64_t first,
                                   int64_t last) {
    const KIND(Copy) job = *(const KIND(Copy) *)copy;
    const int64_t n = shape->n, p = shape->p, stride = shape->stride, side = 16 / sizeof(REAL);
    if (!job.is_wide && p >= 8) {
        const int64_t run = p == stride ? last - first : 1;
        for (int64_t i = first; i < last; i += run) {
            REAL *ends[] = {job.stored + i * p, job.padded + i * stride};
            memcpy(ends[job.is_loading], ends[!job.is_loading], (size_t)(run * p) * sizeof(REAL));
        }
    } else if (job.is_wide && p >= side && last - first >= side) {
        for (int64_t column = 0; column < p; column += side)
            for (int64_t row = first; row < last; row += side) { /* The last squares overlap. */
                const int64_t i = SMALLER(row, last - side), j = SMALLER(column, p - side);
                REAL *stored = job.stored + j * n + i, *padded = job.padded + i * stride + j;
                if (job.is_loading)
                    NAME(turn)(stored, n, padded, stride);
                else
                    NAME(turn)(padded, stride, stored, n);
            }
    } else {
        const int64_t down = job.is_wide ? 1 : p, across = job.is_wide ? n : 1;
        for (int64_t j = 0; j < p; j++)
            for (int64_t i = first; i < last; i++) {
                REAL *stored = job.stored + i * down + j * across,
                     *padded = job.padded + i * stride + j;
                if (job.is_loading)
                    *padded = *stored;
                else
                    *stored = *padded;
            }
    }
}

INLINE TARGET void KIND(copy)(const Step *step, const KIND(Shape) *shape, REAL *stored,
                              REAL *padded, const int is_loading) {
    const KIND(Copy) job = {stored, padded, step->rows < step->columns, is_loading};
    KIND(in_bands)(shape, shape->n, KIND(copy_band), &job);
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
