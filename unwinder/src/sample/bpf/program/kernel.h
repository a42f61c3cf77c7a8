// The kernel's helpers and types that the BPF programs use.

typedef unsigned char u8;
typedef unsigned int u32;
typedef unsigned long long u64;
typedef int s32;

#define SECTION(name) __attribute__((section(name), used))
#define INLINE static inline __attribute__((always_inline))
// Keeps the compiler from dropping a bound that the verifier needs.
#define OPAQUE(value) asm volatile("" : "+r"(value))

// The kernel's helpers, by number.
static void *(*const map_lookup)(void *map, const void *key) = (void *)1;
static long (*const map_update)(void *map, const void *key, const void *value, u64 flags) = (void *)2;
static long (*const map_delete)(void *map, const void *key) = (void *)3;
static u64 (*const ktime_get_ns)(void) = (void *)5;
static u32 (*const get_smp_processor_id)(void) = (void *)8;
static long (*const get_current_comm)(void *buffer, u32 size) = (void *)16;
static long (*const get_stack)(void *context, void *buffer, u32 size, u64 flags) = (void *)67;
static u64 (*const get_current_cgroup_id)(void) = (void *)80;
static long (*const probe_read_user)(void *buffer, u32 size, u64 address) = (void *)112;
static long (*const probe_read_kernel)(void *buffer, u32 size, const void *address) = (void *)113;
static long (*const ringbuf_output)(void *ring, void *data, u64 size, u64 flags) = (void *)130;
static void *(*const ringbuf_reserve)(void *ring, u64 size, u64 flags) = (void *)131;
static void (*const ringbuf_submit)(void *record, u64 flags) = (void *)132;
static void (*const ringbuf_discard)(void *record, u64 flags) = (void *)133;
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
struct mm_struct { unsigned long start_code, start_stack; };
struct task_struct {
    struct thread_struct thread;
    u32 flags;
    int pid;
    u64 self_exec_id;
    struct mm_struct *mm;
    struct pid *thread_pid;
    struct task_struct *group_leader, *real_parent;
};
#pragma clang attribute pop

struct cpu_registers {
    u64 r15, r14, r13, r12, rbp, rbx, r11, r10, r9, r8, rax, rcx, rdx, rsi, rdi, call, rip, cs, flags, rsp, ss;
};
struct event { struct cpu_registers registers; u64 period; };
struct fork { struct task_struct *parent, *child; };
struct context_switch { u64 is_preemption; struct task_struct *from, *to; u64 state; };
struct wakeup { struct task_struct *task; };
enum { PF_EXITING = 4, PF_KTHREAD = 0x200000 };
