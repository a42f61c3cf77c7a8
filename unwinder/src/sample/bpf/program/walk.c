// Walks a sampled thread's stacks in the kernel, by the same rows as the Rust walker, and sends the addresses.
//
// This code knows no runtime: their details come as rows and unwind programs. After a change, run `./rebuild`.

#include "kernel.h"
#include "layout.h"
#include "find.h"
#include "run.h"
#include "step.h"
#include "sample.h"
#include "switches.h"

char licence_text[] SECTION("license") = "Dual MIT/GPL";
char source_text[] SECTION("source") = "source " SOURCE_CRC;

SECTION("raw_tracepoint/sched_process_fork")
int on_fork(struct fork *fork) {
    u32 parent = process_id(fork->parent), child = process_id(fork->child), value = FOLLOWED;
    if (child == parent) return 0;
    // A child of an unfollowed parent may have reused the id of a process that we followed.
    if (map_lookup(&followed, &parent)) map_update(&followed, &child, &value, 0); else map_delete(&followed, &child);
    return 0;
}

// An event on each processor calls this, whatever runs there. By default the event is a timer.
SECTION("perf_event")
int on_sample(struct event *event) {
    enum { USER_MODE = 3 };
    struct task_struct *task = get_current_task_btf();
    u32 pid = process_id(task);
    struct walk *walk = is_followed(task, pid) ? read_registers(task) : 0;
    if (!walk) return 0;
    struct sample *sample = &walk->sample;
    sample->head.time = ktime_get_ns(), sample->period = event->period, sample->cause = EVENT, sample->place = 0;
    if (finds_stalls) {
        struct thread *thread = thread_of(task, task);
        if (!thread) return 0;
        end_gap(thread, sample);
    }
    send_sample(event, walk, task, pid, (event->registers.cs & USER_MODE) != USER_MODE);
    return 0;
}

// The thread that leaves is still the current one, with its memory.
SECTION("raw_tracepoint/sched_switch")
int on_switch(struct context_switch *event) {
    struct task_struct *task = get_current_task_btf();
    struct thread *thread = thread_of(task, task);
    if (thread) leave(event, task, thread);
    if ((thread = thread_of(event->to, 0))) arrive(thread);
    return 0;
}

SECTION("raw_tracepoint/sched_wakeup")
int on_wakeup(struct wakeup *event) {
    u32 key = 0;
    probe_read_kernel(&key, 4, &event->task->pid);
    struct thread *thread = map_lookup(&threads, &key);
    if (thread && thread->absence == SAMPLED) thread->woken = ktime_get_ns();
    return 0;
}
