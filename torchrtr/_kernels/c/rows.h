/* Steps on unit vectors and in hyperbolic space. It is included once for each REAL type.
 *
 * A step of one row is a chain of sums, roots and quotients that wait for each other. So a batch of
 * rows goes through each stage together, and the scalar stages are vectorized across them. Short
 * rows would leave vectors half empty in the other stages too, so their batch is transposed.
 */

/* Entry j of row r lies at r · stride + j; or at j · BATCH + r, if the batch `is_across`. */
typedef struct {
    int is_across, count;
    int64_t n, stride;
    REAL *x, *momentum, *mean_square, *direction;
    const REAL *grad;
} NAME(Batch);

#define EACH_ROW _Pragma("omp simd") for (int r = 0; r < BATCH; r++)
/* Runs a statement for each entry k, of row r. It fetches the next batch of `ahead` meanwhile. */
#define EACH_ENTRY(ahead, ...)                                                                     \
    if (b.is_across) {                                                                             \
        for (int64_t j = 0; j < b.n; j++) EACH_ROW {                                               \
                const int64_t k = j * BATCH + r;                                                   \
                __VA_ARGS__;                                                                       \
            }                                                                                      \
    } else {                                                                                       \
        for (int r = 0; r < b.count; r++) {                                                        \
            NAME(fetch)(ahead, (r + b.count) * b.stride, b.stride);                                \
            _Pragma("omp simd") for (int64_t k = r * b.stride; k < r * b.stride + b.n; k++) {      \
                __VA_ARGS__;                                                                       \
            }                                                                                      \
        }                                                                                          \
    }

typedef REAL NAME(Half) __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));
typedef REAL NAME(Quarter) __attribute__((vector_size(16), aligned(sizeof(REAL)), may_alias));

/* The lanes are added as a tree. A compiler's own reduction adds them one after another. */
INLINE REAL NAME(lane_sum)(const REAL *lanes, const int count) {
    NAME(Quarter) sums = *(const NAME(Quarter) *)lanes;
    for (size_t k = 1; k < count * sizeof(REAL) / 16; k++)
        sums += ((const NAME(Quarter) *)lanes)[k];
    return sizeof(REAL) == 8
               ? sums[0] + sums[1]
               : (sums[0] + sums[16 / sizeof(REAL) - 2]) + (sums[1] + sums[16 / sizeof(REAL) - 1]);
}

INLINE REAL NAME(short_dot)(const REAL *a, const REAL *b, const int64_t n) {
    const int width = 32 / sizeof(REAL);
    NAME(Half) even = {0}, odd = {0};
    REAL rest = 0;
    int64_t j = 0;
    for (; j + 2 * width <= n; j += 2 * width) {
        even += *(const NAME(Half) *)(a + j) * *(const NAME(Half) *)(b + j);
        odd += *(const NAME(Half) *)(a + j + width) * *(const NAME(Half) *)(b + j + width);
    }
    if (j + width <= n)
        even += *(const NAME(Half) *)(a + j) * *(const NAME(Half) *)(b + j), j += width;
    for (; j < n; j++) rest += a[j] * b[j];
    even += odd;
    return n < width ? rest : rest + NAME(lane_sum)((const REAL *)&even, width);
}

static REAL NAME(long_dot)(const REAL *a, const REAL *b, const int64_t n) {
    double total = 0;
    for (int64_t j = 0; j < n; j += SUMMED)
        total += NAME(short_dot)(a + j, b + j, SMALLER(n - j, SUMMED));
    return (REAL)total;
}

INLINE REAL NAME(dot)(const REAL *a, const REAL *b, const int64_t n) {
    return n <= SUMMED ? NAME(short_dot)(a, b, n) : NAME(long_dot)(a, b, n);
}

/* Adam's factor on the direction, after a gradient of this squared length. */
INLINE REAL NAME(factor)(const Step *step, REAL *mean_square, REAL square) {
    *mean_square += (REAL)(1 - step->beta2) * (square - *mean_square);
    return (REAL)-step->lr / (SQRT(*mean_square) * (REAL)step->correction + (REAL)step->eps);
}

