/* Steps on unit vectors and in the Poincaré ball. It is included once for each REAL type.
 *
 * A step of one row is a chain of sums, roots and quotients that wait for each other. So BATCH rows
 * go through each stage together, and the scalar stages are vectorized across them.
 */

#define DOT(a, b) NAME(dot)(a, b, n)
#define EACH_ROW _Pragma("omp simd") for (int r = 0; r < BATCH; r++)
#define EACH_ENTRY _Pragma("omp simd") for (int64_t j = 0; j < n; j++)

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

/* The factor on the direction: SGD's, or Adam's after a gradient of this squared length. */
INLINE REAL NAME(factor)(const Step *step, REAL *mean_square, REAL square) {
    if (!mean_square) return (REAL)-step->lr;
    *mean_square += (REAL)(1 - step->beta2) * (square - *mean_square);
    return (REAL)-step->lr / (SQRT(*mean_square) * (REAL)step->correction + (REAL)step->eps);
}

/* The memory would idle in the later stages, so they fetch the next batch. With short rows the
 * processor does that by itself.
 */
INLINE void NAME(fetch_ahead)(const REAL *rows, int r, const int64_t n) {
    const int64_t bytes = n * (int64_t)sizeof(REAL);
    for (int64_t at = 0; at + LINE <= SMALLER(bytes, SUMMED * 4); at += LINE)
        __builtin_prefetch((void *)((uintptr_t)rows + (uintptr_t)((r + BATCH) * bytes + at)));
}

/* `direction` has room for BATCH rows. Returns how many rows stayed: those that would have had no
 * length, or that were not finite to begin with.
 */
INLINE int NAME(some_rows)(const Step *step, const int is_ball, const int64_t n, int count, REAL *x,
                           const REAL *grad, REAL *momentum, REAL *mean_square, REAL *direction) {
    const REAL sign = (REAL)step->sign, decay = (REAL)step->decay, c = (REAL)step->c;
    const REAL keep = (REAL)step->keep, take = (REAL)step->take;
    const REAL of_gradient = step->ahead != 0,
               of_momentum = step->ahead != 0 ? (REAL)step->ahead : 1;
    REAL radial[BATCH] = {0}, room[BATCH], squares[BATCH] = {0}, factors[BATCH] = {0};
    REAL uu[BATCH] = {0}, xu[BATCH] = {0}, of_x[BATCH], of_u[BATCH], moved[BATCH] = {0};

    for (int r = 0; r < count; r++) radial[r] = DOT(x + r * n, (is_ball ? x : grad) + r * n);
    EACH_ROW room[r] = is_ball ? LARGER(1 - c * radial[r], EPSILON) : 2;
    for (int r = 0; r < count; r++) {
        const REAL *own = x + r * n, *g = grad + r * n, weight = room[r] * room[r] / 4;
        const REAL along = is_ball ? weight * decay : radial[r];
        REAL *u = direction + r * n, *m = momentum ? momentum + r * n : NULL;
        /* With one rounding, what is left of a normal gradient stays normal. */
        EACH_ENTRY u[j] =
            is_ball ? weight * sign * g[j] + along * own[j] : sign * (g[j] - along * own[j]);
        if (mean_square) squares[r] = DOT(u, u) / weight;
        if (m) EACH_ENTRY {
                const REAL kept = m[j] = keep * m[j] + take * u[j];
                u[j] = of_gradient * u[j] + of_momentum * kept;
            }
        if (is_ball) uu[r] = DOT(u, u), xu[r] = DOT(own, u);
    }
#pragma omp simd
    for (int r = 0; r < count; r++)
        factors[r] = NAME(factor)(step, mean_square ? mean_square + r : NULL, squares[r]);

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
    for (int r = 0; r < count; r++) {
        const REAL *own = x + r * n;
        REAL *y = direction + r * n;
        NAME(fetch_ahead)(x, r, n), NAME(fetch_ahead)(grad, r, n);
        EACH_ENTRY y[j] = of_x[r] * own[j] + of_u[r] * y[j];
        moved[r] = DOT(y, y);
        if (momentum && !is_ball) xu[r] = DOT(y, momentum + r * n);
    }
    EACH_ROW {
        const REAL excess = is_ball ? LARGER(c * moved[r] / (1 - (REAL)step->rim), 1) : moved[r];
        of_x[r] = 1 / SQRT(excess);
        of_u[r] = is_ball ? LARGER(1 - c * moved[r] / excess, EPSILON) / room[r] : xu[r] * of_x[r];
    }
    int stayed = 0;
    for (int r = 0; r < count; r++) {
        REAL *own = x + r * n, *m = momentum ? momentum + r * n : NULL;
        if (!(moved[r] <= MOST && (is_ball ? of_x[r] > 0 : moved[r] >= LEAST / EPSILON))) {
            stayed++;
            continue;
        }
        if (m) NAME(fetch_ahead)(momentum, r, n);
        EACH_ENTRY own[j] = of_x[r] * direction[r * n + j];
        if (m) EACH_ENTRY m[j] = is_ball ? of_u[r] * m[j] : m[j] - of_u[r] * own[j];
    }
    return stayed;
}

INLINE int64_t NAME(rows_of_length)(const Step *step, const int64_t n, int64_t first, int64_t last,
                                    REAL *scratch) {
    int64_t stayed = 0;
    while (first < last) {
        void *const *tensor = step->addresses + ROLES * (first / step->copies);
        const int64_t row = first % step->copies, left = SMALLER(last - first, step->copies - row);
        for (int64_t done = 0; done < left; done += BATCH) {
            const int count = (int)SMALLER(left - done, BATCH);
            const int64_t at = (row + done) * n;
            REAL *x = (REAL *)tensor[POINT] + at;
            REAL *m = tensor[MOMENTUM] ? (REAL *)tensor[MOMENTUM] + at : NULL;
            REAL *v = tensor[MEAN_SQUARE] ? (REAL *)tensor[MEAN_SQUARE] + row + done : NULL;
            const REAL *g = (REAL *)tensor[GRADIENT] + at;
            stayed += step->manifold == BALL
                          ? NAME(some_rows)(step, 1, n, count, x, g, m, v, scratch)
                          : NAME(some_rows)(step, 0, n, count, x, g, m, v, scratch);
        }
        first += left;
    }
    return stayed;
}

INLINE int64_t JOIN(NAME(rows), _body)(const Step *shared, int64_t first, int64_t last,
                                       REAL *scratch) {
    const Step step = *shared;
    switch (step.columns) { /* A short row is mostly loop overhead, unless its length is known. */
    case 2: return NAME(rows_of_length)(&step, 2, first, last, scratch);
    case 3: return NAME(rows_of_length)(&step, 3, first, last, scratch);
    case 8: return NAME(rows_of_length)(&step, 8, first, last, scratch);
    case 16: return NAME(rows_of_length)(&step, 16, first, last, scratch);
    case 32: return NAME(rows_of_length)(&step, 32, first, last, scratch);
    case 64: return NAME(rows_of_length)(&step, 64, first, last, scratch);
    default: return NAME(rows_of_length)(&step, step.columns, first, last, scratch);
    }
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

#undef DOT
#undef EACH_ROW
#undef EACH_ENTRY
