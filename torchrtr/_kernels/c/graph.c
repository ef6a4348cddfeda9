/* Products, coordinate sweeps and annealing for the cost tr(YᵀCY). */

#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

enum {
    WIDTH = 8,            /* Columns of Y that are added up together. */
    MOST_VECTORS = 4,     /* So many sums fit into the registers of any CPU that matters. */
    AHEAD = 16,           /* Entries by which fetching runs ahead, to hide the memory's latency. */
    CACHED = 1 << 17,     /* With fewer numbers than this, Y is in the cache anyway. */
    LAST_CACHE = 1 << 20, /* With more, it is mostly in the main memory. */
    ROWS_A_TASK = 512,
    PIECES = 8,            /* Of a run of rows that threads share. */
    SERIAL_ROWS = 64,      /* Rows after which a sweep looks for such a run again. */
    LEAST_SHARED = 1 << 17 /* Less work does not repay waking a thread. */
};

/* image = (sparse part of row i) · Y, for some columns. The last vector may overlap the others. */
INLINE void add_rows(const Matrix *matrix, int64_t i, const double *y, int64_t rank, int64_t first,
                     const int vectors, double *image) {
    double sums[MOST_VECTORS][WIDTH] = {{0}};
    int64_t offsets[MOST_VECTORS];
    for (int v = 0; v < vectors; v++)
        offsets[v] = first + v * WIDTH + WIDTH <= rank ? first + v * WIDTH : rank - WIDTH;
    const int64_t last_fetch =
        matrix->size * rank > CACHED ? matrix->starts[matrix->size] - AHEAD : 0;
    for (int64_t k = matrix->starts[i]; k < matrix->starts[i + 1]; k++) {
        const double *row = y + matrix->columns[k] * rank, value = matrix->values[k];
        if (k < last_fetch)
            for (int v = 0; v < vectors; v++)
                __builtin_prefetch(y + matrix->columns[k + AHEAD] * rank + offsets[v]);
#pragma GCC unroll 4
        for (int v = 0; v < vectors; v++)
#pragma omp simd
            for (int j = 0; j < WIDTH; j++) sums[v][j] += value * row[offsets[v] + j];
    }
    for (int v = 0; v < vectors; v++) memcpy(image + offsets[v], sums[v], sizeof sums[v]);
}

INLINE void multiply_row(const Matrix *matrix, int64_t i, const double *y, int64_t rank,
                         double *image) {
    if (rank < WIDTH) {
        for (int64_t j = 0; j < rank; j++) {
            double sum = 0;
            for (int64_t k = matrix->starts[i]; k < matrix->starts[i + 1]; k++)
                sum += matrix->values[k] * y[matrix->columns[k] * rank + j];
            image[j] = sum;
        }
        return;
    }
    for (int64_t first = 0; first < rank; first += MOST_VECTORS * WIDTH) {
        const int64_t left = rank - first;
        if (left > 3 * WIDTH)
            add_rows(matrix, i, y, rank, first, 4, image);
        else if (left > 2 * WIDTH)
            add_rows(matrix, i, y, rank, first, 3, image);
        else if (left > WIDTH)
            add_rows(matrix, i, y, rank, first, 2, image);
        else
            add_rows(matrix, i, y, rank, first, 1, image);
    }
}

INLINE int multiply_rows_body(const Matrix *matrix, int64_t first, const double *y, int64_t rank,
                              double *image) {
    for (int64_t i = first; i < first + ROWS_A_TASK && i < matrix->size; i++)
        multiply_row(matrix, i, y, rank, image + i * rank);
    return 0;
}
DISPATCH(int, multiply_rows,
         (const Matrix *m, int64_t i, const double *y, int64_t r, double *image),
         (m, i, y, r, image))

/* The sparse part alone. */
void multiply(const Matrix *matrix, const double *y, int64_t rank, double *image, int threads) {
    threads = matrix->starts[matrix->size] * (rank + 2) < LEAST_SHARED ? 1 : threads;
#pragma omp parallel for schedule(guided) num_threads(threads) if (threads > 1)
    for (int64_t first = 0; first < matrix->size; first += ROWS_A_TASK)
        multiply_rows(matrix, first, y, rank, image);
}

/* moments += scale · fᵢ yᵢᵀ, where moments holds factorᵀ · Y. */
INLINE void add_moments(const Matrix *matrix, int64_t i, const double *row, int64_t rank,
                        double scale, double *moments) {
    for (int64_t k = 0; k < matrix->factor_rank; k++) {
        const double share = scale * matrix->factor[i * matrix->factor_rank + k];
#pragma omp simd
        for (int64_t j = 0; j < rank; j++) moments[k * rank + j] += share * row[j];
    }
}

