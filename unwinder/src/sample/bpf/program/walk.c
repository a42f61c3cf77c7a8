// Walks a sampled thread's stacks in the kernel, by the rows that `walk` uses, and sends the addresses.
//
// It knows no runtime: what is particular to one comes as rows and ways.
//
// `layout.rs` mirrors the structures, and a test there holds the two together. After a change, run `./rebuild`.

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef int s32;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
// Keeps the compiler from dropping a bound that the verifier needs.
#define OPAQUE(value) asm volatile("" : "+r"(value))

char licence_text[] SECTION("license") = "Dual MIT/GPL";
char source_text[] SECTION("source") = "source " SOURCE_CRC;

// The kernel's helpers, by number.
static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const map_update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static long (*const map_delete)(void *map, const void *key) = (void *)3;
static u64 (*const ktime_get_ns)(void) = (void *)5;
static long (*const get_current_comm)(void *buffer, u32 size) = (void *)16;
static long (*const get_stack)(void *context, void *buffer, u32 size, u64 flags) = (void *)67;
static long (*const probe_read_user)(void *buffer, u32 size, u64 address) = (void *)112;
static long (*const probe_read_kernel)(void *buffer, u32 size, const void *address) = (void *)113;
static long (*const ringbuf_output)(void *ring, void *data, u64 size, u64 flags) = (void *)130;
static u64 (*const ringbuf_query)(void *ring, u64 flags) = (void *)134;
static struct task_struct *(*const get_current_task_btf)(void) = (void *)158;
static void *(*const task_pt_regs)(struct task_struct *task) = (void *)175;
static long (*const loop)(u32 times, void *body, void *context, u64 flags) = (void *)181;

// The loader finds these fields in the running kernel's BTF.
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct ns_common { u32 inum; };
struct pid_namespace { struct ns_common ns; };
struct upid { int nr; struct pid_namespace *ns; };
struct pid { u32 level; struct upid numbers[]; };
struct thread_struct { unsigned long fsbase; };
struct task_struct {
    struct thread_struct thread;
    u32 flags;
    u64 self_exec_id;
    struct pid *thread_pid;
    struct task_struct *group_leader, *real_parent;
};
#pragma clang attribute pop

struct cpu_registers {
    u64 r15, r14, r13, r12, rbp, rbx, r11, r10, r9, r8, rax, rcx, rdx, rsi, rdi, call, rip, cs, flags, rsp, ss;
};
struct event { struct cpu_registers registers; };
struct fork { struct task_struct *parent, *child; };

enum { RBX = 3, RBP = 6, RSP = 7, RIP = 16, REGISTERS = 17 };
enum { MAX_FRAMES = 1024, MAX_KERNEL_FRAMES = 127, MAX_MAPPINGS = 512, CHUNK = 512, CACHE = 2048, NAME = 64 };
enum { MAX_FRAME_SIZE = 1 << 20, RING_SIZE = 8 << 20 };

enum end { ROOT, NOT_LOADED, NO_MODULE, NO_CFI, BAD_CFI, UNKNOWN_REGISTER, UNREADABLE, NULL_RETURN, TOO_DEEP,
           NO_PARENT, TOO_COMPLEX, GO_ON };
enum kind { MISSING, CALL, MARKED, SIGRETURN, PLT, OUTERMOST, DAMAGED, COMPLEX, INTERRUPT };
enum role { UNKNOWN, BASE, INNER, HIDDEN, LANDMARK };
enum how { LOST, SAME, AT, IS };
enum { FROM_CFA = 17 };
#define AFTER_CALL (1ull << 63)
#define BOUNDARY (1ull << 62)
#define GUESSED (1ull << 61)

// The value is `base + offset`, or is stored there.
struct place { u8 how, base, padding[2]; s32 offset; };

struct row {
    u8 kind, role, base, loads;
    s32 offsets[4];
    // rip, rsp, rbx, rbp, and r12 to r15.
    struct place places[8];
    // The number of the way to run first, or zero.
    u32 way;
};

