/* Steps on unit vectors and in hyperbolic space. It is included once for each REAL type. */

/* Adam's factor on the direction, after a gradient of this squared length. */
INLINE REAL NAME(factor)(const Step *step, REAL *mean_square, REAL square) {
    *mean_square += (REAL)(1 - step->beta2) * (square - *mean_square);
    return (REAL)-step->lr / (SQRT(*mean_square) * (REAL)step->correction + (REAL)step->eps);
}

/* Where the step's direction is kept. Plain momentum is its own direction, which saves a copy. */
INLINE REAL *NAME(direction_of)(const Step *step, const NAME(Batch) b) {
    return b.momentum && step->ahead == 0 ? b.momentum : b.direction;
}

/* In a pass: puts the new momentum into m, and the direction into u. The terms are those of the
 * gradient's and the direction's squared lengths, and of the direction's overlap with x.
 */
#define FOLLOW(gradient, momentum)                                                                 \
    Half along = gradient;                                                                         \
    terms[0] = along * along;                                                                      \
    if (m) {                                                                                       \
        const Half kept = keep * (momentum) + take * along;                                        \
        PUT(m, kept);                                                                              \
        along = u == m ? kept : along + ahead * kept;                                              \
    }                                                                                              \
    if (u != m) PUT(u, along);                                                                     \
    terms[1] = along * along, terms[2] = here * along

/* Each row's factor on its direction. Its gradient's squared length is `squares` over `weights`. */
INLINE void NAME(find_factors)(const Step *step, const NAME(Batch) b, const REAL *squares,
                               const REAL *weights, REAL *factors) {
    EACH_ROW factors[r] = (REAL)-step->lr;
    if (!b.mean_square) return;
#pragma omp simd
    for (int r = 0; r < b.count; r++)
        factors[r] = NAME(factor)(step, b.mean_square + r, squares[r] / weights[r]);
}

INLINE void NAME(clear_row)(const NAME(Batch) b, REAL *entries, int r) {
    for (int64_t j = 0; j < b.n; j++) entries[b.is_across ? j * BATCH + r : r * b.stride + j] = 0;
}

/* Returns how many rows stayed: those that would have had no length, or were not finite before. */
INLINE int NAME(sphere_or_ball)(const Step *step, const NAME(Batch) b, const int is_ball) {
    const REAL sign = (REAL)step->sign, decay = (REAL)step->decay, c = (REAL)step->c;
    const REAL keep = (REAL)step->keep, take = (REAL)step->take, ahead = (REAL)step->ahead;
    REAL *x = b.x, *u = NAME(direction_of)(step, b), *m = b.momentum;
    REAL sums[MOST_SUMS][BATCH] = {{0}}, radial[BATCH], room[BATCH], weights[BATCH];
    REAL factors[BATCH], of_x[BATCH], of_u[BATCH], scales[BATCH], carries[BATCH], moves[BATCH];

    PASS(1, m, terms[0] = AT(x) * AT(is_ball ? x : b.grad))
    EACH_ROW {
        radial[r] = sums[0][r];
        room[r] = is_ball ? LARGER(1 - c * radial[r], EPSILON) : 2;
        weights[r] = room[r] * room[r] / 4;
    }
    /* With one rounding, what is left of a normal gradient stays normal. */
    PASS(is_ball ? 3 : 1, NULL, const Half here = AT(x);
         FOLLOW(is_ball ? OF(weights) * (sign * AT(b.grad) + decay * here)
                        : sign * (AT(b.grad) - OF(radial) * here),
                AT(m)))
    NAME(find_factors)(step, b, sums[0], weights, factors);

    const REAL *uu = sums[1], *xu = sums[2];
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
#define MOVED ((is_ball ? OF(of_x) * AT(x) : AT(x)) + OF(of_u) * AT(u))
    PASS(is_ball ? 1 : 2, b.grad, const Half y = MOVED;
         terms[0] = y * y, terms[1] = y * AT(m ? m : u))
    EACH_ROW {
        const REAL moved = sums[0][r];
        const REAL excess = is_ball ? LARGER(c * moved / (1 - (REAL)step->rim), 1) : moved;
        scales[r] = 1 / SQRT(excess);
        carries[r] =
            is_ball ? LARGER(1 - c * moved / excess, EPSILON) / room[r] : sums[1][r] * scales[r];
        moves[r] = (moved <= MOST) & (is_ball ? scales[r] > 0 : moved >= LEAST / EPSILON);
    }
    int stayed = 0;
    for (int r = 0; r < b.count; r++) stayed += !moves[r];
    for (int r = 0; stayed && r < b.count; r++) {
        if (moves[r]) continue;
        of_x[r] = scales[r] = 1, of_u[r] = carries[r] = 0;
        NAME(clear_row)(b, u, r); /* It may not be finite. */
    }
    PASS(0, x, const Half y = OF(scales) * MOVED;
         if (m) PUT(m, is_ball ? OF(carries) * AT(m) : AT(m) - OF(carries) * y); PUT(x, y))
#undef MOVED
    return stayed;
}

