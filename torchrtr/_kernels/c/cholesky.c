/* A supernodal Cholesky factorization (Ng and Peyton, 1993). The dense work is BLAS's. */

#include <math.h>
#include <stdlib.h>

#include "kernels.h"

enum { NONE = -1 };

/* The elimination tree, and the rows below each node. Row k of the factor is the part of the tree
 * between k's earlier neighbours and k. Returns whether the factor has at most `most` entries. */
static int count_rows(const Graph *graph, int64_t most, int32_t *parents, int32_t *seen,
                      int64_t *below) {
    int64_t entries = 0;
    for (int32_t k = 0; k < graph->nodes && entries <= most; k++) {
        parents[k] = NONE, seen[k] = k, below[k] = 0;
        for (int64_t p = graph->starts[k]; p < graph->starts[k + 1]; p++)
            for (int32_t i = graph->neighbours[p]; i < k && seen[i] != k; i = parents[i]) {
                if (parents[i] == NONE) parents[i] = k;
                seen[i] = k;
                below[i] += graph->sizes[k];
                entries += (int64_t)graph->sizes[i] * graph->sizes[k];
            }
    }
    return entries <= most;
}

/* An order with the same fill, in which each subtree is a run that ends with its root. */
static void postorder(int32_t nodes, const int32_t *parents, int32_t *room, int32_t *order) {
    for (int32_t k = 0; k < nodes; k++) room[k] = 1;
    for (int32_t k = 0; k < nodes; k++)
        if (parents[k] != NONE) room[parents[k]] += room[k];
    /* A node's subtree size is replaced by the end of the places that its children may take. */
    int32_t end_of_roots = nodes;
    for (int32_t k = nodes - 1; k >= 0; k--) {
        int32_t *end = parents[k] == NONE ? &end_of_roots : &room[parents[k]];
        int32_t size = room[k];
        room[k] = *end - 1;
        order[room[k]] = k;
        *end -= size;
    }
}

/* Narrow panels are bound by the calls to BLAS, so they may hold more zeros than wide ones. */
static int is_worth_merging(int64_t width, int64_t height, int64_t zeros) {
    return width <= WIDEST_PANEL && zeros * (width <= 16 ? 3 : 16) <= width * height;
}

int64_t find_supernodes(const Graph *graph, int64_t most, int32_t *order, int64_t *widths,
                        int64_t *heights) {
    int32_t *parents = malloc(2 * graph->nodes * sizeof *parents);
    int64_t *below = malloc(graph->nodes * sizeof *below), count = 0, zeros = 0;
    if (parents && below && count_rows(graph, most, parents, parents + graph->nodes, below)) {
        postorder(graph->nodes, parents, parents + graph->nodes, order);
        for (int32_t j = 0; j < graph->nodes; j++) {
            int64_t width = graph->sizes[order[j]], height = width + below[order[j]];
            if (j && parents[order[j - 1]] == order[j]) {
                int64_t before = widths[count - 1];
                zeros += before * (before + height - heights[count - 1]);
                if (is_worth_merging(before + width, before + height, zeros)) {
                    widths[count - 1] += width, heights[count - 1] = before + height;
                    continue;
                }
            }
            widths[count] = width, heights[count++] = height, zeros = 0;
        }
    }
    free(parents), free(below);
    return count;
}

int list_rows(const Graph *graph, const int64_t *node_firsts, const Factor *factor) {
    int64_t *ends = malloc(factor->count * sizeof *ends);
    if (!ends) return 1;
    for (int64_t s = 0; s < factor->count; s++) ends[s] = factor->row_starts[s];
    for (int32_t k = 0; k < graph->nodes; k++) {
        int32_t first = node_firsts[k], last = first + graph->sizes[k] - 1;
        for (int32_t row = first; row <= last; row++)
            factor->rows[ends[factor->owners[first]]++] = row;
        for (int64_t p = graph->starts[k]; p < graph->starts[k + 1]; p++) {
            if (graph->neighbours[p] >= k) continue;
            /* Up the tree, to a supernode that has these rows. A parent owns the first row below.
             */
            int32_t s = factor->owners[node_firsts[graph->neighbours[p]]];
            while (factor->rows[ends[s] - 1] != last) {
                for (int32_t row = first; row <= last; row++) factor->rows[ends[s]++] = row;
                int64_t width = factor->firsts[s + 1] - factor->firsts[s];
                s = factor->owners[factor->rows[factor->row_starts[s] + width]];
            }
        }
    }
    free(ends);
    return 0;
}

