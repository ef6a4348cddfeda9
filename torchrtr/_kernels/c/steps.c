/* Whole steps of SGD and Adam: the gradient, the moments, the retraction and the transport. */

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))
#define PASTE(a, b) a##b
#define JOIN(a, b) PASTE(a, b)
#define EXPANDED_DISPATCH(result, name, parameters, arguments)                                     \
    DISPATCH(result, name, parameters, arguments)

enum {
    BATCH = 16,     /* Rows that go through a stage together: one vector of floats. */
    TILE_ROWS = 6,  /* Rows of a product whose sums stay in registers. */
    BAND_ROWS = 96, /* With BAND_DEPTH, the part of the left factor that stays in the cache. */
    BAND_DEPTH = 128,
    MOST_ROUNDS = 64,  /* Each round of the polar iteration doubles the small singular values. */
    SCANNED = 1 << 16, /* Entries in one task of the gradient's scan. */
    LEAST_SHARED = 1 << 15 /* Fewer operations do not repay waking a thread. */
};

static void *scratch_space(size_t bytes) { return aligned_alloc(64, (bytes + 63) / 64 * 64); }

#define REAL float
#define NAME(name) name##_float
#define SQRT sqrtf
#define FABS fabsf
#define EPSILON FLT_EPSILON
#define TANH_TERMS 7
#include "steps_of_type.h"

#define REAL double
#define NAME(name) name##_double
#define SQRT sqrt
#define FABS fabs
#define EPSILON DBL_EPSILON
#define TANH_TERMS 12
#include "steps_of_type.h"

/* The largest size of an entry; inf if one is not finite. */
double largest_gradient(const Step *step, int threads) {
    const int64_t entries = step->copies * step->rows * step->columns;
    const int64_t tasks = (entries + SCANNED - 1) / SCANNED;
    double largest = 0;
    threads = entries * step->tensors <= SCANNED ? 1 : threads;
#pragma omp parallel for reduction(max : largest) num_threads(threads) if (threads > 1)
    for (int64_t task = 0; task < tasks * step->tensors; task++) {
        const void *gradient = step->addresses[4 * (task / tasks) + 1];
        const int64_t first = task % tasks * SCANNED, count = SMALLER(entries - first, SCANNED);
        const double found = step->is_double
                                 ? largest_double((const double *)gradient + first, count)
                                 : largest_float((const float *)gradient + first, count);
        largest = isnan(found) ? INFINITY : LARGER(found, largest);
    }
    return largest;
}

int take_step(const Step *step, int threads) {
    int (*some_copies)(const Step *, int64_t, int64_t, int) =
        step->is_double ? some_copies_double : some_copies_float;
    const int64_t count = step->tensors * step->copies,
                  thickness = SMALLER(step->rows, step->columns);
    if (count * step->rows * step->columns * thickness < LEAST_SHARED) threads = 1;
    if (count < threads && thickness > BAND_ROWS) /* Then the threads share each product. */
        return some_copies(step, 0, count, threads);
    const int parts = (int)SMALLER(count, threads);
    int failures = 0;
#pragma omp parallel for reduction(+ : failures) num_threads(parts) if (parts > 1)
    for (int part = 0; part < parts; part++) {
        /* Cut at whole batches, so that a row's rounding does not depend on the threads. */
        const int64_t unit = thickness == 1 ? BATCH : 1, units = (count + unit - 1) / unit;
        const int64_t end = SMALLER(units * (part + 1) / parts * unit, count);
        failures += some_copies(step, units * part / parts * unit, end, 1);
    }
    return failures;
}