/* In the coordinates of Hyperboloid's tangent space, where a vector is carried to the origin. */
INLINE void NAME(hyperboloid)(const Step *step, const NAME(Batch) whole) {
    const REAL sign = (REAL)step->sign, decay = (REAL)step->decay, c = (REAL)step->c;
    const REAL keep = (REAL)step->keep, take = (REAL)step->take, ahead = (REAL)step->ahead;
    const REAL root = SQRT(c), radius = (REAL)step->radius, rim = (REAL)step->rim;
    const int64_t next_entry = whole.is_across ? BATCH : 1;
    const int64_t next_row = whole.is_across ? 1 : whole.stride;
    NAME(Batch) b = whole; /* The entries after the first, which is the time. */
    b.n--, b.x += next_entry, b.grad += next_entry, b.momentum += b.momentum ? next_entry : 0;
    REAL *x = b.x, *u = NAME(direction_of)(step, b), *m = b.momentum;
    REAL sums[MOST_SUMS][BATCH] = {{0}}, slope[BATCH] = {0}, time[BATCH] = {0}, to_ball[BATCH];
    REAL ones[BATCH], factors[BATCH], of_x[BATCH], of_u[BATCH], scales[BATCH], carries[BATCH];

    PASS(2, m, terms[0] = AT(x) * AT(x), terms[1] = AT(x) * AT(b.grad))
    for (int r = 0; r < b.count; r++) {
        slope[r] = whole.grad[r * next_row];
        if (m) time[r] = whole.momentum[r * next_row];
    }
    EACH_ROW {
        const REAL xx = sums[0][r], height = SQRT(1 + c * xx);
        const REAL radial = sign * sums[1][r] + decay * xx;
        to_ball[r] = root / (1 + height), ones[r] = 1, carries[r] = time[r] * to_ball[r];
        of_x[r] = decay * (1 + height) + root * (sign * slope[r] + to_ball[r] * radial);
    }
    PASS(3, NULL, const Half here = AT(x);
         FOLLOW(sign * AT(b.grad) + OF(of_x) * here, AT(m) - OF(carries) * here))
    NAME(find_factors)(step, b, sums[0], ones, factors);

    const REAL *uu = sums[1], *xu = sums[2];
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
#define MOVED (OF(of_x) * AT(x) + OF(of_u) * AT(u))
    PASS(2, b.grad, const Half y = MOVED; terms[0] = y * y, terms[1] = y * AT(m ? m : u))
    EACH_ROW {
        const REAL reach = LARGER(c * sums[0][r] * (rim * rim / 4), 1);
        const REAL height = SQRT(1 + c * sums[0][r] / reach);
        scales[r] = 1 / SQRT(reach), slope[r] = height / root,
        time[r] = root * scales[r] * sums[1][r];
        carries[r] = time[r] * root / (1 + height);
    }
    PASS(0, x, const Half y = OF(scales) * MOVED; if (m) PUT(m, AT(m) + OF(carries) * y); PUT(x, y))
#undef MOVED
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

#undef FOLLOW
