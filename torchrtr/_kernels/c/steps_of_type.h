/* The steps for one REAL type, in each instruction set. */

#include "batch.h"
#include "rows.h"

/* One more level of macros, so that NAME is expanded before it is pasted. */
EXPANDED_DISPATCH(int64_t, NAME(rows),
                  (const Step *step, int64_t first, int64_t last, REAL *scratch),
                  (step, first, last, scratch))
EXPANDED_DISPATCH(double, NAME(largest),
                  (const REAL *a, const REAL *b, int64_t count, int is_square),
                  (a, b, count, is_square))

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

static int64_t NAME(some_copies)(const Step *step, int64_t first, int64_t last, void *scratch,
                                 int threads) {
    if (!has_matrices(step)) return NAME(rows)(step, first, last, scratch);
    switch (vector_bytes(step)) {
    case 64: return JOIN(NAME(frames), _avx512)(step, first, last, scratch, threads);
    case 32: return JOIN(NAME(frames), _avx2)(step, first, last, scratch, threads);
    default: return JOIN(NAME(frames), _plain)(step, first, last, scratch, threads);
    }
}

#undef REAL
#undef IS_DOUBLE
#undef NAME
#undef SQRT
#undef FABS
#undef EPSILON
#undef LEAST
#undef MOST
#undef BITS
#undef TANH_TERMS
#undef COSH_TERMS