/* The memory would idle in the later stages, so they fetch the next batch. */
INLINE void NAME(fetch)(const REAL *rows, int64_t first, int64_t n) {
    const int64_t size = sizeof(REAL);
    for (int64_t at = 0; rows && at + LINE <= SMALLER(n * size, SUMMED * 4); at += LINE)
        __builtin_prefetch((void *)((uintptr_t)rows + (uintptr_t)(first * size + at)));
}

INLINE void NAME(dots)(const NAME(Batch) b, const REAL *u, const REAL *v, REAL *restrict out) {
    if (b.is_across) {
        REAL sums[BATCH] = {0};
        for (int64_t j = 0; j < b.n; j++) EACH_ROW sums[r] += u[j * BATCH + r] * v[j * BATCH + r];
        EACH_ROW out[r] = sums[r];
    } else {
        for (int r = 0; r < b.count; r++)
            out[r] = NAME(dot)(u + r * b.stride, v + r * b.stride, b.n);
    }
}

/* Turns the Riemannian gradient in `direction` into the step's direction, and gives its factors.
 * The gradient's squared length is that of its entries over `weights`.
 */
INLINE void NAME(update_moments)(const Step *step, const NAME(Batch) b, const REAL *weights,
                                 REAL *factors) {
    const REAL keep = (REAL)step->keep, take = (REAL)step->take, ahead = (REAL)step->ahead;
    const REAL of_gradient = ahead != 0, of_momentum = ahead != 0 ? ahead : 1;
    REAL *u = b.direction, *m = b.momentum, squares[BATCH] = {0};
    EACH_ROW factors[r] = (REAL)-step->lr;
    if (b.mean_square) {
        NAME(dots)(b, u, u, squares);
#pragma omp simd
        for (int r = 0; r < b.count; r++)
            factors[r] = NAME(factor)(step, b.mean_square + r, squares[r] / weights[r]);
    }
    if (m) {
        EACH_ENTRY(NULL, const REAL kept = m[k] = keep * m[k] + take * u[k];
                   u[k] = of_gradient * u[k] + of_momentum * kept)
    }
}

