/* The native kernel: it checks a job from native.py, picks the vector instructions, and runs iteration.h in threads. */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <float.h>
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef Py_ssize_t Size;

enum { CONVERGED, MAX_ITER, DIVERGED };
enum { DAMPING, NOISE_SCALE, ONSAGER_SCALE, EXTRINSIC_WEIGHT, SCALES };

/* Below these, waking a thread costs more than it saves. */
enum { MATRIX_ENTRIES_A_THREAD = 1 << 16, UNKNOWNS_A_THREAD = 1 << 11 };

enum { CACHE_LINE = 64, MOST_ARRAYS = 24 };

/* native.py says what each field is. */
typedef struct {
    Size problems, blocks, m, n, width, layers, components, memberships, groups, run_length, item_size;
    bool is_immediate, tunes_prior, overlaps;
    double tol, least_movement, shift_weight, most_share;
    double inertia, least_weight, least_density, most_density, groups_per_entry;
    void *matrix, *y, *floor, *step, *blind, *scales, *priors;
    void *x, *variance, *support, *extrinsic, *messages, *tuned, *noise, *residual, *look;
    int64_t *entry, *group, *order, *iterations, *status;
} Job;

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define PRAGMA(text) _Pragma(#text)
#define INLINE static inline __attribute__((always_inline))
#define UNROLLED PRAGMA(GCC unroll 16)
#define FOR(i, count) PRAGMA(omp simd) for (Size i = 0; i < (count); i++)
#define SUMMING(i, count, ...) PRAGMA(omp simd reduction(+ : __VA_ARGS__)) for (Size i = 0; i < (count); i++)

/* A value for each entry, or one for all. `each` is a constant wherever this is compiled. */
#define AT(values) (values)[each ? i : 0]

#define LOG2_E 1.4426950408889634
#define SQRT_HALF 0.7071067811865476
#define LN2_HEAD 0.693359375 /* Its products with whole numbers are exact. */
#define LN2_TAIL -2.1219444005469058e-4

/* Rows start on cache lines. They are spaced out, since loads wait for stores to addresses a multiple of 4,096 away. */
INLINE Size padded(Size length) { return (length / 16 + 1) * 16 + 208; }

/* A thread's scratch holds each block's slab and power, and then the lists of the group update. */
INLINE Size slab_size(const Job *job) { return (5 + 3 * job->components) * padded(job->n); }
INLINE Size longest_list(const Job *job) { return padded(MAX(job->n, job->memberships)); }
INLINE Size scratch_size(const Job *job) { return job->blocks * slab_size(job) + padded(job->blocks) + 8 * longest_list(job); }

#define real float
#define TYPED(name) name##_single
#define BITS uint32_t
#define SQRT sqrtf
#define MANTISSA_BITS 23
#define EXPONENT_BIAS 127
#define ROUNDER 0x1.8p23f
#define TINY FLT_MIN
#define LEAST_LOG -87.0f
#define LEAST_COMPLEMENT 0x1.6a09e6p-95f /* TINY^0.75 */
#define EXP_ORDER 7
#define LOG_ORDER 9
#include "iteration.h"

#define real double
#define TYPED(name) name##_double
#define BITS uint64_t
#define SQRT sqrt
#define MANTISSA_BITS 52
#define EXPONENT_BIAS 1023
#define ROUNDER 0x1.8p52
#define TINY DBL_MIN
#define LEAST_LOG -708.0
#define LEAST_COMPLEMENT 0x1.6a09e667f3bcdp-767
#define EXP_ORDER 13
#define LOG_ORDER 21
#include "iteration.h"

/* The same loops, compiled for each set of instructions. */
typedef struct {
    const char *name;
    bool (*step)(const Job *, Size, Size, void *);
    void (*products)(const Job *, Size, Size, Size, bool, void *);
} Variant;

#define DEFINE_VARIANT(name, attributes)                                                                               \
    attributes static bool step_##name(const Job *job, Size slot, Size iteration, void *scratch) {                     \
        if (job->item_size == sizeof(float)) return step_single(job, slot, iteration, scratch);                        \
        return step_double(job, slot, iteration, scratch);                                                             \
    }                                                                                                                  \
    attributes static void products_##name(const Job *job, Size vector, Size first, Size end, bool back, void *part) { \
        if (job->item_size == sizeof(float)) products_single(job, vector, first, end, back, part);                     \
        else products_double(job, vector, first, end, back, part);                                                     \
    }
