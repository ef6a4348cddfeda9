/* The kernels as a Python module, on the limited API if there is one. Arrays come as addresses. */

#include <Python.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "kernels.h"

typedef unsigned long long Address;
#define AT(address) ((void *)(uintptr_t)(address))

int level = LEVEL_PLAIN;
static int best_level = LEVEL_PLAIN;

/* OpenMP's threads are gone after a fork, and a child that waited for them would hang. */
static int was_forked = 0;
static void note_fork(void) { was_forked = 1; }
static int usable(int threads) { return was_forked || threads < 1 ? 1 : threads; }

static PyObject *outcome(int failed) { return failed ? PyErr_NoMemory() : Py_NewRef(Py_None); }

static int as_matrix(PyObject *tuple, void *target) {
    long long size, factor_rank;
    Address starts, columns, values, factor;
    double weight;
    if (!PyArg_ParseTuple(tuple, "LKKKLKd", &size, &starts, &columns, &values, &factor_rank,
                          &factor, &weight))
        return 0;
    *(Matrix *)target =
        (Matrix){size, AT(starts), AT(columns), AT(values), factor_rank, AT(factor), weight};
    return 1;
}

static int as_step(PyObject *args, Step *s) {
    long long tensors, copies, rows, columns, touched;
    Address addresses, indices;
    if (!PyArg_ParseTuple(args, "iiL(LLL)K(KL)i(ddddddddd)(ddd)", &s->manifold, &s->is_double,
                          &tensors, &copies, &rows, &columns, &addresses, &indices, &touched,
                          &s->threads, &s->sign, &s->decay, &s->keep, &s->take, &s->ahead, &s->lr,
                          &s->beta2, &s->correction, &s->eps, &s->c, &s->rim, &s->radius))
        return 0;
    s->tensors = tensors, s->copies = copies, s->rows = rows, s->columns = columns;
    s->addresses = AT(addresses), s->memory = NULL, s->threads = usable(s->threads);
    s->indices = AT(indices), s->touched = touched;
    return 1;
}

static PyObject *call_multiply(PyObject *Py_UNUSED(module), PyObject *args) {
    Matrix matrix;
    Address y, image;
    long long rank;
    int threads;
    if (!PyArg_ParseTuple(args, "O&KLKi", as_matrix, &matrix, &y, &rank, &image, &threads))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    multiply(&matrix, AT(y), rank, AT(image), usable(threads));
    Py_END_ALLOW_THREADS
    return outcome(0);
}

static PyObject *call_sweep(PyObject *Py_UNUSED(module), PyObject *args) {
    Matrix matrix;
    Address y, gains;
    long long rank, count;
    double beta;
    int threads, failed;
    if (!PyArg_ParseTuple(args, "O&KLdLKi", as_matrix, &matrix, &y, &rank, &beta, &count, &gains,
                          &threads))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    failed = sweep(&matrix, AT(y), rank, beta, count, AT(gains), usable(threads));
    Py_END_ALLOW_THREADS
    return outcome(failed);
}

static PyObject *call_anneal(PyObject *Py_UNUSED(module), PyObject *args) {
    Matrix matrix;
    Address signs, temperatures, thresholds, seeds;
    long long groups, count;
    int threads, failed;
    if (!PyArg_ParseTuple(args, "O&KLKLKKi", as_matrix, &matrix, &signs, &groups, &temperatures,
                          &count, &thresholds, &seeds, &threads))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    failed = anneal(&matrix, AT(signs), groups, AT(temperatures), count, AT(thresholds), AT(seeds),
                    usable(threads));
    Py_END_ALLOW_THREADS
    return outcome(failed);
}

static PyObject *call_find_eigenvalues(PyObject *Py_UNUSED(module), PyObject *args) {
    long long count;
    int size, is_double, threads, failed;
    Address matrices, values;
    if (!PyArg_ParseTuple(args, "LiiiKK", &count, &size, &is_double, &threads, &matrices, &values))
        return NULL;
    const Stack stack = {count, size, is_double, usable(threads), AT(matrices), AT(values)};
    Py_BEGIN_ALLOW_THREADS
    failed = find_eigenvalues(&stack);
    Py_END_ALLOW_THREADS
    return PyBool_FromLong(!failed);
}

/* A copy of the step with its memory behind it, in one allocation. */
static Step *with_memory(const Step *step) {
    /* Advice must start at a page. It pays from the size at which NumPy gives it too. */
    const uintptr_t page = 1 << 12, huge = 1 << 22;
    const uintptr_t bytes = sizeof(Step) + LINE + (uintptr_t)memory_for(step);
    Step *copy = malloc(bytes);
    if (!copy) return NULL;
#ifdef MADV_HUGEPAGE /* They make fresh memory and far rows cheaper. */
    if (bytes >= huge) madvise(AT(((uintptr_t)copy + page) & -page), bytes - page, MADV_HUGEPAGE);
#else
    (void)page, (void)huge;
#endif
    *copy = *step;
    copy->memory = AT(((uintptr_t)(copy + 1) + LINE) & -(uintptr_t)LINE);
    return copy;
}

static void free_step(PyObject *capsule) { free(PyCapsule_GetPointer(capsule, "Step")); }

/* Returns a capsule for `commit`, or None if the step would fail. */
static PyObject *call_prepare(PyObject *Py_UNUSED(module), PyObject *args) {
    Step parsed, *step;
    int is_ready;
    if (!as_step(args, &parsed)) return NULL;
    if (!(step = with_memory(&parsed))) return PyErr_NoMemory();
    Py_BEGIN_ALLOW_THREADS
    is_ready = prepare(step);
    Py_END_ALLOW_THREADS
    PyObject *result = is_ready ? PyCapsule_New(step, "Step", free_step) : Py_NewRef(Py_None);
    if (!is_ready || !result) free(step);
    return result;
}