// A way, as in `cfi/way.rs`. A step's value is the variable `base` plus `constant`.
enum { VARIABLES = 128, MAX_WAY = 240, MAX_WAY_STEPS = 4096, RESULTS = 8 };
enum { VARIABLE_SP = 1, VARIABLE_CFA, VARIABLE_LANDMARK_SP, VARIABLE_THREAD_POINTER, VARIABLE_BIAS, VARIABLE_RESULTS };
enum operation { SET, LOAD, SUBTRACT, AND, XOR, ROTATE_RIGHT, REGISTER, FRAME_REGISTER, IF_EQUAL, UNLESS_EQUAL,
                 IF_BELOW, UNLESS_BELOW, FINISH };
enum outcome { WAY_FOLLOW_ROW, WAY_FOUND, WAY_NO_PARENT, WAY_GUESSED, WAY_OUTERMOST };
struct step { u8 operation, to, left, base, padding[4]; u64 constant; };
struct way { struct step steps[MAX_WAY]; };

// A table is a list of these, in chunks, by address. The last chunk is filled up with its last entry.
struct entry { u32 address, row; };
struct chunk { struct entry entries[CHUNK]; };

struct mapping {
    u64 start, end, origin, bias;
    // The module is still there as long as this word is.
    u64 mark_at, mark;
    u32 first_chunk, chunks;
};

// One process between two calls of `exec`.
struct space_key { u64 tgid, execs; };
struct space {
    u32 id, count;
    u64 initial_sp;
    // In the space that we attached to, one more than the count of `execs` that its first sample had.
    u64 first_execs;
    // The number of the way from a fiber's base to its name, or zero.
    u64 way_to_name;
    struct mapping mappings[MAX_MAPPINGS];
};

struct sample {
    struct space_key key;
    u64 time;
    u32 pid, tid, space, end, frames, kernel_frames, name_len, unchecked;
    char thread[16], name[NAME];
    u64 addresses[MAX_FRAMES + MAX_KERNEL_FRAMES];
};

struct cached { u64 address; u32 space, mapping; struct row row; };

struct walk {
    // A register's value or, if it is in `stored`, where that is. Few are ever needed.
    u64 values[32], next[8];
    u32 known, stored, next_known, next_stored;
    // The marks of the next frame's address, whether its row is found by that very address, and a count of walks.
    u64 flags, exact, serial;
    // For ways: the registers that the walk began with, and whether the next frame's rsp is to be `landmark_sp`.
    u64 top[32], landmark_sp, follows_landmark, variables[VARIABLES];
    u32 next_step, outcome;
    // For each mapping, the walk that last found it still there.
    u32 checked[MAX_MAPPINGS];
    struct sample sample;
};

#define MAP(name, kind, entries, flags, key_type, value_type) \
    struct { int (*type)[kind]; int (*max_entries)[entries]; int (*map_flags)[flags]; \
             key_type *key; value_type *value; } name SECTION(".maps")
enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, RINGBUF = 27, NO_PREALLOC = 1 };

// The processes to sample, by id. One that has yet to run its program is `BEFORE_EXEC`.
enum { FOLLOWED, BEFORE_EXEC };
MAP(followed, HASH, 65536, NO_PREALLOC, u32, u32);
MAP(spaces, HASH, 4096, NO_PREALLOC, struct space_key, struct space);
MAP(chunks, HASH, 65536, NO_PREALLOC, u32, struct chunk);
MAP(rows, HASH, 65536, NO_PREALLOC, u32, struct row);
MAP(ways, HASH, 8192, NO_PREALLOC, u32, struct way);
MAP(cache, PERCPU_ARRAY, CACHE, 0, u32, struct cached);
MAP(walks, PERCPU_ARRAY, 1, 0, u32, struct walk);
MAP(lost, ARRAY, 1, 0, u32, u64);
struct { int (*type)[RINGBUF]; int (*max_entries)[RING_SIZE]; } samples SECTION(".maps");

