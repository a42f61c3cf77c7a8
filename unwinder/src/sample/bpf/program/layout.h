// The structures and the maps. `layout.rs` mirrors them, and a test there checks that the two agree.

enum { RBX = 3, RBP = 6, RSP = 7, RIP = 16, REGISTERS = 17 };
enum { MAX_FRAMES = 1024, MAX_KERNEL_FRAMES = 127, BLOCK = 16, CHECKED = 512, CHUNK = 512, CACHE = 2048 };
enum { MAX_FRAME_SIZE = 1 << 20, RING_SIZE = 8 << 20, PAGE = 4096 };

enum end { ROOT, NOT_LOADED, NO_MODULE, NO_CFI, BAD_CFI, UNKNOWN_REGISTER, UNREADABLE, NULL_RETURN, TOO_DEEP,
           NO_PARENT, TOO_COMPLEX, GO_ON };
enum kind { MISSING, CALL, MARKED, SIGRETURN, PLT, OUTERMOST, DAMAGED, COMPLEX, INTERRUPT };
enum role { UNKNOWN, BASE, INNER, HIDDEN, LANDMARK };
enum how { LOST, SAME, AT, IS };
// `AS_INTERRUPTED` is a flag on a CFA's base register: take its value from the nearest frame that was interrupted.
enum { FROM_CFA = 17, AS_INTERRUPTED = 32 };
#define AFTER_CALL (1ull << 63)
#define BOUNDARY (1ull << 62)
#define GUESSED (1ull << 61)

// How to recover a register: its value is `base + offset` (`IS`), or is stored at that address (`AT`).
struct place { u8 how, base, padding[2]; s32 offset; };

struct row {
    u8 kind, role, base, loads;
    s32 offsets[4];
    // How to recover the caller's rip, rsp, rbx, rbp, and r12 to r15.
    struct place places[8];
    // The number of the unwind program to run before following the row, or zero.
    u32 program;
};

// An unwind program, as in `cfi/program.rs`. A step's value is the variable `base` plus `constant`.
enum { VARIABLES = 128, MAX_PROGRAM_LEN = 240, MAX_PROGRAM_STEPS = 4096, RESULTS = 8 };
enum { VARIABLE_SP = 1, VARIABLE_CFA, VARIABLE_LANDMARK_SP, VARIABLE_THREAD_POINTER, VARIABLE_BIAS, VARIABLE_RESULTS };
enum operation { SET, LOAD, SUBTRACT, AND, XOR, ROTATE_RIGHT, REGISTER, FRAME_REGISTER, IF_EQUAL, UNLESS_EQUAL,
                 IF_BELOW, UNLESS_BELOW, NOTE_WORD, NOTE_TEXT, FINISH };
enum outcome { OUTCOME_FOLLOW_ROW, OUTCOME_FOUND, OUTCOME_NO_PARENT, OUTCOME_GUESSED, OUTCOME_OUTERMOST };
struct step { u8 operation, to, left, base, padding[4]; u64 constant; };
struct program { struct step steps[MAX_PROGRAM_LEN]; };

// A table is a list of entries sorted by address, split into chunks. The last chunk is padded with its last entry.
struct entry { u32 address, row; };
struct chunk { struct entry entries[CHUNK]; };

struct mapping {
    u64 start, end, origin, bias;
    // The module is still mapped as long as the word at `mark_at` equals `mark`.
    u64 mark_at, mark;
    u32 first_chunk, chunks;
};
// The `chunks` of a mapping whose table we do not have.
#define NO_TABLE_YET 0xffffffff

// A space's mappings are sorted by address and split into blocks. A block's key is `space id << 32 | block index`.
struct block { struct mapping mappings[BLOCK]; };

// One process between two calls of `exec`.
struct space_key { u64 tgid, execs; };
struct space {
    u32 id, count;
    u64 initial_sp;
    // Only in a space made on attaching, whose key lacks `execs`: one more than the `execs` of its first sample.
    u64 first_execs;
    // The numbers of the probes' programs, or zero, and the bias for the thread's probe.
    u32 thread_probe, base_probe;
    u64 probe_bias, notes_bases;
};

// The start of each record. A sample's stack pages and notes come before the sample, with the same processor and time.
enum record { SAMPLE, STACK_PAGE, NOTES, RESUMED, WENT_IDLE };
struct head { u32 record, processor; u64 time; };
struct stack_page { struct head head; u64 address; u8 bytes[PAGE]; };