static PyObject *call_commit(PyObject *Py_UNUSED(module), PyObject *capsule) {
    const Step *step = PyCapsule_GetPointer(capsule, "Step");
    int64_t stayed;
    if (!step) return NULL;
    Py_BEGIN_ALLOW_THREADS
    stayed = commit(step);
    Py_END_ALLOW_THREADS
    return PyLong_FromLongLong(stayed);
}

static int as_graph(PyObject *tuple, void *target) {
    long long nodes;
    Address starts, neighbours, sizes;
    if (!PyArg_ParseTuple(tuple, "LKKK", &nodes, &starts, &neighbours, &sizes)) return 0;
    *(Graph *)target = (Graph){nodes, AT(starts), AT(neighbours), AT(sizes)};
    return 1;
}

static int as_factor(PyObject *tuple, void *target) {
    long long count;
    Address firsts, row_starts, panel_starts, owners, rows;
    if (!PyArg_ParseTuple(tuple, "LKKKKK", &count, &firsts, &row_starts, &panel_starts, &owners,
                          &rows))
        return 0;
    *(Factor *)target =
        (Factor){count, AT(firsts), AT(row_starts), AT(panel_starts), AT(owners), AT(rows)};
    return 1;
}

/* SciPy exports its BLAS and LAPACK as capsules. */
static int as_function(PyObject *capsule, void *target) {
    void *function = PyCapsule_GetPointer(capsule, PyCapsule_GetName(capsule));
    memcpy(target, &function, sizeof function);
    return function != NULL;
}

static PyObject *call_find_supernodes(PyObject *Py_UNUSED(module), PyObject *args) {
    Graph graph;
    long long most, count;
    Address order, widths, heights;
    if (!PyArg_ParseTuple(args, "O&LKKK", as_graph, &graph, &most, &order, &widths, &heights))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    count = find_supernodes(&graph, most, AT(order), AT(widths), AT(heights));
    Py_END_ALLOW_THREADS
    return PyLong_FromLongLong(count);
}

static PyObject *call_list_rows(PyObject *Py_UNUSED(module), PyObject *args) {
    Graph graph;
    Factor factor;
    Address node_firsts;
    if (!PyArg_ParseTuple(args, "O&KO&", as_graph, &graph, &node_firsts, as_factor, &factor))
        return NULL;
    return outcome(list_rows(&graph, AT(node_firsts), &factor));
}

static PyObject *call_factorize(PyObject *Py_UNUSED(module), PyObject *args) {
    Factor factor;
    Blas blas;
    Address heads, links, cursors, places, product, entries, shift;
    long long begin, end;
    int succeeded;
    if (!PyArg_ParseTuple(args, "O&(O&O&O&)(KKKKK)KKLL", as_factor, &factor, as_function,
                          &blas.gemm, as_function, &blas.trsm, as_function, &blas.potrf, &heads,
                          &links, &cursors, &places, &product, &entries, &shift, &begin, &end))
        return NULL;
    Work work = {AT(heads), AT(links), AT(cursors), AT(places), AT(product)};
    Py_BEGIN_ALLOW_THREADS
    succeeded = factorize(&factor, &blas, &work, AT(entries), AT(shift), begin, end);
    Py_END_ALLOW_THREADS
    return PyBool_FromLong(succeeded);
}

static PyObject *call_solve_triangular(PyObject *Py_UNUSED(module), PyObject *args) {
    Factor factor;
    Address entries, x, part;
    int is_transposed;
    if (!PyArg_ParseTuple(args, "O&KpKK", as_factor, &factor, &entries, &is_transposed, &x, &part))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    solve_triangular(&factor, AT(entries), is_transposed, AT(x), AT(part));
    Py_END_ALLOW_THREADS
    return outcome(0);
}

/* Uses instructions up to this level, if the CPU has them. Returns the level that is then in use.
 */
static PyObject *call_use_level(PyObject *Py_UNUSED(module), PyObject *args) {
    int wanted;
    if (!PyArg_ParseTuple(args, "i", &wanted)) return NULL;
    level = wanted < best_level ? wanted : best_level;
    return PyLong_FromLong(level);
}

static PyMethodDef methods[] = {
    {"multiply", call_multiply, METH_VARARGS, NULL},
    {"sweep", call_sweep, METH_VARARGS, NULL},
    {"anneal", call_anneal, METH_VARARGS, NULL},
    {"find_eigenvalues", call_find_eigenvalues, METH_VARARGS, NULL},
    {"prepare", call_prepare, METH_VARARGS, NULL},
    {"commit", call_commit, METH_O, NULL},
    {"find_supernodes", call_find_supernodes, METH_VARARGS, NULL},
    {"list_rows", call_list_rows, METH_VARARGS, NULL},
    {"factorize", call_factorize, METH_VARARGS, NULL},
    {"solve_triangular", call_solve_triangular, METH_VARARGS, NULL},
    {"use_level", call_use_level, METH_VARARGS, NULL},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_native",
                                        .m_methods = methods};

PyMODINIT_FUNC PyInit__native(void) {
#if HAS_TARGETS
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) best_level = LEVEL_AVX2;
    if (best_level && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512bw"))
        best_level = LEVEL_AVX512;
#endif
    level = best_level;
    pthread_atfork(NULL, NULL, note_fork);
    PyObject *module = PyModule_Create(&definition);
#ifdef Py_GIL_DISABLED /* Otherwise the import would turn the GIL back on. */
    if (module) PyUnstable_Module_SetGIL(module, Py_MOD_GIL_NOT_USED);
#endif
    return module;
}
