/* The entry that XLA calls. It cuts a batch into groups for `run_group`, shares them out among
 * threads, and watches for Ctrl-C.
 *
 * Every buffer is flat after its leading axes, which are the batch's, or of length 1 to be shared.
 * The arguments are the inputs and then the twins that are given. The results are the outputs and
 * then the twins that are found.
 */

#include <signal.h>

#include "xla/ffi/api/c_api.h"

/* One for the process, which all libraries share. Python acts on a signal only between calls, so
 * while loops run their handler stands in front of its own. */
struct watch {
    volatile int interrupts, lock;
    int running;
    int64_t interrupted_program;
    void (*ours)(int, siginfo_t *, void *);
    struct sigaction theirs;
} *watch;

static void on_interrupt(int number, siginfo_t *info, void *context) {
    if (watch->theirs.sa_flags & SA_SIGINFO) watch->theirs.sa_sigaction(number, info, context);
    else watch->theirs.sa_handler(number);
    watch->interrupts++;
}

static void count_running(int change) {
    while (__atomic_exchange_n(&watch->lock, 1, __ATOMIC_ACQUIRE)) {}
    struct sigaction now;
    sigaction(SIGINT, NULL, &now);
    const int handled = now.sa_handler != SIG_DFL && now.sa_handler != SIG_IGN;
    const int watching = handled && now.sa_sigaction == watch->ours;
    watch->running += change;
    if (watch->running && handled && !watching) {
        watch->theirs = now;
        now.sa_sigaction = watch->ours = on_interrupt, now.sa_flags |= SA_SIGINFO;
        sigaction(SIGINT, &now, NULL);
    } else if (!watch->running && watching) {
        sigaction(SIGINT, &watch->theirs, NULL);
    }
    __atomic_store_n(&watch->lock, 0, __ATOMIC_RELEASE);
}

static int64_t length_of(const XLA_FFI_Buffer *buffer, int64_t axes) {
    int64_t length = 1;
    for (int64_t axis = 0; axis < axes; axis++) length *= buffer->dims[axis];
    return length;
}

static double *row_of(const XLA_FFI_Buffer *buffer, const int64_t *batch, int64_t member) {
    int64_t at = 0, stride = buffer->dims[buffer->rank - 1];
    for (int64_t axis = buffer->rank - 2; axis >= 0; member /= batch[axis--]) {
        at += member % batch[axis] % buffer->dims[axis] * stride;
        stride *= buffer->dims[axis];
    }
    return (double *)buffer->data + at;
}

enum { GROUP = FOLDED ? 1 : LANES };

struct batch {
    XLA_FFI_Buffer *values[TABLES], *twins[TABLES];
    const int64_t *shape;
    int64_t members, taken, threads_each;
    int interrupts_before;
    volatile int out_of_memory;
};

/* Each thread takes the next group, until there is none. */
APART void *run_groups(void *shared) {
    struct batch *b = shared;
    const uint64_t control = float_control();
    set_float_control(control | FLUSH_TO_ZERO);
    struct group group = {.interrupts = &watch->interrupts, .threads = b->threads_each};
    group.interrupts_before = b->interrupts_before;
    while (!b->out_of_memory) {
        const int64_t first = __atomic_fetch_add(&b->taken, GROUP, __ATOMIC_RELAXED);
        if (first >= b->members) break;
        for (int k = 0; k < TABLES; k++) EACH_LANE {
            const int64_t own = FOLDED ? first : first + lane;
            const int64_t member = own < b->members ? own : b->members - 1;
            const int has_twin = b->twins[k] && (member == own || TANGENT || k >= INPUTS);
            group.tables[k].values[lane] = row_of(b->values[k], b->shape, member);
            group.tables[k].twins[lane] = has_twin ? row_of(b->twins[k], b->shape, member) : NULL;
            group.tables[k].size = b->values[k]->dims[b->values[k]->rank - 1];
        }
        run_group(&group);
        for (void **block; (block = group.claimed); free(block)) group.claimed = *block;
        if (group.out_of_memory) b->out_of_memory = 1;
    }
    set_float_control(control);
    return NULL;
}

/* A thread that cannot be started leaves its groups to the others. */
APART void run_in_threads(struct batch *batch) {
    const int64_t groups = (batch->members + GROUP - 1) / GROUP;
    const int64_t allowed = groups ? *(int64_t *)batch->values[THREADS]->data : 1;
    pthread_t others[allowed];
    batch->threads_each = allowed > groups && groups ? allowed / groups : 1;
    int64_t started = 0;
    while (started + 1 < allowed && started + 1 < groups &&
           start_thread(others + started, run_groups, batch))
        started++;
    run_groups(batch);
    while (started--) pthread_join(others[started], NULL);
}

/* Returns whether there was memory enough. */
APART int run_batch(XLA_FFI_Buffer **arguments, XLA_FFI_Buffer **results, int interrupts_before) {
    static const int moving[] = MOVING;
    static const double blanks[] = BLANKS;
    enum { OUTPUTS = TABLES - INPUTS, MOVED = sizeof moving / sizeof *moving - 1 };
    struct batch b = {.shape = results[0]->dims, .interrupts_before = interrupts_before};
    b.members = length_of(results[0], results[0]->rank - 1);
    for (int k = 0; k < TABLES; k++) b.values[k] = k < INPUTS ? arguments[k] : results[k - INPUTS];
    for (int k = 0; k < MOVED; k++)
        b.twins[moving[k]] = TANGENT ? arguments[INPUTS + k] : results[OUTPUTS + k];
    for (int k = 0; (TANGENT || ADJOINT) && k < OUTPUTS; k++)
        b.twins[INPUTS + k] = TANGENT ? results[OUTPUTS + k] : arguments[INPUTS + k];
    for (int k = 0; k < OUTPUTS + (TANGENT ? OUTPUTS : MOVED); k++)
        for (int64_t at = length_of(results[k], results[k]->rank); at--;)
            ((double *)results[k]->data)[at] = k < OUTPUTS ? blanks[k] : 0;
    run_in_threads(&b);
    return !b.out_of_memory;
}

XLA_FFI_Error *call(XLA_FFI_CallFrame *frame) {
    if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
        XLA_FFI_Metadata *metadata =
            ((XLA_FFI_Metadata_Extension *)frame->extension_start)->metadata;
        metadata->api_version = (XLA_FFI_Api_Version){XLA_FFI_Api_Version_STRUCT_SIZE, NULL,
                                                      XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
        metadata->traits = 0;
        return NULL;
    }
    /* A program may call many loops, and Ctrl-C must end them all. */
    XLA_FFI_RunId_Get_Args program = {XLA_FFI_RunId_Get_Args_STRUCT_SIZE, NULL, frame->ctx};
    XLA_FFI_Error *error = frame->api->XLA_FFI_RunId_Get(&program);
    if (error) return error;
    const int before = watch->interrupts - (watch->interrupted_program == program.run_id + 1);

    count_running(1);
    const int done = run_batch((void *)frame->args.args, (void *)frame->rets.rets, before);
    count_running(-1);
    if (watch->interrupts != before) watch->interrupted_program = program.run_id + 1;
    XLA_FFI_Error_Create_Args failure = {XLA_FFI_Error_Create_Args_STRUCT_SIZE, NULL,
                                         "Out of memory in a compiled loop.",
                                         XLA_FFI_Error_Code_RESOURCE_EXHAUSTED};
    return done ? NULL : frame->api->XLA_FFI_Error_Create(&failure);
}
