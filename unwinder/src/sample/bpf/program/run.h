// Reads a frame's registers, and runs unwind programs.

// The word at a user address, or zero if it cannot be read.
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

struct running { struct walk *walk; struct program *program; };

// One step of `UnwindProgram::run` in `cfi/program.rs`. The state is in `walk`, which the verifier does not track.
static long run_step(u32 round, struct running *running) {
    struct walk *walk = running->walk;
    u32 index = walk->next_step++;
    if (index >= MAX_PROGRAM_LEN) return 1;
    struct step *step = &running->program->steps[index];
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

// Runs the unwind program `number`. The results are left in `walk->variables`.
INLINE enum outcome run_program(struct walk *walk, u32 number, u64 sp, u64 cfa) {
    struct running running = { walk, map_lookup(&programs, &number) };
    if (!running.program) return OUTCOME_FOLLOW_ROW;
    u64 *variables = walk->variables, *results = &variables[VARIABLE_RESULTS];
    variables[VARIABLE_SP] = sp, variables[VARIABLE_CFA] = cfa, variables[VARIABLE_LANDMARK_SP] = walk->landmark_sp;
    __builtin_memset(results, 0, 8 * RESULTS);
    walk->next_step = 0, walk->outcome = OUTCOME_FOLLOW_ROW;
    loop(MAX_PROGRAM_STEPS, run_step, &running, 0);
    return walk->outcome;
}

INLINE void read_fiber_name(struct walk *walk, u32 program, u64 sp) {
    if (run_program(walk, program, sp, 0) != OUTCOME_FOUND) return;
    u64 text = walk->variables[VARIABLE_RESULTS], len = walk->variables[VARIABLE_RESULTS + 1];
    len = len < NAME ? len : NAME;
    OPAQUE(len);
    if (len <= NAME && !probe_read_user(walk->sample.name, len, text)) walk->sample.name_len = len;
}
