/* Steps on small matrices with orthonormal columns, one in each lane of a vector.
 *
 * It is included by frames.h, whose formulas it shares. A matrix is held tall, as n · p vectors.
 */

#define EACH_LANE _Pragma("omp simd") for (int lane = 0; lane < WIDTH; lane++)
#define LANE(vector) ((REAL *)&(vector))[lane]

INLINE TARGET void KIND(some_sums)(const Vector *a, int64_t a_step, const Vector *b, int64_t p,
                                   int64_t depth, const int count, int is_subtracted, Vector *out) {
    Vector sums[4] = {{0}};
    for (int64_t k = 0; k < depth; k++, a += a_step, b += p)
#pragma GCC unroll 4
        for (int j = 0; j < count; j++) sums[j] += *a * b[j];
#pragma GCC unroll 4
    for (int j = 0; j < count; j++)
        if (is_subtracted)
            out[j] -= sums[j];
        else
            out[j] = sums[j];
}

/* out = AᵀB for two matrices of n rows; or, unless `is_overlap`, out −= AB for a square B. */
INLINE TARGET void KIND(small_product)(const Vector *a, const Vector *b, int64_t n, const int64_t p,
                                       const int is_overlap, Vector *out) {
    const int64_t depth = is_overlap ? n : p, a_step = is_overlap ? p : 1;
    for (int64_t i = 0; i < (is_overlap ? p : n); i++, a += is_overlap ? 1 : p, out += p) {
        int64_t j = 0;
        for (; j + 4 <= p; j += 4)
            KIND(some_sums)(a, a_step, b + j, p, depth, 4, !is_overlap, out + j);
        if (p - j == 3) KIND(some_sums)(a, a_step, b + j, p, depth, 3, !is_overlap, out + j);
        if (p - j == 2) KIND(some_sums)(a, a_step, b + j, p, depth, 2, !is_overlap, out + j);
        if (p - j == 1) KIND(some_sums)(a, a_step, b + j, p, depth, 1, !is_overlap, out + j);
    }
}

static TARGET void KIND(small_overlap)(const Vector *a, const Vector *b, int64_t n, int64_t p,
                                       Vector *out) {
    KIND(small_product)(a, b, n, p, 1, out);
}

static TARGET void KIND(small_subtract)(const Vector *a, const Vector *b, int64_t n, int64_t p,
                                        Vector *out) {
    KIND(small_product)(a, b, n, p, 0, out);
}

/* Returns the largest among the lanes; inf if one is not finite. */
INLINE TARGET REAL KIND(small_squares)(const Vector *a, int64_t count, Vector *squares) {
    Vector sums = {0};
    for (int64_t k = 0; k < count; k++) sums += a[k] * a[k];
    REAL largest = 0;
    for (int lane = 0; lane < WIDTH; lane++)
        largest = sums[lane] <= MOST ? LARGER(largest, sums[lane]) : INFINITY;
    *squares = sums;
    return largest;
}

INLINE TARGET void KIND(small_project)(int manifold, const Vector *x, Vector *u, int64_t n,
                                       int64_t p, Vector *square) {
    KIND(small_overlap)(x, u, n, p, square);
    for (int64_t i = 0; i < p && manifold == STIEFEL; i++)
        for (int64_t j = 0; j < i; j++)
            square[i * p + j] = square[j * p + i] = (square[i * p + j] + square[j * p + i]) / 2;
    KIND(small_subtract)(x, square, n, p, u);
}

/* Y ← Y(I − E/2 + 3E²/8) until that is the polar factor. Returns whether it has got there. */
INLINE TARGET int KIND(small_polar)(Vector *y, Vector *spare, int64_t n, int64_t p, Vector *error) {
    Vector *series = error + p * p, sizes;
    for (int round = 0; round < MOST_ROUNDS; round++) {
        KIND(small_overlap)(y, y, n, p, error);
        for (int64_t i = 0; i < p; i++) error[i * p + i] -= 1;
        const REAL bound = SQRT(KIND(small_squares)(error, p * p, &sizes));
        if (!(bound <= MOST)) return 0;
        if (round == 0 && bound > (REAL)0.8) {
            EACH_LANE LANE(sizes) = 1 / SQRT(1 + SQRT(LANE(sizes)));
            for (int64_t k = 0; k < n * p; k++) y[k] *= sizes;
            continue;
        }
        if ((REAL)0.375 * bound * bound <= EPSILON) {
            for (int64_t k = 0; k < p * p; k++) series[k] = error[k] / 2;
        } else {
            KIND(small_overlap)(error, error, p, p, series);
            for (int64_t k = 0; k < p * p; k++) series[k] = error[k] / 2 - (REAL)0.375 * series[k];
        }
        for (int64_t k = 0; k < n * p; k++) spare[k] = y[k];
        KIND(small_subtract)(spare, series, n, p, y);
        if ((REAL)0.3125 * bound * bound * bound <= EPSILON) return 1;
    }
    return 0;
}