/* The columns of one supernode, in column-major order. Its first rows are its own columns. */
typedef struct {
    int first, width, height;
    const int32_t *rows;
    double *entries;
} Panel;

INLINE Panel panel_of(const Factor *factor, double *entries, int64_t s) {
    return (Panel){factor->firsts[s], factor->firsts[s + 1] - factor->firsts[s],
                   factor->row_starts[s + 1] - factor->row_starts[s],
                   factor->rows + factor->row_starts[s], entries + factor->panel_starts[s]};
}

/* Puts a finished supernode into the list of the one that owns its row `next`, if it has that. */
static void wait_for_next(const Factor *factor, const Work *work, Panel panel, int32_t s,
                          int next) {
    if (next == panel.height) return;
    int32_t target = factor->owners[panel.rows[next]];
    work->cursors[s] = next, work->links[s] = work->heads[target], work->heads[target] = s;
}

/* Subtracts a finished panel's rows from `begin` on, times those among the target's columns. */
static int update(const Blas *blas, const Work *work, Panel target, Panel done, int begin) {
    int end = begin;
    while (end < done.height && done.rows[end] < target.first + target.width) end++;
    int height = done.height - begin, width = end - begin;
    double one = 1, zero = 0, *part = done.entries + begin;
    blas->gemm("N", "T", &height, &width, &done.width, &one, part, &done.height, part, &done.height,
               &zero, work->product, &height);
    const int32_t *rows = done.rows + begin;
    for (int64_t j = 0; j < width; j++) {
        double *column = target.entries + (int64_t)(rows[j] - target.first) * target.height;
        const double *product = work->product + j * height;
        for (int i = j; i < height; i++) column[work->places[rows[i]]] -= product[i];
    }
    return end;
}

int factorize(const Factor *factor, const Blas *blas, const Work *work, double *entries,
              const double *shift, int64_t begin, int64_t end) {
    for (int64_t s = begin; s < end; s++) {
        Panel panel = panel_of(factor, entries, s);
        double *top = panel.entries, one = 1;
        for (int i = 0; i < panel.height; i++) work->places[panel.rows[i]] = i;
        for (int64_t j = 0; j < panel.width; j++) {
            for (int64_t i = j; i < panel.width; i++)
                top[i + j * panel.height] += top[j + i * panel.height];
            top[j + j * panel.height] += shift[panel.first + j];
        }
        for (int32_t d = work->heads[s], following; d != NONE; d = following) {
            Panel done = panel_of(factor, entries, d);
            following = work->links[d];
            wait_for_next(factor, work, done, d, update(blas, work, panel, done, work->cursors[d]));
        }

        int failed, rest = panel.height - panel.width;
        blas->potrf("L", &panel.width, top, &panel.height, &failed);
        for (int64_t j = 0; j < panel.width; j++) failed |= !isfinite(top[j + j * panel.height]);
        if (failed) return 0;
        if (rest)
            blas->trsm("R", "L", "T", "N", &rest, &panel.width, &one, top, &panel.height,
                       top + panel.width, &panel.height);
        wait_for_next(factor, work, panel, s, panel.width);
    }
    return 1;
}

/* Both solves work on a panel's rows of x, gathered into `part`, so that their loops vectorize. */
INLINE void substitute_body(const Factor *factor, double *entries, int is_transposed, double *x,
                            double *restrict part) {
    for (int64_t k = 0; k < factor->count; k++) {
        Panel panel = panel_of(factor, entries, is_transposed ? factor->count - 1 - k : k);
        for (int i = 0; i < panel.height; i++) part[i] = x[panel.rows[i]];
        for (int n = 0; n < panel.width; n++) {
            int64_t j = is_transposed ? panel.width - 1 - n : n;
            const double *restrict column = panel.entries + j * panel.height;
            if (is_transposed) {
                double sum = 0;
#pragma omp simd reduction(+ : sum)
                for (int i = j + 1; i < panel.height; i++) sum += column[i] * part[i];
                part[j] = (part[j] - sum) / column[j];
            } else {
                double solved = part[j] /= column[j];
                for (int i = j + 1; i < panel.height; i++) part[i] -= column[i] * solved;
            }
        }
        for (int i = 0; i < (is_transposed ? panel.width : panel.height); i++)
            x[panel.rows[i]] = part[i];
    }
}

DISPATCH(void, substitute,
         (const Factor *factor, double *entries, int is_transposed, double *x, double *part),
         (factor, entries, is_transposed, x, part))

void solve_triangular(const Factor *factor, double *entries, int is_transposed, double *x,
                      double *part) {
    substitute(factor, entries, is_transposed, x, part);
}