#define VARIANT(name) ((Variant){#name, step_##name, products_##name})

DEFINE_VARIANT(baseline, )
#ifdef __x86_64__
DEFINE_VARIANT(avx2, __attribute__((target("avx2,fma"))))
DEFINE_VARIANT(avx512, __attribute__((target("avx2,fma,avx512f,avx512dq,avx512vl"))))
#endif

/* Those that this processor has, the best last. */
static Variant variants[3];
static int variant_count;

static void find_variants(void) {
    variant_count = 0;
    variants[variant_count++] = VARIANT(baseline);
#ifdef __x86_64__
    if (!(__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))) return;
    variants[variant_count++] = VARIANT(avx2);
    if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl"))
        variants[variant_count++] = VARIANT(avx512);
#endif
}

/* Running the iterations */

typedef struct {
    Variant variant;
    int threads;
    char *scratch; /* `stride` bytes for each thread. */
    Size stride;
    bool *goes_on; /* For each slot. */
} Workers;

static int threads_for(const Workers *workers, Size most) { return (int)MAX(1, MIN(workers->threads, most)); }

/* The threads share the rows of the matrix. */
static void make_products(const Job *job, const Workers *workers, Size running, Size iteration) {
    const int parts = threads_for(workers, MIN(job->m, job->m * job->n / MATRIX_ENTRIES_A_THREAD));
    for (Size vector = 0; vector < running * job->blocks; vector++) {
        const bool backwards = iteration % 2;
#pragma omp parallel for num_threads(parts) schedule(static)
        for (int part = 0; part < parts; part++) {
            const Size first = job->m * part / parts, end = job->m * (part + 1) / parts;
            workers->variant.products(job, vector, first, end, backwards, workers->scratch + part * workers->stride);
        }
        if (job->item_size == sizeof(float)) gather_single(job, vector, workers->scratch, workers->stride, parts);
        else gather_double(job, vector, workers->scratch, workers->stride, parts);
    }
}

/* The threads share the problems. */
static void step_all(const Job *job, const Workers *workers, Size running, Size iteration) {
    const int parts = threads_for(workers, MIN(running, running * job->blocks * job->n / UNKNOWNS_A_THREAD));
#pragma omp parallel for num_threads(parts) schedule(static)
    for (int part = 0; part < parts; part++) {
        for (Size slot = running * part / parts; slot < running * (part + 1) / parts; slot++)
            workers->goes_on[slot] = workers->variant.step(job, slot, iteration, workers->scratch + part * workers->stride);
    }
}

/* The last problem that still runs takes the slot of one that has stopped. Returns how many run. */
static Size close_ranks(const Job *job, const bool *goes_on, Size running) {
    const Size look = job->blocks * job->n * job->item_size, residual = job->blocks * job->m * job->item_size;
    for (Size slot = running - 1; slot >= 0; slot--) {
        if (goes_on[slot] || slot == --running) continue;
        job->order[slot] = job->order[running];
        memcpy((char *)job->look + slot * look, (char *)job->look + running * look, look);
        memcpy((char *)job->residual + slot * residual, (char *)job->residual + running * residual, residual);
    }
    return running;
}

/* Reading a job. After the first error nothing more is read. */

typedef struct {
    PyObject *fields;
    Py_buffer views[MOST_ARRAYS];
    int count;
} Reader;

static PyObject *field(Reader *reader, const char *name) {
    if (PyErr_Occurred()) return NULL;
    PyObject *value = PyDict_GetItemString(reader->fields, name);
    if (!value) PyErr_Format(PyExc_KeyError, "The job lacks %s.", name);
    return value;
}