/* yᵢ ← normalize((1 + β) ĝ − β yᵢ), with ĝ the unit vector along −Σⱼ Cᵢⱼ yⱼ. Returns the gain. */
INLINE double relax_row(const Matrix *matrix, int64_t i, double *y, const int64_t rank, double beta,
                        double *restrict pull, double *moments) {
    double *row = y + i * rank, square = 0, along = 0;
    multiply_row(matrix, i, y, rank, pull);
    add_moments(matrix, i, row, rank, -1, moments);
    for (int64_t k = 0; k < matrix->factor_rank; k++) {
        const double share = matrix->weight * matrix->factor[i * matrix->factor_rank + k];
#pragma omp simd
        for (int64_t j = 0; j < rank; j++) pull[j] += share * moments[k * rank + j];
    }
#pragma omp simd reduction(+ : square, along)
    for (int64_t j = 0; j < rank; j++) {
        square += pull[j] * pull[j];
        along += pull[j] * row[j];
    }
    double gain = 0;
    if (square > 1e-290) { /* Otherwise any unit vector is as good. */
        const double length = sqrt(square), toward = (1 + beta) / length;
        const double scale = 1 / sqrt(1 + 2 * beta * (1 + beta + toward * along));
#pragma omp simd
        for (int64_t j = 0; j < rank; j++) row[j] = -scale * (toward * pull[j] + beta * row[j]);
        gain = 2 * (along + scale * (toward * square + beta * along));
    }
    add_moments(matrix, i, row, rank, 1, moments);
    return gain;
}

/* Even rows and then odd ones: next rows are often neighbours, and would wait for each other.
 * Where Y exceeds the cache they go in order, since fetching ahead matters more.
 */
INLINE double relax_rows(const Matrix *matrix, int64_t first, int64_t end, double *y,
                         const int64_t rank, double beta, double *pull, double *moments) {
    const int64_t stride = matrix->size * rank > LAST_CACHE ? 1 : 2;
    double gain = 0;
    for (int64_t block = first; block < end; block += ROWS_A_TASK)
        for (int64_t parity = 0; parity < stride; parity++)
            for (int64_t i = block + parity; i < block + ROWS_A_TASK && i < end; i += stride)
                gain += relax_row(matrix, i, y, rank, beta, pull, moments);
    return gain;
}

INLINE double relax_range_body(const Matrix *shared, int64_t first, int64_t end, double *y,
                               int64_t rank, double beta, double *scratch) {
    const Matrix matrix = *shared;
    double pull[MOST_VECTORS * WIDTH], *moments = scratch + rank;
    switch (rank) { /* With a known rank, a row stays in registers. */
    case 2 * WIDTH: return relax_rows(&matrix, first, end, y, 2 * WIDTH, beta, pull, moments);
    case 3 * WIDTH: return relax_rows(&matrix, first, end, y, 3 * WIDTH, beta, pull, moments);
    case 4 * WIDTH: return relax_rows(&matrix, first, end, y, 4 * WIDTH, beta, pull, moments);
    default: return relax_rows(&matrix, first, end, y, rank, beta, scratch, moments);
    }
}
DISPATCH(double, relax_range,
         (const Matrix *m, int64_t i, int64_t end, double *y, int64_t r, double beta, double *s),
         (m, i, end, y, r, beta, s))

/* The end of the longest run of rows from `first` on that share no entry. */
static int64_t independent_until(const Matrix *matrix, int64_t first) {
    int64_t end = matrix->size;
    for (int64_t i = first; i < end; i++)
        for (int64_t k = matrix->starts[i]; k < matrix->starts[i + 1]; k++) {
            const int64_t j = matrix->columns[k];
            if ((uint64_t)(j - first) < (uint64_t)(i - first)) return i;
            end = j > i && j < end ? j : end;
        }
    return end;
}

/* Threads share each such run, so the result is that of one thread. A random graph of degree d
 * has runs of about √(n/d) rows.
 */
static double sweep_in_runs(const Matrix *matrix, double *y, int64_t rank, double beta,
                            double *scratch, int threads) {
    double gain = 0;
    for (int64_t first = 0, end; first < matrix->size; first = end) {
        end = independent_until(matrix, first);
        const int64_t length = end - first;
        if (length < PIECES) { /* As on a grid, where the next runs are no longer. */
            end = first + SERIAL_ROWS < matrix->size ? first + SERIAL_ROWS : matrix->size;
            gain += relax_range(matrix, first, end, y, rank, beta, scratch);
            continue;
        }
        double gains[PIECES];
#pragma omp parallel for num_threads(threads < PIECES ? threads : PIECES) if (threads > 1)
        for (int k = 0; k < PIECES; k++)
            gains[k] =
                relax_range(matrix, first + length * k / PIECES, first + length * (k + 1) / PIECES,
                            y, rank, beta, scratch + k * (rank + WIDTH));
        for (int k = 0; k < PIECES; k++) gain += gains[k];
    }
    return gain;
}