volatile const u32 pid_namespace = 0;

struct context { struct walk *walk; struct space *space; };

// Zero if it cannot be read.
INLINE u64 word(u64 address) {
    u64 value = 0;
    probe_read_user(&value, 8, address);
    return value;
}

INLINE enum end get(struct walk *walk, u32 number, u64 *value) {
    number &= 31;
    if (!(walk->known >> number & 1)) return UNKNOWN_REGISTER;
    *value = walk->values[number];
    return (walk->stored >> number & 1) && probe_read_user(value, 8, *value) ? UNREADABLE : GO_ON;
}

// The next frame waits for a call to return, and has no other register.
INLINE enum end return_to(struct walk *walk, u64 pc, u64 sp, u64 rbp, u64 flags) {
    walk->values[RIP] = pc, walk->values[RSP] = sp, walk->values[RBP] = rbp;
    walk->known = 1 << RIP | 1 << RSP | 1 << RBP, walk->stored = 0;
    walk->flags = AFTER_CALL | flags;
    return GO_ON;
}

struct search { struct space *space; struct chunk *chunk; u64 address; u32 low, high; };

// Each narrows `low..high` down to the last item that starts at or before the address.
#define HALVE(name, start_of_middle) \
    static long name(u32 round, struct search *search) { \
        u32 middle = (search->low + search->high) / 2; \
        OPAQUE(middle); \
        if (search->high - search->low <= 1) return 1; \
        if ((start_of_middle) <= search->address) search->low = middle; else search->high = middle; \
        return 0; \
    }

INLINE u64 start_of_chunk(u32 index) {
    struct chunk *chunk = map_lookup(&chunks, &index);
    return chunk ? chunk->entries[0].address : -1;
}

HALVE(halve_mappings, search->space->mappings[middle & (MAX_MAPPINGS - 1)].start)
HALVE(halve_chunks, start_of_chunk(middle))
HALVE(halve_entries, search->chunk->entries[middle & (CHUNK - 1)].address)

// What `bpf_loop` leaves in a structure on the stack, the verifier would follow value by value.
INLINE u32 unknown_to_verifier(u32 value) {
    probe_read_kernel(&value, 4, &value);
    return value;
}

INLINE struct cached *find_row(struct space *space, u64 address) {
    u32 slot = (address ^ address >> 11) & (CACHE - 1);
    struct cached *cached = map_lookup(&cache, &slot);
    if (!cached || (cached->address == address && cached->space == space->id)) return cached;

    struct search search = { .space = space, .address = address, .low = unknown_to_verifier(0), .high = space->count };
    loop(32, halve_mappings, &search, 0);
    u32 index = search.low;
    OPAQUE(index);
    struct mapping *mapping = &space->mappings[index & (MAX_MAPPINGS - 1)];
    if (address < mapping->start || address >= mapping->end) return 0;
    cached->address = address, cached->space = space->id, cached->mapping = index, cached->row.kind = MISSING;
    cached->row.role = UNKNOWN;
    if (!mapping->chunks) return cached;

    search.address = address - mapping->origin;
    search.low = mapping->first_chunk, search.high = mapping->first_chunk + mapping->chunks;
    loop(32, halve_chunks, &search, 0);
    search.chunk = map_lookup(&chunks, &search.low);
    if (!search.chunk) return cached;
    search.low = unknown_to_verifier(0), search.high = unknown_to_verifier(CHUNK);
    loop(32, halve_entries, &search, 0);
    index = search.low;
    OPAQUE(index);
    struct row *row = map_lookup(&rows, &search.chunk->entries[index & (CHUNK - 1)].row);
    if (row) probe_read_kernel(&cached->row, sizeof *row, row);
    return cached;
}