static double number(Reader *reader, const char *name) {
    PyObject *value = field(reader, name);
    return value ? PyFloat_AsDouble(value) : 0;
}

static bool has_type(const Py_buffer *view, const char *letters, Size item_size) {
    const bool is_native = view->format && strlen(view->format) == 1 && strchr(letters, view->format[0]);
    return is_native && view->itemsize == item_size && (uintptr_t)view->buf % item_size == 0;
}

/* A contiguous array with these sides. A side of -1 is taken from the array, and so is an item size of 0. */
static void *array(Reader *reader, const char *name, int flags, const char *letters, Size *item_size, Size **sides) {
    PyObject *value = field(reader, name);
    Py_buffer *view = &reader->views[reader->count];
    if (!value || PyObject_GetBuffer(value, view, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT) < 0) return NULL;
    reader->count++;
    if (*item_size == 0) *item_size = view->itemsize == sizeof(float) ? sizeof(float) : sizeof(double);
    if (!has_type(view, letters, *item_size)) return PyErr_Format(PyExc_TypeError, "%s has the wrong type.", name);
    int axis = 0;
    for (; sides[axis] && axis < view->ndim; axis++) {
        if (*sides[axis] < 0) *sides[axis] = view->shape[axis];
        if (*sides[axis] != view->shape[axis]) break;
    }
    if (sides[axis] || axis != view->ndim) return PyErr_Format(PyExc_ValueError, "%s has the wrong shape.", name);
    return view->buf;
}

#define REALS(name, flags, ...) job->name = array(reader, #name, flags, "fd", &job->item_size, (Size *[]){__VA_ARGS__, NULL})
#define WHOLE(name, flags, ...) job->name = array(reader, #name, flags, "lq", &whole_size, (Size *[]){__VA_ARGS__, NULL})
#define NUMBER(name) job->name = number(reader, #name)

static bool are_below(const int64_t *indices, Size count, Size end) {
    bool all = true;
    for (Size j = 0; j < count; j++) all &= (uint64_t)indices[j] < (uint64_t)end;
    return all;
}

static bool read_job(Reader *reader, Job *job, bool with_matrix) {
    enum { IN = PyBUF_SIMPLE, OUT = PyBUF_WRITABLE };
    Size whole_size = sizeof(int64_t), scales = SCALES, prior_rows = -1;
    Size *problems = &job->problems, *blocks = &job->blocks, *m = &job->m, *n = &job->n, *width = &job->width;
    *problems = *blocks = *m = *n = *width = job->layers = job->memberships = -1;

    const double run_length = number(reader, "run_length");
    NUMBER(is_immediate), NUMBER(tunes_prior), NUMBER(overlaps);
    NUMBER(tol), NUMBER(least_movement), NUMBER(shift_weight), NUMBER(most_share);
    NUMBER(inertia), NUMBER(least_weight), NUMBER(least_density), NUMBER(most_density), NUMBER(groups_per_entry);
    REALS(y, IN, problems, blocks, m);
    REALS(x, OUT, problems, blocks, n);
    if (with_matrix) REALS(matrix, IN, m, n);
    REALS(floor, IN, problems, blocks);
    REALS(step, IN, width);
    REALS(blind, IN, width);
    REALS(scales, IN, &job->layers, &scales);
    REALS(priors, IN, &job->layers, &prior_rows, width);
    WHOLE(entry, IN, &job->memberships);
    WHOLE(group, IN, &job->memberships);
    REALS(variance, OUT, problems, blocks, n);
    REALS(support, OUT, problems, blocks, n);
    REALS(extrinsic, OUT, problems, blocks, n);
    if (job->overlaps) REALS(messages, OUT, problems, &job->memberships);
    if (job->tunes_prior) REALS(tuned, OUT, problems, blocks, &prior_rows, width);
    REALS(noise, OUT, problems, blocks);
    REALS(residual, OUT, problems, blocks, m);
    REALS(look, OUT, problems, blocks, n);
    WHOLE(order, OUT, problems);
    WHOLE(iterations, OUT, problems);
    WHOLE(status, OUT, problems);
    if (PyErr_Occurred()) return false;

    job->components = prior_rows / 3;
    job->groups = job->memberships;
    job->run_length = run_length >= 1 && run_length <= *n ? (Size)run_length : 0;
    const char *fault = NULL;
    if (!(*problems && *blocks && *m && *n && job->layers)) fault = "The job is empty.";
    else if (*width != 1 && *width != *n) fault = "step needs one value, or one for each column.";
    else if (prior_rows % 3 != 1 || !job->components) fault = "priors has the wrong shape.";
    else if (!job->overlaps && job->memberships && job->memberships != *n) fault = "group needs a label for each entry.";
    else if (job->run_length != run_length || *n % MAX(1, job->run_length)) fault = "run_length must divide the entries.";
    else if (!are_below(job->entry, job->memberships, *n)) fault = "entry is out of range.";
    else if (!are_below(job->group, job->memberships, job->groups)) fault = "group is out of range.";
    else if (!are_below(job->order, *problems, *problems)) fault = "order is out of range.";
    if (fault) PyErr_SetString(PyExc_ValueError, fault);
    return !fault;
}

