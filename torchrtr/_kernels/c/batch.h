/* A batch of rows, and passes over its entries. It is included once for each REAL type.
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

/* Half and a quarter of a cache line. A stored vector may lie at any entry of an array. */
typedef REAL NAME(Half) __attribute__((vector_size(32)));
typedef REAL NAME(Stored) __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));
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

#ifndef PASS
#define Half NAME(Half)
#define HALF_WIDTH ((int)(32 / sizeof(REAL)))
#define EACH_ROW _Pragma("omp simd") for (int r = 0; r < BATCH; r++)
#define EACH_SUM _Pragma("GCC unroll 4") for (int s = 0; s < sum_count; s++)

/* In a pass: a vector of an array's entries, their rows' numbers, and a write to the entries. */
#define LOAD(address) ((Half)((const NAME(Stored) *)(address))[0])
#define AT(entries) LOAD((entries) + at)
#define OF(numbers) (b.is_across ? LOAD((numbers) + r) : (numbers)[r] - (Half){0})
#define PUT(entries, value) (*(NAME(Stored) *)((entries) + at) = FRESH(value, AT(entries)))
#define FRESH(new, old)                                                                            \
    (is_rest ? (Half)((rest & (NAME(Mask))(new)) | (~rest & (NAME(Mask))(old))) : (new))

/* With `is_rest`, only the lanes in `rest` count.
 * The two partial sums take turns, so that an addition need not wait for the last one.
 */
#define ONE_VECTOR(place, is_the_rest, ...)                                                        \
    {                                                                                              \
        const int64_t at = place;                                                                  \
        const int is_rest = is_the_rest;                                                           \
        Half terms[MOST_SUMS] = {{0}};                                                             \
        __VA_ARGS__;                                                                               \
        EACH_SUM {                                                                                 \
            const Half sum = waiting[s] + FRESH(terms[s], (Half){0});                              \
            waiting[s] = partial[s], partial[s] = sum;                                             \
        }                                                                                          \
    }

/* Runs statements on each vector of the batch `b`. They set so many `terms`, and sums[s][r] becomes
 * the sum of terms[s] over row r. The memory would idle, so the next batch of `ahead` is fetched.
 * What whole vectors leave of a row is done first, by one that overlaps them under a mask.
 */
#define PASS(term_count, ahead, ...)                                                               \
    for (int r = 0; r < (b.is_across ? BATCH : b.count); r += b.is_across ? HALF_WIDTH : 1) {      \
        const int sum_count = term_count;                                                          \
        const NAME(Mask) rest = *(const NAME(Mask) *)(NAME(ramp) + b.n % HALF_WIDTH);              \
        Half partial[MOST_SUMS] = {{0}}, waiting[MOST_SUMS] = {{0}};                               \
        if (b.is_across) {                                                                         \
            for (int64_t j = 0; j < b.n; j++) ONE_VECTOR(j * BATCH + r, 0, __VA_ARGS__)            \
            EACH_SUM *(NAME(Stored) *)(sums[s] + r) = partial[s] + waiting[s];                     \
            continue;                                                                              \
        }                                                                                          \
        const int64_t end = r * b.stride + b.n - b.n % HALF_WIDTH;                                 \
        if (b.n % HALF_WIDTH) ONE_VECTOR(r * b.stride + b.n - HALF_WIDTH, 1, __VA_ARGS__)          \
        double totals[MOST_SUMS] = {0};                                                            \
        for (int64_t j = r * b.stride; j < end;) {                                                 \
            for (const int64_t stop = SMALLER(j + SUMMED, end); j < stop; j += HALF_WIDTH) {       \
                NAME(fetch)(ahead, j + b.count * b.stride);                                        \
                ONE_VECTOR(j, 0, __VA_ARGS__)                                                      \
            }                                                                                      \
            EACH_SUM {                                                                             \
                const Half both = partial[s] + waiting[s];                                         \
                totals[s] += NAME(lane_sum)((const REAL *)&both, HALF_WIDTH);                      \
                partial[s] = waiting[s] = (Half){0};                                               \
            }                                                                                      \
        }                                                                                          \
        EACH_SUM sums[s][r] = (REAL)totals[s];                                                     \
    }
#endif

typedef BITS NAME(Mask) __attribute__((vector_size(32), aligned(sizeof(REAL)), may_alias));
/* The vector that starts at entry k of this has its last k lanes set. */
static const BITS NAME(ramp)[2 * HALF_WIDTH] = {[HALF_WIDTH... 2 * HALF_WIDTH - 1] = -1};

INLINE void NAME(fetch)(const REAL *entries, int64_t at) {
    if (entries) __builtin_prefetch((void *)((uintptr_t)entries + (uintptr_t)at * sizeof(REAL)));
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
    EACH_ROW {
        for (int j = 0; j < n; j++) {
            if (is_loading)
                across[j * BATCH + r] = rows[r * n + j];
            else
                rows[r * n + j] = across[j * BATCH + r];
        }
    }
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