// Whether the module has been replaced. A page that is not in memory says nothing, so the reader must look.
INLINE int is_replaced(struct walk *walk, struct space *space, u32 index) {
    u64 mark;
    index &= MAX_MAPPINGS - 1;
    if (walk->checked[index] == (u32)walk->serial) return 0;
    walk->checked[index] = walk->serial;
    if (!probe_read_user(&mark, 8, space->mappings[index].mark_at)) return mark != space->mappings[index].mark;
    walk->sample.unchecked |= space->mappings[index].mark_at != 0;
    return 0;
}

struct running { struct walk *walk; struct way *way; };

// As `Way::run` in `cfi/way.rs`. Its state is in `walk`, of which the verifier keeps no track.
static long run_step(u32 round, struct running *running) {
    struct walk *walk = running->walk;
    u32 index = walk->next_step++;
    if (index >= MAX_WAY) return 1;
    struct step *step = &running->way->steps[index];
    u64 *to = &walk->variables[step->to & (VARIABLES - 1)], left = walk->variables[step->left & (VARIABLES - 1)];
    u64 value = walk->variables[step->base & (VARIABLES - 1)] + step->constant;
    int jumps = 0;
    switch (step->operation) {
    case SET: *to = value; break;
    case LOAD: *to = word(value); break;
    case SUBTRACT: *to = left - value; break;
    case AND: *to = left & value; break;
    case XOR: *to = left ^ value; break;
    case ROTATE_RIGHT: *to = left >> (value & 63) | left << (-value & 63); break;
    case REGISTER: *to = walk->top[value & 31]; break;
    case FRAME_REGISTER: if (get(walk, value, to) != GO_ON) *to = 0; break;
    case IF_EQUAL: jumps = left == value; break;
    case UNLESS_EQUAL: jumps = left != value; break;
    case IF_BELOW: jumps = left < value; break;
    case UNLESS_BELOW: jumps = left >= value; break;
    default: walk->outcome = step->to; return 1;
    }
    if (jumps) walk->next_step = step->to;
    return 0;
}

// The results are left in `walk->variables`.
INLINE enum outcome run_way(struct walk *walk, u32 number, u64 sp, u64 cfa) {
    struct running running = { walk, map_lookup(&ways, &number) };
    if (!running.way) return WAY_FOLLOW_ROW;
    u64 *variables = walk->variables, *results = &variables[VARIABLE_RESULTS];
    variables[VARIABLE_SP] = sp, variables[VARIABLE_CFA] = cfa, variables[VARIABLE_LANDMARK_SP] = walk->landmark_sp;
    __builtin_memset(results, 0, 8 * RESULTS);
    walk->next_step = 0, walk->outcome = WAY_FOLLOW_ROW;
    loop(MAX_WAY_STEPS, run_step, &running, 0);
    return walk->outcome;
}

INLINE void read_fiber_name(struct walk *walk, u32 way, u64 sp) {
    if (run_way(walk, way, sp, 0) != WAY_FOUND) return;
    u64 text = walk->variables[VARIABLE_RESULTS], len = walk->variables[VARIABLE_RESULTS + 1];
    len = len < NAME ? len : NAME;
    OPAQUE(len);
    if (len <= NAME && !probe_read_user(walk->sample.name, len, text)) walk->sample.name_len = len;
}

// Where `ucontext_t` has each register, in words from a signal trampoline's rsp.
static const u8 ucontext[REGISTERS] = { 18, 17, 19, 16, 14, 13, 15, 20, 5, 6, 7, 8, 9, 10, 11, 12, 21 };

INLINE enum end out_of_signal(struct walk *walk, u64 sp) {
#pragma unroll
    for (int number = 0; number < REGISTERS; number++) walk->values[number] = sp + 8 * ucontext[number];
    walk->values[RIP] = word(walk->values[RIP]), walk->values[RSP] = word(walk->values[RSP]);
    walk->known = (1 << REGISTERS) - 1, walk->stored = walk->known & ~(1 << RIP | 1 << RSP), walk->flags = 0;
    return walk->values[RSP] ? GO_ON : UNREADABLE;
}

