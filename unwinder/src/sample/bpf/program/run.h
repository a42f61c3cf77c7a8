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

// Where the next note goes, or null if there is no more room.
INLINE u8 *next_note(struct notes *notes) {
    u64 len = notes->len;
    OPAQUE(len);
    if (len < MAX_NOTES) return &notes->bytes[len];
    notes->is_cut = 1;
    return 0;
}

INLINE void note_word(struct notes *notes, u8 first_byte, u64 value) {
    u8 *note = next_note(notes);
    if (note) note[0] = first_byte, __builtin_memcpy(note + 1, &value, 8), notes->len += 9;
}

INLINE void note_text(struct notes *notes, u64 address, u64 len) {
    u8 *note = next_note(notes);
    len = len < MAX_NOTE ? len : MAX_NOTE;
    OPAQUE(len);
    if (!note || len > MAX_NOTE) return;
    note[0] = probe_read_user(note + 1, len, address) ? 0 : len;
    notes->len += 1 + note[0];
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
    case NOTE_WORD: note_word(&walk->notes, 8, value); break;
    case NOTE_TEXT: note_text(&walk->notes, value, left); break;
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
