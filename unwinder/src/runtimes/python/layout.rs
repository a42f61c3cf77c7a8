//! Where each version of CPython keeps things, as offsets in bytes.
//!
//! They are from `offsetof` on each version's own headers, and were equal in the oldest and the newest release tried.
//! `tests/other-pythons` compares what they give with each version's own account.

/// The offsets that have not changed between versions.
pub(super) mod fixed {
    pub const TYPE: u64 = 8;
    /// The length of a tuple, a list, a string or bytes.
    pub const SIZE: u64 = 16;
    /// The first field of an object of a fixed size, such as what a cell, a weak reference or a float has.
    pub const FIRST_FIELD: u64 = 16;
    pub const LIST_ITEMS: u64 = 24;
    pub const BYTES: u64 = 32;
    pub const SET_MASK: u64 = 32;
    pub const DICT_KEYS: u64 = 32;
    /// The `__self__` of a bound method, whether its function is Python's or C's.
    pub const METHOD_SELF: u64 = 24;
    pub const FUNCTION_GLOBALS: u64 = 16;
    pub const FUNCTION_NAME: u64 = 32;
    pub const FUNCTION_CODE: u64 = 48;
    pub const FUNCTION_DEFAULTS: u64 = 56;
    pub const FUNCTION_CLOSURE: u64 = 72;
    pub const DESCRIPTOR_NAME: u64 = 24;
    pub const NEXT_THREAD: u64 = 8;
    /// From 3.11, where a `frame` object points to the frame itself.
    pub const FRAME_OF_OBJECT: u64 = 24;
    pub const FUTURE_LOOP: u64 = 16;

    pub const TYPE_NAME: u64 = 24;
    pub const TYPE_SIZE: u64 = 32;
    pub const TYPE_FLAGS: u64 = 168;
    pub const TYPE_MEMBERS: u64 = 240;
    pub const TYPE_BASE: u64 = 256;
    pub const TYPE_DICT: u64 = 264;
    pub const TYPE_DICT_OFFSET: u64 = 288;
    pub const TYPE_SUBCLASSES: u64 = 360;
}

