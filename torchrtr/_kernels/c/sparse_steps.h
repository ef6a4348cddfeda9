/* A step of one table's rows along a sparse gradient, whose indices may repeat.
 *
 * The rows that it touches are gathered, get a dense step, and are scattered back.
 */

/* It begins the step's memory, and says where the rest lies. */
typedef struct {
    Step dense;
    void *addresses[ROLES];
    int64_t *rows;   /* Each gathered row's place in the table. */
    int64_t *places; /* Each of the gradient's rows' place among the gathered ones. */
    int64_t *slots;  /* A hash table of places, plus one. */
    int slot_bits;
    int64_t bytes;
} Gathered;

/* Rows of a table are far apart, so each is fetched so many turns before it is needed. */
enum { FETCHED_AHEAD = 8 };

INLINE int64_t row_bytes(const Step *step, int role) {
    return (role == MEAN_SQUARE ? 1 : step->columns) * entry_bytes(step);
}

/* Reserves the next bytes. Without memory, they are only counted. */
static void *reserve(const Step *step, int64_t *used, int64_t bytes) {
    void *start = step->memory ? (char *)step->memory + *used : NULL;
    *used += whole_lines(bytes);
    return start;
}

static Gathered layout_of(const Step *step) {
    Gathered all = {.dense = *step, .slot_bits = 1, .bytes = whole_lines(sizeof(Gathered))};
    all.dense.copies = step->touched, all.dense.indices = NULL;
    while ((int64_t)1 << all.slot_bits < 2 * step->touched) all.slot_bits++;
    all.rows = reserve(step, &all.bytes, 8 * step->touched);
    all.places = reserve(step, &all.bytes, 8 * step->touched);
    all.slots = reserve(step, &all.bytes, (int64_t)8 << all.slot_bits);
    for (int role = 0; role < ROLES; role++)
        if (step->addresses[role])
            all.addresses[role] = reserve(step, &all.bytes, step->touched * row_bytes(step, role));
    all.dense.memory = reserve(step, &all.bytes, dense_memory(&all.dense));
    return all;
}

static int64_t sparse_memory(const Step *step) { return layout_of(step).bytes; }

/* Numbers the distinct rows in their order of appearance. Returns 0 if one is out of range. */
static int64_t number_rows(const Step *step, const Gathered *all) {
    const uint64_t mask = ((uint64_t)1 << all->slot_bits) - 1;
    int64_t count = 0;
    memset(all->slots, 0, 8 * (mask + 1));
    for (int64_t k = 0; k < step->touched; k++) {
        const int64_t row = step->indices[k];
        if (row < 0 || row >= step->copies) return 0;
        uint64_t slot = (uint64_t)row * 0x9E3779B97F4A7C15u >> (64 - all->slot_bits); /* 2⁶⁴/φ. */
        while (all->slots[slot] && all->rows[all->slots[slot] - 1] != row) slot = (slot + 1) & mask;
        if (!all->slots[slot]) all->rows[count] = row, all->slots[slot] = ++count;
        all->places[k] = all->slots[slot] - 1;
    }
    return count;
}

static void add_gradients(const Step *step, const Gathered *all) {
    const int64_t n = step->columns, bytes = row_bytes(step, GRADIENT);
    for (int64_t k = 0, seen = 0; k < step->touched; k++) {
        void *sum = (char *)all->addresses[GRADIENT] + all->places[k] * bytes;
        const void *own = (char *)step->addresses[GRADIENT] + k * bytes;
        if (all->places[k] == seen) {
            memcpy(sum, own, (size_t)bytes), seen++;
        } else if (step->is_double) {
            for (int64_t j = 0; j < n; j++) ((double *)sum)[j] += ((const double *)own)[j];
        } else {
            for (int64_t j = 0; j < n; j++) ((float *)sum)[j] += ((const float *)own)[j];
        }
    }
}

static void move_rows(const Step *step, const Gathered *all, const int is_gathering) {
    const int64_t count = all->dense.copies;
    const int threads = threads_for(step, count * LARGER(step->columns, LINE));
    for (int role = 0; role < ROLES; role++) {
        char *table = step->addresses[role], *gathered = all->addresses[role];
        const int64_t bytes = row_bytes(step, role);
        if (role == GRADIENT || !table) continue;
#pragma omp parallel for num_threads(threads) if (threads > 1)
        for (int64_t k = 0; k < count; k++) {
            const char *later = table + all->rows[SMALLER(k + FETCHED_AHEAD, count - 1)] * bytes;
            __builtin_prefetch(later), __builtin_prefetch(later + SMALLER(bytes - 1, LINE));
            char *ends[] = {table + all->rows[k] * bytes, gathered + k * bytes};
            memcpy(ends[is_gathering], ends[!is_gathering], (size_t)bytes);
        }
    }
}

static int prepare_sparse(const Step *step) {
    Gathered *all = step->memory;
    *all = layout_of(step);
    all->dense.addresses = all->addresses;
    if (!(all->dense.copies = number_rows(step, all))) return 0;
    add_gradients(step, all);
    move_rows(step, all, 1);
    return prepare_dense(&all->dense);
}

static int64_t commit_sparse(const Step *step) {
    const Gathered *all = step->memory;
    const int64_t stayed = commit_dense(&all->dense);
    move_rows(step, all, 0);
    return stayed;
}
