// Steps from a frame to its caller.

struct context { struct walk *walk; struct space *space; };

// Makes the next frame one that waits for a call to return to `pc`, with only rip, rsp and rbp known.
INLINE enum end return_to(struct walk *walk, u64 pc, u64 sp, u64 rbp, u64 flags) {
    walk->values[RIP] = pc, walk->values[RSP] = sp, walk->values[RBP] = rbp;
    walk->known = 1 << RIP | 1 << RSP | 1 << RBP, walk->stored = 0;
    walk->flags = AFTER_CALL | flags;
    return GO_ON;
}

// Where `ucontext_t` has each register, in words from a signal trampoline's rsp.
static const u8 ucontext[REGISTERS] = { 18, 17, 19, 16, 14, 13, 15, 20, 5, 6, 7, 8, 9, 10, 11, 12, 21 };

INLINE enum end get_as_interrupted(struct walk *walk, u64 number, u64 *value) {
    OPAQUE(number);
    number &= 15;
    *value = walk->signal_sp ? word(walk->signal_sp + 8 * ucontext[number]) : walk->top[number];
    return GO_ON;
}

INLINE enum end out_of_signal(struct walk *walk, u64 sp) {
    walk->signal_sp = sp;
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
    enum end end = row->base & AS_INTERRUPTED ? get_as_interrupted(walk, row->base, cfa) : get(walk, row->base, cfa);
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
    enum outcome outcome = row->program ? run_program(walk, row->program, sp, end == GO_ON ? cfa : 0) : OUTCOME_FOLLOW_ROW;
    if (outcome != OUTCOME_FOLLOW_ROW) {
        *frame |= BOUNDARY;
        if (outcome == OUTCOME_OUTERMOST) return ROOT;
        if (outcome == OUTCOME_NO_PARENT || !results[0]) return NO_PARENT;
        return_to(walk, results[0], results[1], results[2], outcome == OUTCOME_GUESSED ? GUESSED : 0);
        walk->values[RBX] = results[3];
        if (results[3]) walk->known |= 1 << RBX;
        // An unwind program gives all of r12 to r15, or none.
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
    if (!cached || is_replaced(walk, cached)) {
        sample->end = NOT_LOADED;
        return 1;
    }
    struct row *row = &cached->row;
    walk->variables[VARIABLE_BIAS] = cached->bias;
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
        if (space->notes_bases) note_word(&walk->notes, BASE_NOTE, sp);
        if (space->base_probe && !walk->notes.is_cut) run_program(walk, space->base_probe, sp, 0);
    }
    if (end != GO_ON) {
        sample->end = end;
        return 1;
    }
    if (row->role == HIDDEN && round == 0) sample->frames = 0;
    return 0;
}
