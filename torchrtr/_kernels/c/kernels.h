/* Loops on plain arrays. Python has checked every size, index and address that gets here. */

#ifndef TORCHRTR_KERNELS_H
#define TORCHRTR_KERNELS_H

#include <stdint.h>

#define INLINE static inline __attribute__((always_inline))

/* Hot functions are compiled for each instruction set, and the widest that the CPU has is used. */
#if defined(__x86_64__)
#define HAS_TARGETS 1
#define AVX512 __attribute__((target("avx512f,avx512dq,avx512vl,avx512bw,avx2,fma")))
#define AVX2 __attribute__((target("avx2,fma")))
#else
#define HAS_TARGETS 0
#define AVX512
#define AVX2
#endif

enum { LINE = 64 }; /* Bytes in a line of the cache. */

enum { LEVEL_PLAIN, LEVEL_AVX2, LEVEL_AVX512 };
extern int level;

/* Defines name(...), which runs the inline function name_body for the level in use. */
#define DISPATCH(result, name, parameters, arguments)                                              \
    static AVX512 result name##_avx512 parameters { return name##_body arguments; }                \
    static AVX2 result name##_avx2 parameters { return name##_body arguments; }                    \
    static result name parameters {                                                                \
        return level == LEVEL_AVX512 ? name##_avx512 arguments                                     \
               : level == LEVEL_AVX2 ? name##_avx2 arguments                                       \
                                     : name##_body arguments;                                      \
    }

/* C = the sparse matrix, whose diagonal is zero, + weight · factor · factorᵀ. */
typedef struct {
    int64_t size;
    const int64_t *starts;
    const int32_t *columns;
    const double *values;
    int64_t factor_rank;
    const double *factor;
    double weight;
} Matrix;

/* Replicas that are annealed side by side; and the length of the table of random thresholds. */
enum { LANES = 16, THRESHOLDS = 1 << 12 };

void multiply(const Matrix *matrix, const double *y, int64_t rank, double *image, int threads);
int sweep(const Matrix *matrix, double *y, int64_t rank, double beta, int64_t count, double *gains,
          int threads);
int anneal(const Matrix *matrix, float *signs, int64_t groups, const double *temperatures,
           int64_t count, const float *thresholds, uint64_t *seeds, int threads);

enum { SPHERE, BALL, STIEFEL, GRASSMANN, HYPERBOLOID };

/* A step of SGD or Adam on tensors of one shape. Each has `copies` points of rows × columns. */
typedef struct {
    int manifold, is_double;
    int64_t tensors, copies, rows, columns;
    void *const *addresses; /* For each tensor: the point, its gradient, and two moments or NULL. */
    double sign, decay;     /* The Euclidean gradient is sign · grad + decay · x. */
    double keep, take;      /* The momentum becomes keep · momentum + take · gradient. */
    double ahead;           /* If not 0, the direction is gradient + ahead · momentum. */
    double lr, beta2, correction, eps;
    double c, rim, radius; /* In hyperbolic space. */
    void *memory;          /* Of memory_for(step) bytes, and the same for both halves of a step. */
    int threads;
    const int64_t *indices; /* If not NULL, the one gradient has only these `touched` rows. */
    int64_t touched;
} Step;

int64_t memory_for(const Step *step);
/* Changes no tensor. Returns whether commit may follow. */
int prepare(const Step *step);
/* Writes the step. Returns how many rows had no new point, and stayed where they were. */
int64_t commit(const Step *step);

/* Symmetric matrices, of which only the lower triangles are read, and room for their eigenvalues.
 */
typedef struct {
    int64_t count;
    int size, is_double, threads;
    const void *matrices;
    double *values;
} Stack;

/* They come in no order. Returns whether that failed. */
int find_eigenvalues(const Stack *stack);

/* A symmetric pattern of blocks, in the order of elimination. A node is a run of rows. */
typedef struct {
    int64_t nodes;
    const int64_t *starts;
    const int32_t *neighbours, *sizes;
} Graph;

/* The pattern of a Cholesky factor. A supernode is a run of columns that share their rows. */
typedef struct {
    int64_t count;
    const int64_t *firsts, *row_starts, *panel_starts; /* For each supernode, and one more. */
    const int32_t *owners;                             /* Each column's supernode. */
    int32_t *rows;
} Factor;

/* What a factorization keeps between calls. */
typedef struct {
    int32_t *heads, *links, *cursors; /* Lists of the supernodes that have yet to update others. */
    int32_t *places;                  /* Where each row lies in the current panel. */
    double *product;                  /* Of the largest height times the largest width. */
} Work;

typedef struct {
    void (*gemm)(char *, char *, int *, int *, int *, double *, double *, int *, double *, int *,
                 double *, double *, int *);
    void (*trsm)(char *, char *, char *, char *, int *, int *, double *, double *, int *, double *,
                 int *);
    void (*potrf)(char *, int *, double *, int *, int *);
} Blas;

/* BLAS is at full speed from this width on, and a panel's unused upper triangle stays small. */
enum { WIDEST_PANEL = 128 };

/* Returns their count, or 0 if the factor would have over `most` entries or memory is short. */
int64_t find_supernodes(const Graph *graph, int64_t most, int32_t *order, int64_t *widths,
                        int64_t *heights);
/* Fills factor->rows, for the graph in the order that was found. Returns whether that failed. */
int list_rows(const Graph *graph, const int64_t *node_firsts, const Factor *factor);
/* Goes on from supernode `begin` to `end`. Their panels hold A, for the matrix A + Aᵀ + the shift.
 * Returns whether all pivots were positive. */
int factorize(const Factor *factor, const Blas *blas, const Work *work, double *entries,
              const double *shift, int64_t begin, int64_t end);
/* In place. `part` has room for the largest height. */
void solve_triangular(const Factor *factor, double *entries, int is_transposed, double *x,
                      double *part);

#endif
