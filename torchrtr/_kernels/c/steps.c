/* Whole steps of SGD and Adam: the gradient, the moments, the retraction and the transport.
 *
 * A step has two halves, and only the first can fail. For matrices, `prepare` computes the new
 * points and moments aside and checks them, and `commit` copies them. For rows that copy would
 * double the time. So `prepare` bounds all that the step can compute, and `commit` works in place.
 */

#include <float.h>
#include <math.h>
#include <string.h>

#include "kernels.h"

#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...)                                                                         \
    __builtin_shuffle(a, b, (BITS __attribute__((vector_size(16)))){__VA_ARGS__})
#endif
#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define EXPANDED_DISPATCH(result, name, parameters, arguments)                                     \
    DISPATCH(result, name, parameters, arguments)

enum {
    BATCH = 16,     /* Rows that go through a stage together: one vector of floats. */
    MOST_SUMS = 3,  /* Sums that one pass over a batch can take. */
    TILE_ROWS = 6,  /* Rows of a product whose sums stay in registers. */
    BAND_ROWS = 96, /* With BAND_DEPTH, the part of the left factor that stays in the cache. */
    BAND_DEPTH = 128,
    MOST_ROUNDS = 64,   /* Each round of the polar iteration doubles the small singular values. */
    SUMMED = 1 << 10,   /* Entries that are added up in one run. A longer sum would lose digits. */
    SCANNED = 1 << 15,  /* Entries in one task of a scan or a copy. */
    IN_CACHE = 1 << 11, /* Entries of a batch, whose four arrays stay in the first cache. */
    LEAST_SHARED = 1 << 15 /* Fewer operations do not repay waking a thread. */
};

/* The largest copies that are quicker with one in each lane, by measurement. */
enum { ACROSS_ROW = 32, ACROSS_THICKNESS = 12, ACROSS_MATRIX = 200 };

enum { POINT, GRADIENT, MOMENTUM, MEAN_SQUARE, ROLES };

INLINE int has_matrices(const Step *step) {
    return step->manifold == STIEFEL || step->manifold == GRASSMANN;
}

INLINE int64_t entry_bytes(const Step *step) { return step->is_double ? 8 : 4; }

INLINE int64_t whole_lines(int64_t bytes) { return (bytes + LINE - 1) / LINE * LINE; }

/* How many entries each tensor has in this role. */
INLINE int64_t entries_of(const Step *step, int role) {
    if (!step->addresses[role]) return 0;
    return role == MEAN_SQUARE ? step->copies : step->copies * step->rows * step->columns;
}

/* Rows that lie a large power of two apart would evict each other from the cache. */
INLINE int64_t padded_length(int64_t length, int64_t width) {
    const int64_t vectors = (length + width - 1) / width;
    return (vectors > 4 ? vectors | 1 : vectors) * width;
}

/* Whether each lane of a vector gets a copy of its own, which repays transposing small copies. */
INLINE int is_across(const Step *step) {
    const int64_t entries = step->rows * step->columns;
    if (!has_matrices(step)) return entries < ACROSS_ROW;
    return SMALLER(step->rows, step->columns) <= ACROSS_THICKNESS && entries <= ACROSS_MATRIX &&
           step->tensors * step->copies >= 4;
}

INLINE int64_t rows_in_a_batch(const Step *step) {
    return LARGER(SMALLER(BATCH, IN_CACHE / step->columns), 1);
}

/* Large matrices get no wider vectors than their rows, which would only add zeros. */
INLINE int64_t vector_bytes(const Step *step) {
    const int64_t bytes =
        is_across(step) ? LINE : SMALLER(step->rows, step->columns) * entry_bytes(step);
    return level >= LEVEL_AVX512 && bytes > 32 ? 64 : level >= LEVEL_AVX2 && bytes > 16 ? 32 : 16;
}

/* The step's memory holds the new points, momenta and mean squares of matrices, in that order. */
INLINE int64_t offset_of(const Step *step, int role) {
    int64_t offset = 0;
    for (int earlier = 0; earlier < role && has_matrices(step); earlier++)
        if (earlier != GRADIENT)
            offset += whole_lines(step->tensors * entries_of(step, earlier) * entry_bytes(step));
    return offset;
}

#define REAL float
#define IS_DOUBLE 0
#define NAME(name) name##_float
#define SQRT sqrtf
#define FABS fabsf
#define EPSILON FLT_EPSILON
#define LEAST FLT_MIN
#define MOST FLT_MAX
#define BITS int32_t
#define TANH_TERMS 7
#define COSH_TERMS 11
#include "steps_of_type.h"

#define REAL double
#define IS_DOUBLE 1
#define NAME(name) name##_double
#define SQRT sqrt
#define FABS fabs
#define EPSILON DBL_EPSILON
#define LEAST DBL_MIN
#define MOST DBL_MAX
#define BITS int64_t
#define TANH_TERMS 12
#define COSH_TERMS 16
#include "steps_of_type.h"

/* Threads take a part of the copies each. With too few large matrices, they share each product. */
static int parts_of(const Step *step) {
    const int64_t count = step->tensors * step->copies;
    const int64_t thickness = SMALLER(step->rows, step->columns);
    if (count * step->rows * step->columns * thickness < LEAST_SHARED) return 1;
    return count < step->threads && thickness > BAND_ROWS ? 1 : (int)SMALLER(count, step->threads);
}

/* What one part needs to work in. The parts' spaces follow the new values. */
static int64_t scratch_bytes(const Step *step) {
    const int64_t size = entry_bytes(step), thickness = SMALLER(step->rows, step->columns);
    if (!has_matrices(step))
        return whole_lines((is_across(step) ? 4 : 1) * rows_in_a_batch(step) * step->columns *
                           size);
    const int64_t row = is_across(step)
                            ? thickness * LINE
                            : padded_length(thickness, vector_bytes(step) / size) * size;
    return whole_lines(3 * (step->rows + step->columns) * row);
}