/* Returns how many rows stayed: those that would have had no length, or were not finite before. */
INLINE int NAME(sphere_or_ball)(const Step *step, const NAME(Batch) b, const int is_ball) {
    const REAL sign = (REAL)step->sign, decay = (REAL)step->decay, c = (REAL)step->c;
    REAL *x = b.x, *u = b.direction, *m = b.momentum;
    REAL radial[BATCH] = {0}, room[BATCH], weights[BATCH], factors[BATCH], moves[BATCH];
    REAL uu[BATCH] = {0}, xu[BATCH] = {0}, of_x[BATCH], of_u[BATCH], moved[BATCH] = {0};

    NAME(dots)(b, x, is_ball ? x : b.grad, radial);
    EACH_ROW {
        room[r] = is_ball ? LARGER(1 - c * radial[r], EPSILON) : 2;
        weights[r] = room[r] * room[r] / 4;
    }
    /* With one rounding, what is left of a normal gradient stays normal. */
    EACH_ENTRY(x, u[k] = is_ball ? weights[r] * (sign * b.grad[k] + decay * x[k])
                                 : sign * (b.grad[k] - radial[r] * x[k]))
    NAME(update_moments)(step, b, weights, factors);
    if (is_ball) NAME(dots)(b, u, u, uu), NAME(dots)(b, x, u, xu);

    EACH_ROW {
        of_x[r] = 1, of_u[r] = factors[r];
        if (is_ball) { /* Möbius addition of stretch · u, as in PoincareBall.exp. */
            const REAL half_length = FABS(factors[r]) * SQRT(uu[r]) / room[r];
            const REAL cut = (REAL)step->radius / LARGER(2 * half_length, (REAL)step->radius);
            const REAL angle = c * (half_length * cut) * (half_length * cut);
            /* tanh(θ)/θ by Lambert's continued fraction, exact to rounding up to the radius. */
            REAL above = 2 * TANH_TERMS + 1, below = 1;
#pragma GCC unroll 16
            for (int k = TANH_TERMS - 1; k >= 0; k--) {
                const REAL next = (REAL)(2 * k + 1) * above + angle * below;
                below = above, above = next;
            }
            const REAL stretch = factors[r] * cut * below / (above * room[r]);
            const REAL ww = c * (uu[r] * stretch * stretch), xw = 2 * c * (xu[r] * stretch);
            const REAL denominator = LARGER(1 + xw + (1 - room[r]) * ww, EPSILON);
            of_x[r] = (1 + xw + ww) / denominator, of_u[r] = room[r] * stretch / denominator;
        }
    }
    EACH_ENTRY(b.grad, u[k] = of_x[r] * x[k] + of_u[r] * u[k])
    NAME(dots)(b, u, u, moved);
    if (m && !is_ball) NAME(dots)(b, u, m, xu);
    EACH_ROW {
        const REAL excess = is_ball ? LARGER(c * moved[r] / (1 - (REAL)step->rim), 1) : moved[r];
        of_x[r] = 1 / SQRT(excess);
        of_u[r] = is_ball ? LARGER(1 - c * moved[r] / excess, EPSILON) / room[r] : xu[r] * of_x[r];
        moves[r] = (moved[r] <= MOST) & (is_ball ? of_x[r] > 0 : moved[r] >= LEAST / EPSILON);
    }
    int stayed = 0;
    for (int r = 0; r < b.count; r++) stayed += !moves[r];
    if (stayed) { /* Such a row gets its old values as its new ones. */
        EACH_ENTRY(NULL, u[k] = moves[r] ? u[k] : x[k])
        EACH_ROW if (!moves[r]) of_x[r] = 1, of_u[r] = is_ball;
    }
    EACH_ENTRY(m, x[k] = of_x[r] * u[k])
    if (m) {
        EACH_ENTRY(NULL, m[k] = is_ball ? of_u[r] * m[k] : m[k] - (moves[r] ? of_u[r] * x[k] : 0))
    }
    return stayed;
}

/* In the coordinates of Hyperboloid's tangent space, where a vector is carried to the origin. */
INLINE void NAME(hyperboloid)(const Step *step, const NAME(Batch) whole) {
    const REAL sign = (REAL)step->sign, decay = (REAL)step->decay, c = (REAL)step->c;
    const REAL root = SQRT(c), radius = (REAL)step->radius, rim = (REAL)step->rim;
    const int64_t next_entry = whole.is_across ? BATCH : 1;
    const int64_t next_row = whole.is_across ? 1 : whole.stride;
    NAME(Batch) b = whole; /* The entries after the first, which is the time. */
    b.n--, b.x += next_entry, b.grad += next_entry, b.momentum += b.momentum ? next_entry : 0;
    REAL *x = b.x, *u = b.direction, *m = b.momentum;
    REAL xx[BATCH] = {0}, xu[BATCH] = {0}, uu[BATCH] = {0}, slope[BATCH] = {0}, time[BATCH] = {0};
    REAL to_ball[BATCH], ones[BATCH], factors[BATCH], of_x[BATCH], of_u[BATCH];

    NAME(dots)(b, x, x, xx), NAME(dots)(b, x, b.grad, xu);
    for (int r = 0; r < b.count; r++) {
        slope[r] = whole.grad[r * next_row];
        if (m) time[r] = whole.momentum[r * next_row];
    }
    EACH_ROW {
        const REAL height = SQRT(1 + c * xx[r]), radial = sign * xu[r] + decay * xx[r];
        to_ball[r] = root / (1 + height), ones[r] = 1;
        of_x[r] = decay * (1 + height) + root * (sign * slope[r] + to_ball[r] * radial);
    }
    EACH_ENTRY(x, u[k] = sign * b.grad[k] + of_x[r] * x[k])
    if (m) {
        EACH_ENTRY(m, m[k] -= time[r] * to_ball[r] * x[k])
    }
    NAME(update_moments)(step, b, ones, factors);
    NAME(dots)(b, u, u, uu), NAME(dots)(b, x, u, xu);

    EACH_ROW {
        const REAL length = FABS(factors[r]) * SQRT(uu[r]), cut = radius / LARGER(length, radius);
        const REAL angle = c * (length * cut) * (length * cut);
        REAL cosh = 1, sinh_over_angle = 1;
#pragma GCC unroll 32
        for (int k = COSH_TERMS; k > 0; k--) { /* Exact to rounding up to the radius. */
            cosh = 1 + cosh * angle * (1 / (REAL)(2 * k * (2 * k - 1)));
            sinh_over_angle = 1 + sinh_over_angle * angle * (1 / (REAL)(2 * k * (2 * k + 1)));
        }
        of_u[r] = sinh_over_angle * factors[r] * cut;
        of_x[r] = cosh + of_u[r] * xu[r] * root * to_ball[r];
    }
    EACH_ENTRY(b.grad, u[k] = of_x[r] * x[k] + of_u[r] * u[k])
    NAME(dots)(b, u, u, xx);
    if (m) NAME(dots)(b, u, m, xu);
    EACH_ROW {
        const REAL reach = LARGER(c * xx[r] * (rim * rim / 4), 1);
        const REAL height = SQRT(1 + c * xx[r] / reach);
        of_x[r] = 1 / SQRT(reach), slope[r] = height / root, time[r] = root * of_x[r] * xu[r];
        of_u[r] = time[r] * root / (1 + height);
    }
    EACH_ENTRY(NULL, x[k] = of_x[r] * u[k])
    if (m) {
        EACH_ENTRY(NULL, m[k] += of_u[r] * x[k])
    }
    for (int r = 0; r < b.count; r++) {
        whole.x[r * next_row] = slope[r];
        if (m) whole.momentum[r * next_row] = time[r];
    }
}

