//! Compiles the type of a future to its plan.
//!
//! An `async fn`'s type names what it awaits. A hand-written future's type does not, so its plan covers every part that
//! can wait: through fields, variants, boxes and references, but not through `Arc` or cells, which others share.

mod coroutine;

use std::sync::Arc;

use foldhash::HashMap;

use super::fields::{self, Field, Number, Step, Trail};
use super::leaves::{self, Leaf};
use super::names;
use super::plan::{Coroutine, Part, Plan, PlanId, Role};
use crate::runtimes::polling::Spans;
use crate::runtimes::shapes::{FrameId, Shapes};
use crate::symbols::Frame;
use crate::symbols::types::{EntryId, Type, Types};

/// The most pointers that are followed to see whether a type can hold a future.
const MAX_POINTERS: usize = 24;

/// Path prefixes of the types taken not to cancel a future inside them. hyper and axum cancel only if the client has gone.
const PATIENT: [&str; 22] = [
    "core::pin",
    "core::option",
    "core::mem",
    "core::panic",
    "tracing::instrument",
    "tokio::task::task_local",
    "tokio::task::local",
    "tokio::task::coop",
    "tokio::task::unconstrained",
    "tokio::util::trace",
    "tokio::future::maybe_done",
    "futures_util::future::maybe_done",
    "futures_util::future::join",
    "futures_util::future::future",
    "futures_util::future::try_future",
    "hyper::",
    "hyper_util::",
    "axum::",
    "axum_core::",
    "tower::util",
    "tower_http::trace",
    "tonic::service",
];

/// What sort of plan a type has.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Sort {
    Coroutine,
    Leaf,
    Dynamic,
    Unordered,
    Instrumented,
    /// A pointer to this type.
    Pointer(EntryId),
    Slice(EntryId),
    Shared,
    Plain,
}

pub(super) struct Plans {
    pub types: Types,
    pub shapes: Shapes,
    pub spans: Spans,
    module: Arc<str>,
    plans: Vec<Arc<Plan>>,
    by_type: HashMap<(EntryId, Role), PlanId>,
    /// The plans that have been given an id, but are still to be compiled.
    pending: Vec<(EntryId, Role, PlanId)>,
    can_wait: HashMap<EntryId, bool>,
}

impl Plans {
    pub fn new(types: Types, module: &str) -> Self {
        Self {
            types,
            shapes: Shapes::default(),
            spans: Spans::default(),
            module: module.into(),
            plans: Vec::new(),
            by_type: HashMap::default(),
            pending: Vec::new(),
            can_wait: HashMap::default(),
        }
    }

    pub fn get(&self, id: PlanId) -> Arc<Plan> {
        self.plans[id.0].clone()
    }

    /// Compiles the plan of a type and of all that it can await, so that a later read of a task in any state finds them ready.
    pub fn compile(&mut self, of_type: EntryId, role: Role) -> PlanId {
        let id = self.request(of_type, role);
        while let Some((of_type, role, id)) = self.pending.pop() {
            let of_type = self.types.get(of_type);
            self.plans[id.0] = Arc::new(self.plan(&of_type, role).unwrap_or(Plan::Nothing));
        }
        id
    }

    pub fn request(&mut self, of_type: EntryId, role: Role) -> PlanId {
        *self.by_type.entry((of_type, role)).or_insert_with(|| {
            self.pending.push((of_type, role, PlanId(self.plans.len())));
            self.plans.push(Arc::new(Plan::Nothing));
            PlanId(self.plans.len() - 1)
        })
    }

    pub fn add(&mut self, plan: Plan) -> PlanId {
        self.plans.push(Arc::new(plan));
        PlanId(self.plans.len() - 1)
    }

    pub fn frame(&mut self, function: Arc<str>, file: Option<Arc<str>>, line: Option<u32>) -> FrameId {
        let module = Some(self.module.clone());
        self.shapes.frame(Frame { function: Some(function), file, line, module, ..Frame::default() })
    }

    /// A frame named after `of_type`. Its source file is included because the file decides the frame's owner.
    fn frame_of_type(&mut self, of_type: &Type) -> FrameId {
        let name = format!("{}::{}", of_type.path, of_type.bare_name());
        self.frame(name.into(), self.types.file_of(of_type.id, &of_type.path), None)
    }

