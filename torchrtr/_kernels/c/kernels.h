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

enum { SPHERE, BALL, STIEFEL, GRASSMANN };

/* A step of SGD or Adam on tensors of one shape. Each has `copies` points of rows × columns. */
typedef struct {
    int manifold, is_double;
    int64_t tensors, copies, rows, columns;
    void *const *addresses; /* For each tensor: the point, its gradient, and two moments or NULL. */
    double sign, decay;     /* The Euclidean gradient is sign · grad + decay · x. */
    double keep, take;      /* The momentum becomes keep · momentum + take · gradient. */
    double ahead;           /* If not 0, the direction is gradient + ahead · momentum. */
    double lr, beta2, correction, eps;
    double c, rim, radius; /* The ball's. */
    void *memory;          /* Of memory_for(step) bytes, and the same for both halves of a step. */
    int threads;
} Step;

int64_t memory_for(const Step *step);
/* Changes no tensor. Returns whether commit may follow. */
int prepare(const Step *step);
/* Writes the step. Returns how many rows had no new point, and stayed where they were. */
int64_t commit(const Step *step);

#endif