struct placing { struct walk *walk; struct row *row; };

INLINE u32 register_at(u32 index) { return 0x0f0e0d0c06030710ull >> 8 * (index & 7) & 31; }

static long place(u32 index, struct placing *placing) {
    struct walk *walk = placing->walk;
    OPAQUE(index);
    struct place *place = &placing->row->places[index &= 7];
    u32 number = register_at(index), bit = 1 << number;
    u64 base;
    if (place->how == SAME) {
        walk->next[index] = walk->values[number];
        walk->next_known |= walk->known & bit, walk->next_stored |= walk->stored & bit;
    } else if (place->how != LOST && get(walk, place->base, &base) == GO_ON) {
        walk->next[index] = base + place->offset;
        walk->next_known |= bit, walk->next_stored |= place->how == AT ? bit : 0;
    }
    return 0;
}

INLINE enum end find_cfa(struct walk *walk, struct row *row, u64 *cfa) {
    enum end end = get(walk, row->base, cfa);
    if (end != GO_ON) return end;
    *cfa += row->offsets[0];
    if (row->kind == PLT && (walk->values[RIP] & 15) >= (u32)row->offsets[1]) *cfa += 8;
#pragma unroll
    for (int index = 1; index < 4; index++) {
        if (index > row->loads) break;
        if (probe_read_user(cfa, 8, *cfa)) return UNREADABLE;
        *cfa += row->offsets[index];
    }
    return GO_ON;
}

INLINE enum end by_row(struct walk *walk, struct row *row, u64 *frame) {
    u64 sp = walk->values[RSP], cfa = 0, *results = &walk->variables[VARIABLE_RESULTS];
    enum end end = find_cfa(walk, row, &cfa);
    enum outcome outcome = row->way ? run_way(walk, row->way, sp, end == GO_ON ? cfa : 0) : WAY_FOLLOW_ROW;
    if (outcome != WAY_FOLLOW_ROW) {
        *frame |= BOUNDARY;
        if (outcome == WAY_OUTERMOST) return ROOT;
        if (outcome == WAY_NO_PARENT || !results[0]) return NO_PARENT;
        return_to(walk, results[0], results[1], results[2], outcome == WAY_GUESSED ? GUESSED : 0);
        walk->values[RBX] = results[3];
        if (results[3]) walk->known |= 1 << RBX;
        // A way gives all of r12 to r15, or none.
        __builtin_memcpy(&walk->values[12], &results[4], 32);
        if (results[4] | results[5] | results[6] | results[7]) walk->known |= 15 << 12;
        return GO_ON;
    }
    if (row->kind == OUTERMOST) return ROOT;
    if (end != GO_ON) return end;

    walk->values[FROM_CFA] = cfa, walk->known |= 1 << FROM_CFA, walk->next_known = walk->next_stored = 0;
    struct placing placing = { walk, row };
    loop(8, place, &placing, 0);
#pragma unroll
    for (int index = 0; index < 8; index++) walk->values[register_at(index)] = walk->next[index];
    walk->known = walk->next_known, walk->stored = walk->next_stored, walk->flags = row->kind == INTERRUPT ? 0 : AFTER_CALL;
    if ((end = get(walk, RIP, &walk->values[RIP])) != GO_ON || (end = get(walk, RSP, &walk->values[RSP])) != GO_ON) return end;
    walk->stored &= ~(1 << RIP | 1 << RSP), walk->exact = row->kind == MARKED;
    if (!walk->values[RIP]) return NULL_RETURN;

    int is_far = walk->values[RSP] - sp > MAX_FRAME_SIZE;
    if (row->role == UNKNOWN ? row->kind == MARKED || row->loads > 1 || (row->loads && is_far) : row->role == BASE) *frame |= BOUNDARY;
    return GO_ON;
}