    fn sort(&self, of_type: &Type) -> Sort {
        const POLLED: [&str; 4] = ["Future", "Stream", "AsyncRead", "AsyncWrite"];
        let name = &of_type.name;
        let is_pointer =
            name.starts_with('&') || name.starts_with("alloc::boxed::Box<") || is_raw_future(of_type);
        let pointee_of = |member: &str| self.types.get(of_type.member(member)?.of_type).pointee;
        match of_type.pointee {
            Some(pointee) if is_pointer => Sort::Pointer(pointee),
            None if is_pointer => match (pointee_of("data_ptr"), pointee_of("pointer")) {
                (Some(element), _) => Sort::Slice(element),
                (_, Some(object)) => {
                    let object = self.types.get(object);
                    let is_polled = POLLED.iter().any(|name| object.bare_name().contains(name));
                    if is_polled && of_type.member("vtable").is_some() { Sort::Dynamic } else { Sort::Shared }
                }
                _ => Sort::Shared,
            },
            _ if names::is_coroutine(name) => Sort::Coroutine,
            _ if leaves::is_leaf(of_type) => Sort::Leaf,
            _ if of_type.is("futures_util::stream::futures_unordered::FuturesUnordered") => Sort::Unordered,
            _ if of_type.is("tracing::instrument::Instrumented") => Sort::Instrumented,
            _ if of_type.is("alloc::vec::Vec") => {
                of_type.parameters.first().map_or(Sort::Shared, |&it| Sort::Slice(it))
            }
            _ if of_type.is_union || of_type.is("core::cell::UnsafeCell") => Sort::Shared,
            _ => Sort::Plain,
        }
    }

    fn can_wait(&mut self, of_type: EntryId, pointers: usize) -> bool {
        if let Some(&known) = self.can_wait.get(&of_type) {
            return known;
        }
        self.can_wait.insert(of_type, false);
        let parts = self.parts(of_type);
        let can = pointers < MAX_POINTERS
            && parts.iter().any(|part| self.sort_can_wait(part.found.1, pointers + 1));
        self.can_wait.insert(of_type, can);
        can
    }

    fn sort_can_wait(&mut self, sort: Sort, pointers: usize) -> bool {
        match sort {
            Sort::Pointer(target) | Sort::Slice(target) => self.can_wait(target, pointers),
            _ => true,
        }
    }

    /// The parts of `whole` that have their own plans: each one's type, sort, role, and whether it is safe from cancellation.
    fn parts(&self, whole: EntryId) -> Vec<Field<(EntryId, Sort, Role, bool)>> {
        fields::select(&self.types, whole, |part: &Arc<Type>, trail: &Trail| {
            let is_awaited = trail.last().is_some_and(|(parent, member)| {
                parent.path.ends_with("maybe_done") && parent.bare_name() == "Future"
                    || parent.is("tokio::time::timeout::Timeout") && member == "value"
            });
            let role = if is_awaited { Role::Awaited } else { Role::Part };
            let is_in_box = || trail.iter().any(|(it, _)| it.bare_name() == "ReusableBoxFuture");
            match self.sort(part) {
                Sort::Shared => Step::Skip,
                // The only raw pointer known to be valid is the one in `ReusableBoxFuture`, which tokio's signals use.
                _ if is_raw_future(part) && !is_in_box() => Step::Skip,
                Sort::Plain if !is_awaited => Step::Enter,
                sort => Step::Take((part.id, sort, role, trail.iter().all(|(around, _)| is_patient(around)))),
            }
        })
    }

