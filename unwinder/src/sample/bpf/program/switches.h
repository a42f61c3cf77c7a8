// Follows threads off the processor and back, for `--off-cpu` and `--stalls`.

// The state of a task that is followed. `current` is null if the task is not the current one, and so cannot be read directly.
INLINE struct thread *thread_of(struct task_struct *task, struct task_struct *current) {
    u32 key = 0;
    probe_read_kernel(&key, 4, &task->pid);
    struct thread *thread = map_lookup(&threads, &key);
    if (thread || !key) return thread;
    u32 pid = process_id(task), *state = map_lookup(&followed, &pid);
    if (!state || (current ? current->flags & PF_EXITING || !is_followed(current, pid) : *state != FOLLOWED)) return 0;
    struct pid *id = 0;
    probe_read_kernel(&id, 8, &task->thread_pid);
    struct thread new = { .tid = our_id(id) };
    if (map_update(&threads, &key, &new, 0)) count_as_lost();
    return map_lookup(&threads, &key);
}

INLINE void send_passage(struct thread *thread, enum record record, u64 now) {
    struct passage passage = { { record, 0, now }, thread->gap, thread->woken, thread->tid };
    if (ringbuf_output(&samples, &passage, sizeof passage, NO_WAKEUP)) count_as_lost();
}

// Gives the thread's gap to a sample, and starts the next gap.
INLINE void end_gap(struct thread *thread, struct sample *sample) {
    sample->gap = thread->gap;
    thread->gap = (struct gap){ sample->head.time, 0 }, thread->is_open = 1, thread->is_due = 0;
}

// A hash of where a thread blocks: the thread, its call's first argument, and the registers that its callers keep.
INLINE u64 place_of(struct walk *walk, u64 tid) {
    enum { RDI = 5 };
    const u8 numbers[] = { RIP, RSP, RDI, RBX, RBP, 12, 13, 14, 15 };
    u64 hash = tid;
#pragma unroll
    for (int index = 0; index < sizeof numbers; index++) hash = (hash ^ hash >> 29 ^ walk->values[numbers[index]]) * 0x9e3779b97f4a7c15;
    return hash;
}

INLINE void go_idle(struct thread *thread, u64 now) {
    if (thread->is_open) send_passage(thread, WENT_IDLE, now);
    thread->is_open = 0, thread->absence = IDLE;
}

INLINE void leave(struct context_switch *event, struct task_struct *task, struct thread *thread) {
    u64 now = ktime_get_ns();
    int blocks = !(u8)event->is_preemption && (u32)event->state;
    thread->left = now, thread->woken = 0, thread->absence = finds_stalls ? BRIEFLY : NOT_ABSENT;
    if (task->flags & PF_EXITING) {
        u32 key = task->pid;
        go_idle(thread, now);
        map_delete(&threads, &key);
        return;
    }
    if (!blocks && (!finds_stalls || (!thread->is_due && now - thread->gap.since - thread->gap.delay < least_run))) return;
    struct walk *walk = read_registers(task);
    if (!walk) return;
    struct sample *sample = &walk->sample;
    sample->place = finds_stalls && blocks ? place_of(walk, thread->tid) : 0;
    if (sample->place && map_lookup(&idle_places, &sample->place)) return go_idle(thread, now);
    sample->head.time = now, sample->period = 0, sample->cause = blocks ? BLOCKS : IS_PREEMPTED;
    end_gap(thread, sample);
    send_sample(event, walk, task, process_id(task), blocks);
    // A thread that calls `exec` takes its process's id.
    thread->tid = sample->tid, thread->absence = SAMPLED;
}

INLINE void arrive(struct thread *thread) {
    if (thread->absence == NOT_ABSENT) return;
    u64 now = ktime_get_ns();
    if (thread->absence == BRIEFLY) {
        thread->gap.delay += now - thread->left;
        return;
    }
    if (thread->absence != IDLE) send_passage(thread, RESUMED, now);
    // A turn often ends just after a long sleep, by waking whoever then takes the processor.
    thread->is_due = thread->absence == SAMPLED && thread->woken && now - thread->left > 4 * least_run;
    thread->gap = (struct gap){ now, 0 };
}