INLINE int NAME(step_batch)(const Step *step, const NAME(Batch) b) {
    if (step->manifold == HYPERBOLOID) return NAME(hyperboloid)(step, b), 0;
    return step->manifold == BALL ? NAME(sphere_or_ball)(step, b, 1)
                                  : NAME(sphere_or_ball)(step, b, 0);
}

/* Transposes a square whose rows are one Quarter each. */
INLINE void NAME(turn)(const REAL *from, int64_t from_stride, REAL *to, int64_t to_stride) {
#define FROM(i) (*(const NAME(Quarter) *)(from + (i) * from_stride))
#define TO(i) (*(NAME(Quarter) *)(to + (i) * to_stride))
    const NAME(Quarter) a = FROM(0), b = FROM(1);
#if IS_DOUBLE
    TO(0) = SHUFFLE(a, b, 0, 2), TO(1) = SHUFFLE(a, b, 1, 3);
#else
    const NAME(Quarter) c = FROM(2), d = FROM(3);
    const NAME(Quarter) ab = SHUFFLE(a, b, 0, 4, 1, 5), cd = SHUFFLE(c, d, 0, 4, 1, 5);
    const NAME(Quarter) ab2 = SHUFFLE(a, b, 2, 6, 3, 7), cd2 = SHUFFLE(c, d, 2, 6, 3, 7);
    TO(0) = SHUFFLE(ab, cd, 0, 1, 4, 5), TO(1) = SHUFFLE(ab, cd, 2, 3, 6, 7);
    TO(2) = SHUFFLE(ab2, cd2, 0, 1, 4, 5), TO(3) = SHUFFLE(ab2, cd2, 2, 3, 6, 7);
#endif
#undef FROM
#undef TO
}

/* Rows too short for a square. With n known, the compiler finds its own shuffles. */
INLINE void NAME(transpose_short)(const int n, REAL *restrict rows, REAL *restrict across,
                                  const int is_loading) {
    EACH_ROW for (int j = 0; j < n; j++) if (is_loading) across[j * BATCH + r] = rows[r * n + j];
    else rows[r * n + j] = across[j * BATCH + r];
}

