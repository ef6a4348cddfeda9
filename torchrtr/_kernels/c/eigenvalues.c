/* The eigenvalues of many small symmetric matrices, with one in each lane of a vector.
 *
 * Householder's reflections make them tridiagonal, and QL steps with Wilkinson's shift diagonal
 * (Golub and Van Loan, §8.3). The shift is explicit, so no lane needs to split its matrix where an
 * entry vanishes. Each eigenvalue errs by some roundings of the largest one.
 */

#include <float.h>
#include <math.h>
#include <stdlib.h>

#include "kernels.h"

enum { SIDE_BY_SIDE = 8, MOST_SWEEPS = 60 }; /* An eigenvalue takes two or three sweeps. */
/* Beside entries near 1 a smaller square is nothing, and its reciprocal could overflow. */
static const double NEGLIGIBLE = 1e-280;

typedef double Lanes[SIDE_BY_SIDE];
#define EACH_LANE _Pragma("omp simd") for (int l = 0; l < SIDE_BY_SIDE; l++)
#define ROW(i) (lower + (i) * ((i) + 1) / 2)

/* From the packed lower triangle to the diagonal d and the entries e beside it. */
INLINE void tridiagonalize(int n, Lanes *restrict lower, Lanes *restrict d, Lanes *restrict e,
                           Lanes *restrict p) {
    for (int m = n - 1; m > 0; m--) {
        Lanes *v = ROW(m), squares = {0}, weight, along = {0};
        for (int j = 0; j < m; j++) EACH_LANE squares[l] += v[j][l] * v[j][l];
        EACH_LANE {
            const double image = -copysign(sqrt(squares[l]), v[m - 1][l]);
            const double half = squares[l] - v[m - 1][l] * image;
            weight[l] = half > NEGLIGIBLE ? 1 / half : 0;
            d[m][l] = v[m][l], e[m - 1][l] = image, v[m - 1][l] -= image;
        }
        for (int i = 0; i < m; i++) {
            Lanes *row = ROW(i), sum;
            EACH_LANE sum[l] = row[i][l] * v[i][l];
            for (int j = 0; j < i; j++)
                EACH_LANE sum[l] += row[j][l] * v[j][l], p[j][l] += row[j][l] * v[i][l];
            EACH_LANE p[i][l] = sum[l];
        }
        for (int i = 0; i < m; i++) EACH_LANE along[l] += v[i][l] * (p[i][l] *= weight[l]);
        for (int i = 0; i < m; i++) {
            Lanes *row = ROW(i);
            EACH_LANE p[i][l] -= along[l] * weight[l] / 2 * v[i][l];
            for (int j = 0; j <= i; j++)
                EACH_LANE row[j][l] -= v[i][l] * p[j][l] + p[i][l] * v[j][l];
        }
    }
    EACH_LANE d[0][l] = lower[0][l];
}

/* One QL step on the rows from `top` on, which makes e[top] smaller. */
INLINE void sweep_up_to(int top, int n, Lanes *restrict d, Lanes *restrict e) {
    Lanes shift, pivot, cosine, sine = {0};
    EACH_LANE {
        const double gap = (d[top + 1][l] - d[top][l]) / 2, square = e[top][l] * e[top][l];
        const double root = copysign(sqrt(gap * gap + square + NEGLIGIBLE), gap);
        shift[l] = d[top][l] - square / (gap + root);
        pivot[l] = d[n - 1][l] - shift[l], cosine[l] = 1;
    }
    for (int i = n - 2; i >= top; i--) EACH_LANE {
            const double beside = cosine[l] * e[i][l], below = cosine[l] * pivot[l];
            const double square = pivot[l] * pivot[l] + e[i][l] * e[i][l], own = d[i][l] - shift[l];
            const double length = sqrt(square), inverse = square > NEGLIGIBLE ? 1 / length : 0;
            const double c = square > NEGLIGIBLE ? pivot[l] * inverse : 1, s = e[i][l] * inverse;
            e[i + 1][l] = sine[l] * length;
            d[i + 1][l] = below + s * (c * beside + s * own) + shift[l];
            pivot[l] = c * own - s * beside, cosine[l] = c, sine[l] = s;
        }
    EACH_LANE e[top][l] = sine[l] * pivot[l], d[top][l] = cosine[l] * pivot[l] + shift[l];
}

INLINE int is_split(const Lanes beside) {
    int all = 1;
    for (int l = 0; l < SIDE_BY_SIDE; l++) all &= fabs(beside[l]) <= DBL_EPSILON;
    return all;
}

/* The last matrix fills the spare lanes. Returns 1 if one is not finite or does not converge. */
INLINE int side_by_side_body(const Stack *stack, int64_t first, Lanes *lower) {
    const int n = stack->size, entries = n * (n + 1) / 2;
    Lanes *d = lower + entries, *e = d + n, largest = {0};
    for (int l = 0; l < SIDE_BY_SIDE; l++) {
        const int64_t start = (first + l < stack->count ? first + l : stack->count - 1) * n * n;
        for (int i = 0; i < n; i++)
            for (int j = 0; j <= i; j++) {
                ROW(i)[j][l] = stack->is_double ? ((double *)stack->matrices)[start + i * n + j]
                                                : ((float *)stack->matrices)[start + i * n + j];
            }
    }
    EACH_LANE largest[l] = DBL_MIN;
    for (int k = 0; k < entries; k++)
        EACH_LANE largest[l] = fabs(lower[k][l]) > largest[l] ? fabs(lower[k][l]) : largest[l];
    for (int k = 0; k < entries; k++) EACH_LANE lower[k][l] /= largest[l];

    tridiagonalize(n, lower, d, e, e + n);
    for (int top = 0; top < n - 1; top++)
        for (int sweeps = 0; !is_split(e[top]); sweeps++) {
            if (sweeps == MOST_SWEEPS) return 1;
            sweep_up_to(top, n, d, e);
        }
    for (int l = 0; l < SIDE_BY_SIDE && first + l < stack->count; l++)
        for (int i = 0; i < n; i++)
            if (!isfinite(stack->values[(first + l) * n + i] = d[i][l] * largest[l])) return 1;
    return 0;
}

DISPATCH(int, side_by_side, (const Stack *stack, int64_t first, Lanes *lower),
         (stack, first, lower))

int find_eigenvalues(const Stack *stack) {
    int failed = 0;
#pragma omp parallel reduction(| : failed) num_threads(stack->threads)
    {
        Lanes *work = malloc(sizeof(Lanes) * (size_t)(stack->size * (stack->size + 7) / 2));
#pragma omp for
        for (int64_t first = 0; first < stack->count; first += SIDE_BY_SIDE)
            failed |= !work || side_by_side(stack, first, work);
        free(work);
    }
    return failed;
}
