// Takes one sample of the current thread.

// A process's or thread's id in the recorder's PID namespace, or zero if it has none there.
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

enum { NO_WAKEUP = 1, FORCE_WAKEUP = 2 };
enum { MAX_COPY = 2 << 20, MAX_DEEP_COPY = 1 << 20, BLIND_COPY = 64 << 10, RED_ZONE = 128 };

struct copying { struct sample *sample; u64 start, end_is_known; };

// Pages of zeroes are not sent: one frame of rustc's has half a megabyte, most of it never used.
INLINE int is_all_zeroes(struct stack_page *page) {
    u64 any = 0, *words = (u64 *)page->bytes;
    for (int index = 0; index < PAGE / 8; index++) any |= words[index];
    return !any;
}

static long copy_page(u32 index, struct copying *copying) {
    // Half of the buffer is kept for the samples themselves.
    if (ringbuf_query(&samples, 0) > RING_SIZE / 2) return 1;
    struct stack_page *page = ringbuf_reserve(&samples, sizeof *page, 0);
    if (!page) return 1;
    page->head = copying->sample->head, page->head.record = STACK_PAGE, page->address = copying->start + (u64)index * PAGE;
    long failed = probe_read_user(page->bytes, PAGE, page->address);
    if (failed || is_all_zeroes(page)) ringbuf_discard(page, NO_WAKEUP); else ringbuf_submit(page, NO_WAKEUP);
    // A large frame can have pages that were never touched.
    return failed && !copying->end_is_known;
}

// Sends the stack, so that user space can finish the walk. A non-main thread's stack ends below its thread pointer.
INLINE void copy_stack(struct sample *sample) {
    u64 sp = sample->registers[RSP], end = sample->initial_sp - sp < MAX_COPY ? sample->initial_sp : sample->thread_pointer;
    struct copying copying = { sample, (sp - RED_ZONE) & -(u64)PAGE, end - sp < MAX_COPY };
    // Every sample of a process may be too deep, so copy such a stack only if its end is known and near.
    if (sample->end == TOO_DEEP && end - sp > MAX_DEEP_COPY) return;
    loop(((copying.end_is_known ? end : sp + BLIND_COPY) - copying.start) / PAGE + 1, copy_page, &copying, 0);
}

INLINE int is_followed(struct task_struct *task, u32 pid) {
    if (follows_all) return pid != 0;
    u32 *state = map_lookup(&followed, &pid);
    if (!state || (*state == BEFORE_EXEC && task->self_exec_id == task->real_parent->self_exec_id)) return 0;
    *state = FOLLOWED;
    return 1;
}

INLINE void count_as_lost(void) {
    u32 zero = 0;
    u64 *count = map_lookup(&lost, &zero);
    if (count) __sync_fetch_and_add(count, 1);
}

// Starts a sample, with the current thread's registers. The kernel saves those on any entry, the timer's interrupt included.
INLINE struct walk *read_registers(struct task_struct *task) {
    enum { CODE_SEGMENT_64 = 0x33 };
    u32 zero = 0;
    struct walk *walk = map_lookup(&walks, &zero);
    if (!walk) return 0;
    struct cpu_registers user = {};
    probe_read_kernel(&user, sizeof user, task_pt_regs(task));
    u64 *values = walk->values;
    values[0] = user.rax, values[1] = user.rdx, values[2] = user.rcx, values[3] = user.rbx, values[4] = user.rsi;
    values[5] = user.rdi, values[6] = user.rbp, values[7] = user.rsp, values[8] = user.r8, values[9] = user.r9;
    values[10] = user.r10, values[11] = user.r11, values[12] = user.r12, values[13] = user.r13;
    values[14] = user.r14, values[15] = user.r15, values[16] = user.rip;
    walk->sample.end = (user.cs & 0xffff) == CODE_SEGMENT_64 ? NOT_LOADED : NO_MODULE;
    return walk;
}

// Walks and sends the sample that `read_registers` has started. The caller has set its time, period, place, gap and cause.
INLINE void send_sample(void *event, struct walk *walk, struct task_struct *task, u32 pid, int has_kernel_frames) {
    struct sample *sample = &walk->sample;
    sample->pid = pid, sample->tid = our_id(task->thread_pid);
    sample->key.tgid = sample->pid, sample->key.execs = task->self_exec_id;
    sample->head.processor = get_smp_processor_id();
    sample->cgroup = get_current_cgroup_id(), sample->initial_sp = task->mm->start_stack;
    sample->space = sample->frames = sample->kernel_frames = sample->unchecked = walk->notes.len = walk->notes.is_cut = 0;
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
        // Up to its first `exec`, a child has its parent's mappings.
        struct space_key parent = { process_id(task->real_parent), sample->key.execs };
        space = map_lookup(&spaces, &parent);
    }

    u64 *values = walk->values;
    walk->known = (1 << REGISTERS) - 1, walk->stored = 0, walk->flags = walk->exact = walk->signal_sp = 0;
    __builtin_memcpy(walk->top, values, 8 * REGISTERS);
    __builtin_memcpy(sample->registers, values, 8 * REGISTERS);
    walk->variables[VARIABLE_THREAD_POINTER] = sample->thread_pointer = task->thread.fsbase;
    walk->follows_landmark = 1, walk->serial++;

    // A kernel worker has no user stack. An exiting thread has left its user stack for good, and so has a thread
    // that is in `exec` and has no code yet.
    int has_no_stack = !(values[RIP] | values[RSP]) || task->flags & (PF_EXITING | PF_KTHREAD) || !task->mm->start_code;
    if (has_no_stack) sample->end = ROOT;
    if (space && sample->end == NOT_LOADED) {
        struct context context = { walk, space };
        sample->space = space->id, sample->end = TOO_DEEP;
        walk->variables[VARIABLE_BIAS] = space->probe_bias;
        if (space->thread_probe) run_program(walk, space->thread_probe, 0, 0);
        loop(MAX_FRAMES + 1, walk_frame, &context, 0);
    }

    if (sample->end == NOT_LOADED || sample->end == TOO_DEEP) copy_stack(sample);

    u64 noted = walk->notes.len;
    OPAQUE(noted);
    if (noted && noted <= sizeof walk->notes.bytes) {
        walk->notes.head = sample->head, walk->notes.head.record = NOTES;
        if (ringbuf_output(&samples, &walk->notes, __builtin_offsetof(struct notes, bytes) + noted, NO_WAKEUP)) return count_as_lost();
    }

    u64 frames = sample->frames;
    if (frames > MAX_FRAMES) return;
    long size = 0;
    if (has_kernel_frames) size = get_stack(event, &sample->addresses[frames], 8 * MAX_KERNEL_FRAMES, 0);
    OPAQUE(size);
    if (size < 0 || size > 8 * MAX_KERNEL_FRAMES) size = 0;
    sample->kernel_frames = (u64)size / 8;

    // Waking the recorder costs the target more than the walk does.
    int is_urgent = (is_new && !has_no_stack) || sample->unchecked || sample->end == NOT_LOADED || ringbuf_query(&samples, 0) > RING_SIZE / 4;
    size += __builtin_offsetof(struct sample, addresses) + 8 * frames;
    if (ringbuf_output(&samples, sample, size, is_urgent ? FORCE_WAKEUP : NO_WAKEUP)) count_as_lost();
}