INLINE void NAME(transpose)(const NAME(Batch) b, REAL *rows, REAL *across, const int is_loading) {
    const int64_t side = 16 / sizeof(REAL), n = b.n;
    if (b.count == BATCH && n >= side) {
        for (int64_t next = 0; next < n; next += side) {
            const int64_t j = SMALLER(next, n - side); /* The last squares overlap the others. */
            for (int r = 0; r < BATCH; r += side)
                if (is_loading)
                    NAME(turn)(rows + r * n + j, n, across + j * BATCH + r, BATCH);
                else
                    NAME(turn)(across + j * BATCH + r, BATCH, rows + r * n + j, n);
        }
    } else if (b.count == BATCH && n > 1) {
        if (n == 2)
            NAME(transpose_short)(2, rows, across, is_loading);
        else
            NAME(transpose_short)(3, rows, across, is_loading);
    } else {
        for (int64_t k = 0; k < n * BATCH; k++) {
            const int64_t r = k % BATCH, at = r * n + k / BATCH;
            if (is_loading)
                across[k] = r < b.count ? rows[at] : 0;
            else if (r < b.count)
                rows[at] = across[k];
        }
    }
}

INLINE int NAME(step_across)(const Step *step, const NAME(Batch) b) {
    const int64_t size = b.n * BATCH;
    REAL *x = b.direction + size, *grad = x + size, *m = b.momentum ? grad + size : NULL;
    REAL *rows[] = {b.x, (REAL *)b.grad, b.momentum};
    const int last = m ? MOMENTUM : GRADIENT;
#pragma GCC unroll 1
    for (int role = POINT; role <= last; role++) NAME(transpose)(b, rows[role], x + role * size, 1);
    const int stayed = NAME(step_batch)(
        step, (NAME(Batch)){1, b.count, b.n, 0, x, m, b.mean_square, b.direction, grad});
#pragma GCC unroll 1
    for (int role = POINT; role <= last; role += MOMENTUM)
        NAME(transpose)(b, rows[role], x + role * size, 0);
    return stayed;
}

INLINE int64_t JOIN(NAME(rows), _body)(const Step *shared, int64_t first, int64_t last,
                                       REAL *scratch) {
    const Step own = *shared, *step = &own;
    const int64_t n = step->columns, most = rows_in_a_batch(step);
    int64_t stayed = 0;
    for (int count; first < last; first += count) {
        void *const *tensor = step->addresses + ROLES * (first / step->copies);
        const int64_t row = first % step->copies;
        count = (int)SMALLER(SMALLER(last - first, step->copies - row), most);
        REAL *x = (REAL *)tensor[POINT] + row * n, *grad = (REAL *)tensor[GRADIENT] + row * n;
        REAL *m = tensor[MOMENTUM] ? (REAL *)tensor[MOMENTUM] + row * n : NULL;
        REAL *v = tensor[MEAN_SQUARE] ? (REAL *)tensor[MEAN_SQUARE] + row : NULL;
        const NAME(Batch) b = {0, count, n, n, x, m, v, scratch, grad};
        stayed += is_across(step) ? NAME(step_across)(step, b) : NAME(step_batch)(step, b);
    }
    return stayed;
}

/* Without their signs, floats are ordered as their bits are, and NaN comes after inf. */
INLINE double JOIN(NAME(largest), _body)(const REAL *a, const REAL *b, int64_t count,
                                         int is_square) {
    typedef BITS Bits __attribute__((may_alias));
    const Bits *first = (const Bits *)a, *second = (const Bits *)b;
    const BITS magnitude = (BITS)(UINT64_MAX >> (65 - 8 * sizeof(BITS)));
    BITS largest = 0, signs = 0;
    for (int64_t j = 0; j < count; j++) {
        const BITS larger = LARGER(first[j] & magnitude, second[j] & magnitude);
        largest = LARGER(larger, largest);
        signs |= first[j];
    }
    REAL size;
    memcpy(&size, &largest, sizeof size);
    return is_square && signs < 0 ? INFINITY : size;
}

#undef EACH_ROW
#undef EACH_ENTRY