INLINE TARGET void KIND(small_copy)(const Step *step, REAL *const *stored, Vector *held,
                                    const int is_loading) {
    const int64_t rows = step->rows, columns = step->columns;
    const int64_t down = rows >= columns ? columns : 1, across = rows >= columns ? 1 : rows;
    for (int64_t i = 0, at = 0; i < rows; i++)
        for (int64_t j = 0; j < columns; j++, at++) {
            Vector *entry = held + i * down + j * across, loaded = {0};
#pragma GCC unroll 16
            for (int lane = 0; lane < WIDTH; lane++)
                if (is_loading)
                    loaded[lane] = stored[lane][at];
                else
                    stored[lane][at] = LANE(*entry);
            if (is_loading) *entry = loaded;
        }
}

/* As `frames`. In the last batch, the last matrix fills the spare lanes. */
static TARGET int KIND(small_frames)(const Step *step, int64_t first, int64_t last, REAL *scratch) {
    const int64_t n = LARGER(step->rows, step->columns), p = SMALLER(step->rows, step->columns);
    const int64_t size = n * p;
    const REAL sign = (REAL)step->sign, keep = (REAL)step->keep, ahead = (REAL)step->ahead;
    Vector *x = (Vector *)scratch, *u = x + size, *m = u + size, *squares = m + size;
    void *const *tensor = step->addresses + ROLES * (first / step->copies);
    const int has_momentum = !!tensor[MOMENTUM], is_adam = !!tensor[MEAN_SQUARE];
    REAL *momenta = (REAL *)((char *)step->memory + offset_of(step, MOMENTUM));
    REAL *mean_squares = (REAL *)((char *)step->memory + offset_of(step, MEAN_SQUARE));

    for (int64_t copy = first % step->copies; first < last; first += WIDTH) {
        REAL *from[ROLES][WIDTH], *new_points[WIDTH], *new_momenta[WIDTH];
        Vector factors = (Vector){0} - (REAL)step->lr, means = {0}, lengths;
        for (int lane = 0; lane < WIDTH; lane++) {
            const int64_t k = SMALLER(first + lane, last - 1);
            for (int role = 0; role < MOMENTUM + has_momentum; role++)
                from[role][lane] = (REAL *)tensor[role] + copy * size;
            if (is_adam) LANE(means) = ((REAL *)tensor[MEAN_SQUARE])[copy];
            new_points[lane] = (REAL *)step->memory + k * size;
            new_momenta[lane] = has_momentum ? momenta + k * size : NULL;
            if (k + 1 < last && ++copy == step->copies) copy = 0, tensor += ROLES;
        }
        KIND(small_copy)(step, from[POINT], x, 1), KIND(small_copy)(step, from[GRADIENT], u, 1);
        KIND(small_project)(step->manifold, x, u, n, p, squares);
        if (is_adam) {
            if (!(KIND(small_squares)(u, size, &lengths) <= MOST)) return 1;
            EACH_LANE LANE(factors) = NAME(factor)(step, &LANE(means), LANE(lengths));
            for (int lane = 0; lane < SMALLER(WIDTH, last - first); lane++)
                if (!((mean_squares[first + lane] = LANE(means)) <= MOST)) return 1;
        }
        if (has_momentum) KIND(small_copy)(step, from[MOMENTUM], m, 1);
        for (int64_t k = 0; k < size; k++) {
            Vector direction = sign * u[k];
            if (has_momentum) {
                m[k] = keep * m[k] + (REAL)step->take * direction;
                if (ahead != 0)
                    direction += ahead * m[k];
                else
                    direction = m[k];
            }
            x[k] += factors * direction;
        }
        if (!KIND(small_polar)(x, u, n, p, squares)) return 1;
        KIND(small_copy)(step, new_points, x, 0);
        if (has_momentum) {
            KIND(small_project)(step->manifold, x, m, n, p, squares);
            if (!(KIND(small_squares)(m, size, &lengths) <= MOST)) return 1;
            KIND(small_copy)(step, new_momenta, m, 0);
        }
    }
    return 0;
}

#undef EACH_LANE
#undef LANE