static int64_t dense_memory(const Step *step) {
    return offset_of(step, ROLES) + parts_of(step) * scratch_bytes(step);
}

/* Steps all copies, and returns how many did not reach the manifold. */
static int64_t step_copies(const Step *step) {
    const int64_t count = step->tensors * step->copies;
    const int64_t thickness = SMALLER(step->rows, step->columns);
    /* Cut at whole batches, so that a row's rounding does not depend on the threads. */
    const int64_t unit = has_matrices(step) && !is_across(step) ? 1 : BATCH;
    const int64_t units = (count + unit - 1) / unit;
    const int parts = parts_of(step);
    const int threads = parts == 1 && thickness > BAND_ROWS ? step->threads : 1;
    int64_t (*some_copies)(const Step *, int64_t, int64_t, void *, int) =
        step->is_double ? some_copies_double : some_copies_float;
    char *scratch = (char *)step->memory + offset_of(step, ROLES);
    if (parts == 1) return some_copies(step, 0, count, scratch, threads);
    int64_t failures = 0;
#pragma omp parallel for reduction(+ : failures) num_threads(parts)
    for (int part = 0; part < parts; part++) {
        const int64_t end = SMALLER(units * (part + 1) / parts * unit, count);
        const int64_t first = units * part / parts * unit;
        if (first < end)
            failures += some_copies(step, first, end, scratch + part * scratch_bytes(step), 1);
    }
    return failures;
}

static int threads_for(const Step *step, int64_t entries) {
    return entries * step->tensors < 2 * LEAST_SHARED ? 1 : step->threads;
}

/* The largest size of an entry in two roles of one shape; inf if one is NaN, or a mean square is
 * negative. Each thread goes backwards, so that its step begins with what is still in the cache.
 */
static double largest_entry(const Step *step, int role, int other_role) {
    const int64_t entries = entries_of(step, role), tasks = (entries + SCANNED - 1) / SCANNED;
    const int threads = threads_for(step, entries), is_square = role == MEAN_SQUARE;
    const int64_t all_tasks = tasks * step->tensors, size = entry_bytes(step);
    double largest = 0;
#pragma omp parallel for reduction(max : largest) num_threads(threads) if (threads > 1)
    for (int part = 0; part < threads; part++)
        for (int64_t task = all_tasks * (part + 1) / threads;
             task-- > all_tasks * part / threads;) {
            void *const *tensor = step->addresses + ROLES * (task / tasks);
            const int64_t first = task % tasks * SCANNED, count = SMALLER(entries - first, SCANNED);
            const void *a = (char *)tensor[role] + first * size;
            const void *b = tensor[other_role] ? (char *)tensor[other_role] + first * size : a;
            const double found = step->is_double ? largest_double(a, b, count, is_square)
                                                 : largest_float(a, b, count, is_square);
            largest = isnan(found) ? INFINITY : LARGER(found, largest);
        }
    return largest;
}

/* Whether no vector or squared length in a step of rows can overflow. */
static int rows_stay_in_range(const Step *step) {
    const double most = (step->is_double ? DBL_MAX : FLT_MAX) / 4; /* Room for sums of them. */
    double extent = step->manifold == BALL ? 1 / sqrt(step->c) : 0, boost = 1;
    if (step->manifold == HYPERBOLOID) { /* Its points are unbounded, and stretch the gradient. */
        extent =
            sqrt((double)step->columns) * largest_entry(step, POINT, POINT) + 1 / sqrt(step->c);
        boost = 4 * sqrt(step->c) * extent;
        if (!(LARGER(extent, boost) < sqrt(sqrt(most)))) return 0;
    }
    const double entry = 2 * largest_entry(step, GRADIENT, MOMENTUM) + step->decay * extent;
    const double direction =
        sqrt((double)step->columns) * entry * boost * (1 + step->keep) * (1 + step->ahead);
    const double factor = step->addresses[MEAN_SQUARE] ? step->lr / step->eps : step->lr;
    return (1 + direction) * (1 + factor) < sqrt(most) &&
           largest_entry(step, MEAN_SQUARE, MEAN_SQUARE) < most;
}

static void copy_new_values(const Step *step, int role) {
    const int64_t entries = entries_of(step, role), tasks = (entries + SCANNED - 1) / SCANNED;
    const int64_t size = entry_bytes(step);
    const char *values = (char *)step->memory + offset_of(step, role);
    const int threads = threads_for(step, entries);
#pragma omp parallel for num_threads(threads) if (threads > 1)
    for (int64_t task = 0; task < tasks * step->tensors; task++) {
        const int64_t tensor = task / tasks, first = task % tasks * SCANNED;
        memcpy((char *)step->addresses[ROLES * tensor + role] + first * size,
               values + (tensor * entries + first) * size,
               (size_t)(SMALLER(entries - first, SCANNED) * size));
    }
}

static int prepare_dense(const Step *step) {
    return has_matrices(step) ? !step_copies(step) : rows_stay_in_range(step);
}

static int64_t commit_dense(const Step *step) {
    if (!has_matrices(step)) return step_copies(step);
    for (int role = 0; role < ROLES; role++)
        if (role != GRADIENT) copy_new_values(step, role);
    return 0;
}

#include "sparse_steps.h"

int64_t memory_for(const Step *step) {
    return step->indices ? sparse_memory(step) : dense_memory(step);
}

int prepare(const Step *step) { return step->indices ? prepare_sparse(step) : prepare_dense(step); }

int64_t commit(const Step *step) {
    return step->indices ? commit_sparse(step) : commit_dense(step);
}
