/* The steps for one REAL type, in each instruction set. */

#include "rows.h"

/* One more level of macros, so that NAME is expanded before it is pasted. */
EXPANDED_DISPATCH(int, NAME(rows), (const Step *step, int64_t first, int64_t last, REAL *scratch),
                  (step, first, last, scratch))
EXPANDED_DISPATCH(double, NAME(largest), (const REAL *entries, int64_t count), (entries, count))

/* A tile's sums fill three quarters of the vector registers. */
#define KIND(name) JOIN(NAME(name), _avx512)
#define TARGET AVX512
#define BYTES 64
#define TILE_VECTORS 4
#include "frames.h"

#define KIND(name) JOIN(NAME(name), _avx2)
#define TARGET AVX2
#define BYTES 32
#define TILE_VECTORS 2
#include "frames.h"

#define KIND(name) JOIN(NAME(name), _plain)
#define TARGET
#define BYTES 16
#define TILE_VECTORS 2
#include "frames.h"

static int NAME(some_copies)(const Step *step, int64_t first, int64_t last, int threads) {
    if (step->manifold == STIEFEL || step->manifold == GRASSMANN) {
        /* Wider vectors than a row would only add zeros. */
        const size_t bytes = (size_t)SMALLER(step->rows, step->columns) * sizeof(REAL);
        if (level >= LEVEL_AVX512 && bytes > 32)
            return JOIN(NAME(frames), _avx512)(step, first, last, threads);
        if (level >= LEVEL_AVX2 && bytes > 16)
            return JOIN(NAME(frames), _avx2)(step, first, last, threads);
        return JOIN(NAME(frames), _plain)(step, first, last, threads);
    }
    REAL *scratch =
        scratch_space((size_t)(SMALLER(BATCH, step->copies) * step->columns) * sizeof(REAL));
    if (!scratch) return -1;
    NAME(rows)(step, first, last, scratch);
    free(scratch);
    return 0;
}

#undef REAL
#undef NAME
#undef SQRT
#undef FABS
#undef EPSILON
#undef TANH_TERMS