INLINE enum end by_frame_pointer(struct walk *walk, enum end otherwise) {
    u64 record;
    if (get(walk, RBP, &record) != GO_ON || record & 7 || record - walk->values[RSP] > MAX_FRAME_SIZE) return otherwise;
    u64 pc = word(record + 8);
    return pc ? return_to(walk, pc, record + 16, word(record), GUESSED) : otherwise;
}

static long walk_frame(u32 round, struct context *context) {
    struct walk *walk = context->walk;
    struct space *space = context->space;
    struct sample *sample = &walk->sample;
    u64 pc = walk->values[RIP], sp = walk->values[RSP], count = sample->frames;
    if (count >= MAX_FRAMES) return 1;
    u64 *frame = &sample->addresses[count];
    *frame = (pc & (GUESSED - 1)) | walk->flags;
    sample->frames = count + 1;

    struct cached *cached = find_row(space, pc - (walk->flags & AFTER_CALL && !walk->exact));
    if (!cached || is_replaced(walk, space, cached->mapping)) {
        sample->end = NOT_LOADED;
        return 1;
    }
    struct row *row = &cached->row;
    walk->variables[VARIABLE_BIAS] = space->mappings[cached->mapping & (MAX_MAPPINGS - 1)].bias;
    if (walk->follows_landmark) walk->landmark_sp = sp;
    walk->follows_landmark = row->role == LANDMARK || (row->role == HIDDEN && round == 0), walk->exact = 0;

    enum end end;
    switch (row->kind) {
    case COMPLEX: end = TOO_COMPLEX; break;
    case SIGRETURN: *frame &= ~AFTER_CALL, end = out_of_signal(walk, sp); break;
    case DAMAGED: end = by_frame_pointer(walk, BAD_CFI); break;
    case MISSING: end = sp == space->initial_sp ? ROOT : by_frame_pointer(walk, NO_CFI); break;
    default: end = by_row(walk, row, frame);
    }
    if (*frame & BOUNDARY) {
        walk->follows_landmark = 1;
        if (space->way_to_name && !sample->name_len) read_fiber_name(walk, space->way_to_name, sp);
    }
    if (end != GO_ON) {
        sample->end = end;
        return 1;
    }
    if (row->role == HIDDEN && round == 0) sample->frames = 0;
    return 0;
}

// The id as the recording process sees it.
INLINE u32 our_id(struct pid *pid) {
    u32 levels = 0;
    probe_read_kernel(&levels, 4, &pid->level);
    for (u32 level = 0; level <= levels && level < 32; level++) {
        struct upid *upid = (void *)pid + __builtin_preserve_field_info(pid->numbers, 0) + 16ull * level;
        struct pid_namespace *namespace = 0;
        u32 number = 0, inode = 0;
        probe_read_kernel(&namespace, 8, &upid->ns);
        probe_read_kernel(&inode, 4, &namespace->ns.inum);
        probe_read_kernel(&number, 4, &upid->nr);
        if (inode == pid_namespace) return number;
    }
    return 0;
}

INLINE u32 process_id(struct task_struct *task) {
    struct task_struct *leader = 0;
    struct pid *pid = 0;
    probe_read_kernel(&leader, 8, &task->group_leader);
    probe_read_kernel(&pid, 8, &leader->thread_pid);
    return our_id(pid);
}

SECTION("raw_tracepoint/sched_process_fork")
int on_fork(struct fork *fork) {
    u32 parent = process_id(fork->parent), child = process_id(fork->child), value = FOLLOWED;
    if (child == parent) return 0;
    // The id may have been that of a process that we followed.
    if (map_lookup(&followed, &parent)) map_update(&followed, &child, &value, 0); else map_delete(&followed, &child);
    return 0;
}

