//! What is read of a dump's JSON: see "Dumps" in `docs/formats.md`. A field that a release lacks has a default.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Deserializer};

use crate::model::locals::Local;

/// A text that is shared once it has been read.
#[derive(Clone, Deserialize)]
#[serde(from = "String")]
pub(super) struct Text(pub Arc<str>);

impl From<String> for Text {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Hex(pub u64);

impl<'de> Deserialize<'de> for Hex {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let number = text.strip_prefix("0x").and_then(|digits| u64::from_str_radix(digits, 16).ok());
        number.map(Self).ok_or_else(|| serde::de::Error::custom("an address is not in hex"))
    }
}

#[derive(Deserialize)]
pub struct Dump {
    pub(super) version: u32,
    pub(super) pid: u32,
    pub(super) name: String,
    pub(super) pause_ms: f64,
    #[serde(default)]
    pub(super) thread_pause_ms: f64,
    pub(super) moving: Option<usize>,
    pub(super) signal: Option<Signal>,
    pub(super) warnings: Vec<String>,
    pub(super) findings: Option<Vec<Finding>>,
    #[serde(default)]
    pub(super) unchecked: Vec<String>,
    #[serde(default)]
    pub(super) deadlocks: Vec<Deadlock>,
    pub(super) threads: Vec<Thread>,
    pub(super) continuations: Vec<Continuation>,
    #[serde(default)]
    pub(super) modules: Vec<Module>,
    #[serde(default)]
    pub(super) children: Vec<Dump>,
}

#[derive(Deserialize)]
pub(super) struct Module {
    pub path: String,
    pub build_id: Option<String>,
    pub load_address: Hex,
}

#[derive(Deserialize)]
pub(super) struct Signal {
    pub number: i32,
    pub name: String,
    pub tid: u32,
    pub address: Option<Hex>,
}

#[derive(Deserialize)]
pub(super) struct Finding {
    pub kind: String,
    pub sure: bool,
    pub text: String,
    pub parties: Vec<Party>,
}

#[derive(Deserialize)]
pub(super) struct Deadlock {
    pub waits: Vec<Link>,
}

#[derive(Deserialize)]
pub(super) struct Link {
    pub waiter: Party,
    pub wait: Wait,
    pub holder: Party,
}

#[derive(Clone, Deserialize)]
pub(super) struct Party {
    pub pid: Option<u32>,
    pub tid: Option<u32>,
    pub runtime: Option<String>,
    pub id: Option<u64>,
    pub function: Option<Text>,
    pub file: Option<Text>,
    pub line: Option<u32>,
    pub unlocks_at: Option<Site>,
}

#[derive(Deserialize)]
pub(super) struct Thread {
    pub tid: u32,
    pub name: Option<String>,
    pub task: Option<u64>,
    #[serde(default)]
    pub has_gil: bool,
    pub wait: Option<Wait>,
    pub syscall: Option<SystemCall>,
    pub state: Option<String>,
    #[serde(default)]
    pub kernel_frames: Vec<String>,
    pub stop_reason: Option<String>,
    pub frames: Vec<Frame>,
}

#[derive(Deserialize)]
pub(super) struct SystemCall {
    pub name: String,
    pub on: Option<String>,
}

#[derive(Deserialize)]
pub(super) struct Continuation {
    pub count: usize,
    pub members: Option<Vec<[u64; 2]>>,
    pub runtime: Option<String>,
    #[serde(default)]
    pub leaked: bool,
    pub started: Option<bool>,
    pub effect: Option<Text>,
    pub stop_reason: Option<String>,
    pub frames: Vec<Frame>,
    #[serde(default)]
    pub branches: Vec<Branch>,
    #[serde(flatten)]
    pub fiber: Fiber,
}

#[derive(Deserialize)]
pub(super) struct Branch {
    pub count: usize,
    pub wait: Option<Wait>,
    pub frames: Vec<Frame>,
}

#[derive(Deserialize)]
pub(super) struct Frame {
    pub address: Hex,
    pub function: Option<Text>,
    pub module: Option<Text>,
    pub module_address: Option<Hex>,
    pub function_address: Option<Hex>,
    pub file: Option<Text>,
    pub line: Option<u32>,
    pub inlined: bool,
    pub guessed: bool,
    #[serde(default)]
    pub interrupted: bool,
    #[serde(default)]
    pub shares_code: bool,
    pub locals: Option<Vec<Local>>,
    pub fiber: Option<Box<Fiber>>,
}

#[derive(Deserialize)]
pub(super) struct Fiber {
    pub id: Option<u64>,
    pub name: Option<Text>,
    pub resumes: Option<u64>,
    pub created_at: Option<Site>,
    pub parent: Option<u64>,
    #[serde(default)]
    pub labels: BTreeMap<String, Text>,
    pub wait: Option<Wait>,
}

#[derive(Deserialize)]
pub(super) struct Wait {
    pub kind: Text,
    pub id: Option<u64>,
    pub created_at: Option<Site>,
    pub seconds: Option<f64>,
    pub due_in_seconds: Option<f64>,
    #[serde(default)]
    pub held_by: Vec<Party>,
    #[serde(default)]
    pub peers: Vec<Peer>,
    #[serde(default)]
    pub objects: Vec<Object>,
}

#[derive(Deserialize)]
pub(super) struct Object {
    pub action: String,
    pub r#type: String,
    pub address: Option<Hex>,
    pub len: Option<i64>,
    pub cap: Option<i64>,
    pub counter: Option<i64>,
    pub due_in_seconds: Option<f64>,
}

#[derive(Deserialize)]
pub(super) struct Peer {
    pub name: String,
    pub count: usize,
}

#[derive(Clone, Deserialize)]
pub(super) struct Site {
    pub file: Text,
    pub line: u32,
    pub column: Option<u32>,
}

impl Finding {
    /// Such a finding is among the dump's `deadlocks` too.
    pub(super) fn is_sure_deadlock(&self) -> bool {
        self.sure && self.kind == "deadlock"
    }
}