#[derive(Clone, Copy)]
pub(super) struct Layout {
    /// The number after "3.".
    pub minor: u8,
    /// In `_PyRuntime`: the newest interpreter. The main interpreter is in the next word.
    pub interpreters: u64,
    /// In an interpreter: its first thread, and `sys.modules`.
    pub threads: u64,
    pub modules: u64,
    /// The GIL's last holder, which the flag that it is locked follows. It is in `_PyRuntime` up to 3.11, and then in an interpreter.
    pub gil: u64,
    pub thread: Thread,
    pub frame: Frame,
    pub code: Code,
    /// In a generator or a coroutine: its frame, and its state. In 3.10 the frame is behind a pointer, and has the state.
    pub generator_frame: u64,
    pub generator_state: u64,
    /// The state of a generator that has not started. Zero is running, and higher is finished.
    pub unstarted: i8,
    /// The text of a string that is ASCII, and of any other.
    pub ascii: u64,
    pub unicode: u64,
    pub tuple_items: u64,
    /// In a class: the keys that its instances share.
    pub shared_keys: u64,
    /// In `_asyncio.Future`: its state, where zero is pending.
    pub future_state: u64,
    /// From the end of a future to the three fields of a task: what it awaits, its coroutine and its name.
    pub task_fields: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Thread {
    /// The `pthread_t`, which is the thread pointer.
    pub id: u64,
    /// The innermost frame or, in 3.11 and 3.12, the record of the interpreter's innermost call, which points to that frame.
    pub frame: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Frame {
    pub code: u64,
    pub previous: u64,
    /// A pointer to the instruction or, in 3.10, its index.
    pub instruction: u64,
    /// Who owns the frame's memory: a thread, a generator, or the C stack. Unused in 3.10.
    pub owner: u64,
    pub globals: u64,
    pub locals: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Code {
    pub names: u64,
    pub local_names: u64,
    pub stack_size: u64,
    pub first_line: u64,
    pub file: u64,
    /// The qualified name, or in 3.10 the plain one.
    pub name: u64,
    pub lines: u64,
    /// The last three are unused in 3.10.
    pub handlers: u64,
    pub first_traceable: u64,
    pub instructions: u64,
}

const V10: Layout = Layout {
    minor: 10,
    interpreters: 32,
    threads: 8,
    modules: 856,
    gil: 360,
    thread: Thread { id: 176, frame: 24 },
    frame: Frame { code: 32, previous: 24, instruction: 96, owner: 0, globals: 48, locals: 352 },
    code: Code {
        names: 64,
        local_names: 72,
        stack_size: 32,
        first_line: 40,
        file: 104,
        name: 112,
        lines: 120,
        handlers: 0,
        first_traceable: 0,
        instructions: 0,
    },
    generator_frame: 16,
    generator_state: 108,
    unstarted: -2,
    ascii: 48,
    unicode: 72,
    tuple_items: 24,
    shared_keys: 872,
    future_state: 88,
    task_fields: 0,
};

const V11: Layout = Layout {
    minor: 11,
    interpreters: 40,
    threads: 16,
    modules: 888,
    gil: 368,
    thread: Thread { id: 152, frame: 56 },
    frame: Frame { code: 32, previous: 48, instruction: 56, owner: 69, globals: 8, locals: 72 },
    code: Code {
        names: 32,
        local_names: 96,
        stack_size: 68,
        first_line: 72,
        file: 112,
        name: 128,
        lines: 136,
        handlers: 40,
        first_traceable: 168,
        instructions: 184,
    },
    generator_frame: 80,
    generator_state: 75,
    ..V10
};

const V12: Layout = Layout {
    minor: 12,
    threads: 72,
    modules: 944,
    gil: 1048,
    thread: Thread { id: 136, frame: 56 },
    frame: Frame { code: 0, previous: 8, owner: 70, globals: 24, ..V11.frame },
    code: Code { stack_size: 64, first_line: 68, first_traceable: 176, instructions: 192, ..V11.code },
    generator_frame: 72,
    generator_state: 67,
    ascii: 40,
    unicode: 56,
    shared_keys: 880,
    ..V11
};

const V13: Layout = Layout {
    minor: 13,
    interpreters: 632,
    threads: 7344,
    modules: 7656,
    gil: 7760,
    thread: Thread { id: 152, frame: 72 },
    code: Code { first_traceable: 184, instructions: 200, ..V12.code },
    unstarted: -3,
    future_state: 96,
    task_fields: 8,
    ..V12
};

const V14: Layout = Layout {
    minor: 14,
    interpreters: 808,
    modules: 7688,
    gil: 7792,
    frame: Frame { owner: 74, locals: 80, ..V13.frame },
    code: Code { first_traceable: 192, instructions: 208, ..V13.code },
    tuple_items: 32,
    future_state: 104,
    ..V13
};

impl Layout {
    pub fn of(minor: u8) -> Option<Self> {
        [V10, V11, V12, V13, V14].into_iter().find(|layout| layout.minor == minor)
    }

    /// From 3.13 `_PyRuntime` starts with offsets for debuggers. This takes those of the runtime, the interpreter and the thread,
    /// which a patch release may move. `word` reads at an offset from that start.
    pub fn with_published_offsets(self, word: impl Fn(u64) -> Option<u64>) -> Option<Self> {
        const COOKIE: u64 = u64::from_le_bytes(*b"xdebugpy");
        let places = match self.minor {
            13 => [40, 72, 88, 144, 192, 184],
            14 => [40, 72, 96, 152, 216, 208],
            _ => return Some(self),
        };
        word(0).filter(|&cookie| cookie == COOKIE)?;
        let [interpreters, threads, modules, gil, id, frame] =
            places.map(|place| word(place).filter(|&it| it < 1 << 20));
        let thread = Thread { id: id?, frame: frame? };
        Some(Self {
            interpreters: interpreters?,
            threads: threads?,
            modules: modules?,
            gil: gil?,
            thread,
            ..self
        })
    }
}