static PyObject *run_job(const Job *job, Workers workers, Size first, Size end, Size running) {
    workers.stride = (scratch_size(job) * job->item_size / CACHE_LINE + 1) * CACHE_LINE;
    workers.scratch = aligned_alloc(CACHE_LINE, workers.threads * workers.stride);
    workers.goes_on = malloc(job->problems * sizeof(bool));
    const bool has_memory = workers.scratch && workers.goes_on;

    Py_BEGIN_ALLOW_THREADS
    for (Size iteration = first; has_memory && iteration < end && running; iteration++) {
        if (job->matrix) make_products(job, &workers, running, iteration);
        step_all(job, &workers, running, iteration);
        running = close_ranks(job, workers.goes_on, running);
    }
    Py_END_ALLOW_THREADS

    free(workers.scratch);
    free(workers.goes_on);
    return has_memory ? PyLong_FromSsize_t(running) : PyErr_NoMemory();
}

static PyObject *advance_job(PyObject *module, PyObject *arguments) {
    Reader reader = {0};
    Job job = {0};
    Size first, end, running;
    int with_products, threads, variant;
    if (!PyArg_ParseTuple(
            arguments, "O!nnnpii", &PyDict_Type, &reader.fields, &first, &end, &running, &with_products, &threads, &variant))
        return NULL;

    PyObject *still_running = NULL;
    if (read_job(&reader, &job, with_products)) {
        if (first < 0 || running < 0 || running > job.problems || threads < 1 || variant < 0 || variant >= variant_count)
            PyErr_SetString(PyExc_ValueError, "The iteration, the count, the threads or the variant is out of range.");
        else
            still_running = run_job(&job, (Workers){.variant = variants[variant], .threads = threads}, first, end, running);
    }
    while (reader.count) PyBuffer_Release(&reader.views[--reader.count]);
    return still_running;
}

static PyObject *variant_names(PyObject *module, PyObject *unused) {
    PyObject *names = PyTuple_New(variant_count);
    for (int index = 0; names && index < variant_count; index++) {
        PyObject *name = PyUnicode_FromString(variants[index].name);
        if (!name || PyTuple_SetItem(names, index, name) < 0) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"advance", advance_job, METH_VARARGS,
     "advance(job, first, end, running, with_products, threads, variant): run those iterations on the first `running` "
     "slots, and return how many go on."},
    {"variants", variant_names, METH_NOARGS, "The sets of instructions that this processor has, the best last."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "kernel", NULL, -1, methods, NULL, NULL, NULL, NULL};

PyMODINIT_FUNC PyInit_kernel(void) {
    find_variants();
    return PyModule_Create(&definition);
}