    fn plan(&mut self, of_type: &Type, role: Role) -> Option<Plan> {
        let offset = |name: &str| Some(of_type.member(name)?.offset);
        let sort = self.sort(of_type);
        Some(match (sort, role) {
            (Sort::Coroutine, _) => Plan::Coroutine(Coroutine::compile(self, of_type)?),
            (Sort::Leaf, _) => match (self.frame_of_type(of_type), Leaf::of(&self.types, of_type)) {
                (frame, Some(leaf)) => Plan::Leaf(frame, leaf, role),
                (frame, None) if role == Role::Awaited => Plan::Named(frame, self.add(Plan::Nothing)),
                _ => Plan::Nothing,
            },
            (Sort::Pointer(target), _) => {
                let is_shared = of_type.name.starts_with('&') && !of_type.name.starts_with("&mut ");
                Plan::Pointer { target: self.request(target, role), is_shared }
            }
            (Sort::Dynamic, _) => {
                let object = self.types.get(self.types.get(of_type.member("pointer")?.of_type).pointee?);
                let frame = self.frame(object.bare_name().trim_start_matches('(').into(), None, None);
                let (data, vtable) = (offset("pointer")?, offset("vtable")?);
                Plan::Dynamic { data, vtable, of_type: of_type.id, frame, role }
            }
            (Sort::Slice(element), _) => Plan::Slice {
                start: fields::pointer(&self.types, of_type.id, &[])?.offset,
                len: Number { offset: offset("length").or(offset("len"))?, size: 8 },
                stride: self.types.get(element).size,
                element: self.request(element, Role::Part),
            },
            (Sort::Unordered, _) => self.unordered(of_type)?,
            (Sort::Instrumented, _) => {
                let (span, inner) = (of_type.member("span")?, of_type.member("inner")?);
                let metadata = span.offset + self.types.get(span.of_type).member("meta")?.offset;
                let future = (inner.offset, self.request(inner.of_type, Role::Part));
                let frame = (role == Role::Awaited).then(|| self.frame_of_type(of_type));
                Plan::Instrumented { metadata, frame, future }
            }
            (Sort::Plain, Role::Awaited) if of_type.is("core::pin::Pin") => {
                let pointer = self.types.get(of_type.members.first()?.of_type);
                return self.plan(Some(&pointer).filter(|it| !it.is("core::pin::Pin"))?, role);
            }
            (Sort::Plain | Sort::Shared, Role::Awaited) => {
                Plan::Named(self.frame_of_type(of_type), self.request(of_type.id, Role::Part))
            }
            (Sort::Shared, Role::Part) => Plan::Nothing,
            (Sort::Plain, Role::Part) => {
                let mut parts = self.parts(of_type.id);
                parts.retain(|part| self.sort_can_wait(part.found.1, 0));
                let mut part =
                    |(of_type, _, role, is_firm)| Part { plan: self.request(of_type, role), is_firm };
                Plan::Parts(parts.into_iter().map(|field| field.map(&mut part)).collect())
            }
        })
    }

    fn unordered(&mut self, of_type: &Type) -> Option<Plan> {
        let head = fields::pointer(&self.types, of_type.id, &["head_all"])?;
        let next = fields::pointer(&self.types, head.found, &["next_all"])?.offset;
        let future = fields::first(&self.types, head.found, &["future", "Some", "__0"], |_| true)?;
        let future = future.map(|it| self.request(it.id, Role::Awaited));
        Some(Plan::Unordered { head: head.offset, next, future })
    }

    /// The plan of the closure that `select!` polls. `None` if `closure` is any other closure.
    pub fn select(&mut self, closure: &Type) -> Option<Plan> {
        let disabled = fields::pointer(&self.types, closure.id, &["_ref__disabled"])?;
        let futures = fields::pointer(&self.types, closure.id, &["_ref__futures"])?;
        let behind = self.types.get(futures.found).pointee;
        let tuple = Some(self.types.get(behind.unwrap_or(futures.found)))
            .filter(|tuple| tuple.name.starts_with('('))?;
        let branches =
            tuple.members.iter().map(|it| (it.offset, self.request(it.of_type, Role::Awaited))).collect();
        let mask_size = self.types.get(disabled.found).size;
        // In axum's `select!`s the only other branch is for a graceful shutdown, so they do not count as cancelling a wait.
        let is_patient = closure.path.starts_with("axum::serve");
        Some(Plan::Select {
            disabled: disabled.offset,
            mask_size,
            futures: futures.offset,
            is_indirect: behind.is_some(),
            branches,
            is_patient,
        })
    }
}

fn is_raw_future(of_type: &Type) -> bool {
    of_type.name.starts_with('*') && of_type.bare_name().ends_with("dyn core::future::future::Future")
}

/// Whether this type is taken not to cancel a future inside it. That includes tuples and closures, which only hold futures.
fn is_patient(of_type: &Type) -> bool {
    of_type.name.starts_with('(')
        || of_type.name.starts_with("{closure_env#")
        || PATIENT.iter().any(|path| of_type.path.starts_with(path))
}