// As in `fibers/notes.rs`. Only the bytes in use are sent. A note can start anywhere below `MAX_NOTES`.
enum { MAX_NOTES = 4096, MAX_NOTE = 128, BASE_NOTE = 255 };
struct notes { struct head head; u32 len, is_cut; u8 bytes[MAX_NOTES + MAX_NOTE + 8]; };

// What a thread has done since it was last sampled, woken, or seen to be idle: `since` is that time, and `delay` is how long it
// has waited for a processor since.
struct gap { u64 since, delay; };
// A `RESUMED` or `WENT_IDLE` record. `woken` is when the thread became ready, or zero.
struct passage { struct head head; struct gap gap; u64 woken, tid; };

// Why a sample was taken.
enum cause { EVENT, BLOCKS, IS_PREEMPTED };
// Why a thread is off the processor. `UNSEEN` is before its first switch, and after a switch that needs no more records.
enum absence { UNSEEN, SAMPLED, BRIEFLY, IDLE, NOT_ABSENT };
struct thread {
    struct gap gap;
    u64 left, woken;
    // `is_open`: the last record about the thread may be of a task. `is_due`: sample the next preemption, however soon.
    u32 tid, absence, is_open, is_due;
};

struct sample {
    struct head head;
    struct space_key key;
    u64 cgroup, initial_sp, thread_pointer, registers[REGISTERS];
    // `period` is how many events the sample stands for. `place` is a key of `idle_places`.
    u64 period, place;
    struct gap gap;
    u32 pid, tid, space, end, frames, kernel_frames, cause, unchecked;
    char thread[16];
    u64 addresses[MAX_FRAMES + MAX_KERNEL_FRAMES];
};

struct cached { u64 address, bias, mark_at, mark; u32 space, mapping; struct row row; };

struct walk {
    // Each register's value or, if its bit is set in `stored`, the value's address. Few values ever need loading.
    u64 values[32], next[8];
    u32 known, stored, next_known, next_stored;
    // The flag bits for the next frame's address; whether to find its row at pc even after a call; a count of walks.
    u64 flags, exact, serial;
    // For unwind programs. `top`: the walk's first registers. `follows_landmark`: the next rsp becomes `landmark_sp`.
    u64 top[32], landmark_sp, follows_landmark, variables[VARIABLES];
    u32 next_step, outcome;
    // The rsp of the last signal trampoline that the walk has passed, or zero.
    u64 signal_sp;
    // The mappings that `is_replaced` has checked, each as `serial << 32 | mapping index`.
    u64 checked[CHECKED];
    struct notes notes;
    struct sample sample;
};

#define MAP(name, kind, entries, flags, key_type, value_type) \
    struct { int (*type)[kind]; int (*max_entries)[entries]; int (*map_flags)[flags]; \
             key_type *key; value_type *value; } name SECTION(".maps")
enum { HASH = 1, ARRAY = 2, PERCPU_ARRAY = 6, LRU_HASH = 9, RINGBUF = 27, NO_PREALLOC = 1 };

// The processes to sample, by id. A launched command that has not called `exec` yet is `BEFORE_EXEC`.
enum { FOLLOWED, BEFORE_EXEC };
MAP(followed, HASH, 65536, NO_PREALLOC, u32, u32);
MAP(spaces, HASH, 16384, NO_PREALLOC, struct space_key, struct space);
MAP(blocks, HASH, 65536, NO_PREALLOC, u64, struct block);
MAP(chunks, HASH, 65536, NO_PREALLOC, u32, struct chunk);
MAP(rows, HASH, 262144, NO_PREALLOC, u32, struct row);
MAP(programs, HASH, 8192, NO_PREALLOC, u32, struct program);
MAP(cache, PERCPU_ARRAY, CACHE, 0, u32, struct cached);
MAP(walks, PERCPU_ARRAY, 1, 0, u32, struct walk);
// By the kernel's own id. The loader sizes these two, which only serve context switches.
MAP(threads, HASH, 1, 0, u32, struct thread);
// The places at which a thread has been seen to block outside any task.
MAP(idle_places, LRU_HASH, 1, 0, u64, u32);
MAP(lost, ARRAY, 1, 0, u32, u64);
struct { int (*type)[RINGBUF]; int (*max_entries)[RING_SIZE]; } samples SECTION(".maps");

volatile const u32 pid_namespace = 0, follows_all = 0, finds_stalls = 0;
// For stalls: a preemption is sampled only if the thread has run for this many nanoseconds since its last sample.
volatile const u64 least_run = 0;