// A timer on each processor calls this, whatever runs there.
SECTION("perf_event")
int on_sample(struct event *event) {
    enum { NO_WAKEUP = 1, FORCE_WAKEUP = 2, USER_MODE = 3, CODE_SEGMENT_64 = 0x33, PF_EXITING = 4 };
    struct task_struct *task = get_current_task_btf();
    u32 zero = 0, pid = process_id(task), *state = map_lookup(&followed, &pid);
    if (!state || (*state == BEFORE_EXEC && task->self_exec_id == task->real_parent->self_exec_id)) return 0;
    *state = FOLLOWED;
    struct walk *walk = map_lookup(&walks, &zero);
    if (!walk) return 0;
    struct sample *sample = &walk->sample;
    sample->pid = pid, sample->tid = our_id(task->thread_pid);
    sample->key.tgid = sample->pid, sample->key.execs = task->self_exec_id;
    sample->time = ktime_get_ns();
    sample->space = sample->frames = sample->kernel_frames = sample->name_len = sample->unchecked = 0;
    get_current_comm(sample->thread, sizeof sample->thread);

    struct space *space = map_lookup(&spaces, &sample->key);
    int is_new = !space;
    if (is_new) {
        struct space_key first = { sample->pid, -1 };
        space = map_lookup(&spaces, &first);
        if (space && !space->first_execs) space->first_execs = sample->key.execs + 1;
        if (space && space->first_execs != sample->key.execs + 1) space = 0;
    }
    if (!space) {
        // Up to its first `exec`, a child has what its parent has.
        struct space_key parent = { process_id(task->real_parent), sample->key.execs };
        space = map_lookup(&spaces, &parent);
    }

    // The kernel saves the user's registers here on any entry, the timer's interrupt included.
    struct cpu_registers user = {};
    probe_read_kernel(&user, sizeof user, task_pt_regs(task));
    u64 *values = walk->values;
    values[0] = user.rax, values[1] = user.rdx, values[2] = user.rcx, values[3] = user.rbx, values[4] = user.rsi;
    values[5] = user.rdi, values[6] = user.rbp, values[7] = user.rsp, values[8] = user.r8, values[9] = user.r9;
    values[10] = user.r10, values[11] = user.r11, values[12] = user.r12, values[13] = user.r13;
    values[14] = user.r14, values[15] = user.r15, values[16] = user.rip;
    walk->known = (1 << REGISTERS) - 1, walk->stored = 0, walk->flags = walk->exact = 0;
    __builtin_memcpy(walk->top, values, 8 * REGISTERS);
    walk->variables[VARIABLE_THREAD_POINTER] = task->thread.fsbase, walk->follows_landmark = 1, walk->serial++;

    sample->end = (user.cs & 0xffff) == CODE_SEGMENT_64 ? NOT_LOADED : NO_MODULE;
    // A worker of the kernel's has no user stack, and a thread that is exiting has left its own for good.
    if (!(user.rip | user.rsp) || task->flags & PF_EXITING) sample->end = ROOT;
    if (space && sample->end == NOT_LOADED) {
        struct context context = { walk, space };
        sample->space = space->id, sample->end = TOO_DEEP;
        loop(MAX_FRAMES + 1, walk_frame, &context, 0);
    }

    u64 frames = sample->frames;
    if (frames > MAX_FRAMES) return 0;
    long size = 0;
    if ((event->registers.cs & USER_MODE) != USER_MODE) size = get_stack(event, &sample->addresses[frames], 8 * MAX_KERNEL_FRAMES, 0);
    OPAQUE(size);
    if (size < 0 || size > 8 * MAX_KERNEL_FRAMES) size = 0;
    sample->kernel_frames = (u64)size / 8;

    // Waking the reader costs the target more than the walk does.
    int is_urgent = is_new || sample->unchecked || sample->end == NOT_LOADED || ringbuf_query(&samples, 0) > RING_SIZE / 4;
    size += __builtin_offsetof(struct sample, addresses) + 8 * frames;
    u64 *count = ringbuf_output(&samples, sample, size, is_urgent ? FORCE_WAKEUP : NO_WAKEUP) ? map_lookup(&lost, &zero) : 0;
    if (count) __sync_fetch_and_add(count, 1);
    return 0;
}