int sweep(const Matrix *matrix, double *y, int64_t rank, double beta, int64_t count, double *gains,
          int threads) {
    double *scratch = calloc((size_t)((matrix->factor_rank + PIECES) * (rank + WIDTH)), sizeof *y);
    if (!scratch) return -1;
    for (int64_t i = 0; i < matrix->size; i++)
        add_moments(matrix, i, y + i * rank, rank, 1, scratch + rank);
    /* A low-rank term couples all rows. */
    const int is_shared = matrix->size * rank > LAST_CACHE && !matrix->factor_rank;
    for (int64_t k = 0; k < count; k++)
        gains[k] = is_shared ? sweep_in_runs(matrix, y, rank, beta, scratch, threads)
                             : relax_range(matrix, 0, matrix->size, y, rank, beta, scratch);
    free(scratch);
    return 0;
}

/* One Metropolis sweep of LANES replicas. A sign flips if that costs less than its threshold. */
INLINE uint64_t metropolis_body(const Matrix *shared, const float *values, float *signs,
                                float temperature, const float *thresholds, uint64_t state,
                                float *moments) {
    const Matrix matrix = *shared;
    for (int64_t i = 0; i < matrix.size; i++) {
        float field[LANES] = {0}, other[LANES] = {0}, *own = signs + i * LANES;
        int64_t k = matrix.starts[i];
        for (; k + 1 < matrix.starts[i + 1];
             k += 2) { /* Two sums, since each waits for its last. */
            const float *a = signs + (int64_t)matrix.columns[k] * LANES;
            const float *b = signs + (int64_t)matrix.columns[k + 1] * LANES;
#pragma omp simd
            for (int j = 0; j < LANES; j++) {
                field[j] += values[k] * a[j];
                other[j] += values[k + 1] * b[j];
            }
        }
        if (k < matrix.starts[i + 1])
#pragma omp simd
            for (int j = 0; j < LANES; j++)
                field[j] += values[k] * signs[(int64_t)matrix.columns[k] * LANES + j];
        for (int64_t f = 0; f < matrix.factor_rank; f++) {
            const float entry = (float)matrix.factor[i * matrix.factor_rank + f];
#pragma omp simd
            for (int j = 0; j < LANES; j++) {
                moments[f * LANES + j] -= entry * own[j];
                field[j] += (float)matrix.weight * entry * moments[f * LANES + j];
            }
        }
        state = state * 6364136223846793005u + 1442695040888963407u; /* Knuth's generator. */
        const float *limit = thresholds + (state >> 40) % THRESHOLDS;
#pragma omp simd
        for (int j = 0; j < LANES; j++)
            own[j] =
                -2 * own[j] * (field[j] + other[j]) < temperature * limit[j] ? -own[j] : own[j];
        for (int64_t f = 0; f < matrix.factor_rank; f++)
#pragma omp simd
            for (int j = 0; j < LANES; j++)
                moments[f * LANES + j] += (float)matrix.factor[i * matrix.factor_rank + f] * own[j];
    }
    return state;
}
DISPATCH(uint64_t, metropolis,
         (const Matrix *m, const float *v, float *s, float t, const float *h, uint64_t r, float *w),
         (m, v, s, t, h, r, w))

/* Each group has its own seed, so the result does not depend on the number of threads. */
int anneal(const Matrix *matrix, float *signs, int64_t groups, const double *temperatures,
           int64_t count, const float *thresholds, uint64_t *seeds, int threads) {
    const int64_t entries = matrix->starts[matrix->size];
    const int64_t width = (matrix->factor_rank + 2) * LANES; /* Groups share no cache line. */
    float *values = calloc((size_t)(entries + groups * width), sizeof(float));
    if (!values) return -1;
    for (int64_t k = 0; k < entries; k++) values[k] = (float)matrix->values[k];
#pragma omp parallel for num_threads(threads) if (threads > 1)
    for (int64_t group = 0; group < groups; group++) {
        float *own = signs + group * matrix->size * LANES,
              *moments = values + entries + group * width;
        for (int64_t i = 0; i < matrix->size; i++)
            for (int64_t f = 0; f < matrix->factor_rank * LANES; f++)
                moments[f] += (float)matrix->factor[i * matrix->factor_rank + f / LANES] *
                              own[i * LANES + f % LANES];
        uint64_t state = seeds[group];
        for (int64_t k = 0; k < count; k++)
            state =
                metropolis(matrix, values, own, (float)temperatures[k], thresholds, state, moments);
        seeds[group] = state;
    }
    free(values);
    return 0;
}
