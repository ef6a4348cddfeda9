/* The kernels as a Python module, on the limited API if there is one. Arrays come as addresses. */

#include <Python.h>
#include <pthread.h>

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
    long long tensors, copies, rows, columns;
    Address addresses, memory;
    if (!PyArg_ParseTuple(args, "(iiLLLLKi)(ddddddddd)(ddd)K", &s->manifold, &s->is_double,
                          &tensors, &copies, &rows, &columns, &addresses, &s->threads, &s->sign,
                          &s->decay, &s->keep, &s->take, &s->ahead, &s->lr, &s->beta2,
                          &s->correction, &s->eps, &s->c, &s->rim, &s->radius, &memory))
        return 0;
    s->tensors = tensors, s->copies = copies, s->rows = rows, s->columns = columns;
    s->addresses = AT(addresses), s->memory = AT(memory), s->threads = usable(s->threads);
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

static PyObject *call_memory_for(PyObject *Py_UNUSED(module), PyObject *args) {
    Step step;
    return as_step(args, &step) ? PyLong_FromLongLong(memory_for(&step)) : NULL;
}

static PyObject *call_prepare(PyObject *Py_UNUSED(module), PyObject *args) {
    Step step;
    int is_ready;
    if (!as_step(args, &step)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    is_ready = prepare(&step);
    Py_END_ALLOW_THREADS
    return PyBool_FromLong(is_ready);
}

static PyObject *call_commit(PyObject *Py_UNUSED(module), PyObject *args) {
    Step step;
    int64_t stayed;
    if (!as_step(args, &step)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    stayed = commit(&step);
    Py_END_ALLOW_THREADS
    return PyLong_FromLongLong(stayed);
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
    {"memory_for", call_memory_for, METH_VARARGS, NULL},
    {"prepare", call_prepare, METH_VARARGS, NULL},
    {"commit", call_commit, METH_VARARGS, NULL},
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
