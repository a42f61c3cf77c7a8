//! Compiles the plan of an `async fn` or block. Its type is an enum with a variant of live locals for each `.await`.

use std::sync::Arc;

use super::Plans;
use crate::runtimes::tokio::fields::{self, Field, Number, Step, Trail};
use crate::runtimes::tokio::leaves::{self, Leaf};
use crate::runtimes::tokio::names;
use crate::runtimes::tokio::plan::{AwaitState, Coroutine, Guard, Role};
use crate::symbols::types::{EntryId, Member, Type, Types};

impl Coroutine {
    pub fn compile(plans: &mut Plans, of_type: &Type) -> Option<Self> {
        let (offset, size) = of_type.tag?;
        let name = names::of_coroutine(&plans.types, of_type.id, &of_type.path, of_type.bare_name())?;
        let is_runtimes = of_type.path.starts_with("tokio::");
        let own_file = of_type.variants.first()?.site.as_ref().map(|(file, _)| file);
        let in_order = (0..).zip(&of_type.variants).take_while(|(tag, variant)| variant.tag == Some(*tag));
        let states = in_order.map(|(_, variant)| {
            let locals = plans.types.get(variant.contents.of_type);
            let mut site = variant.site.clone();
            let (mut awaitee, mut is_firm) = (None, true);
            if let Some(&Member { offset, of_type: awaited, .. }) = locals.member("__awaitee") {
                let macro_name = site.as_ref().and_then(|(file, _)| tokio_macro(file)).map(String::from);
                let awaited = plans.types.get(awaited);
                // An `.await` in a macro has the macro's own line, so use the awaited variable's, where the macro is used.
                if site.as_ref().map(|(file, _)| file) != own_file {
                    site = plans.types.site_of_variable(of_type.id, &of_type.path, &awaited.name).or(site);
                }
                let closure =
                    macro_name.as_ref().and(awaited.members.first()).map(|it| plans.types.get(it.of_type));
                let plan = match closure.filter(|_| awaited.bare_name() == "PollFn") {
                    Some(closure) => match plans.select(&closure) {
                        Some(select) => plans.add(select),
                        None => {
                            is_firm = macro_name.as_deref() == Some("join");
                            plans.request(closure.id, Role::Part)
                        }
                    },
                    None => plans.request(awaited.id, Role::Awaited),
                };
                awaitee = Some((offset, plan));
            }
            let (file, line) = site.unzip();
            let types = &plans.types;
            let is_flag = |it: &&Member| it.name.starts_with("__") && types.get(it.of_type).name == "bool";
            AwaitState {
                awaitee,
                is_firm,
                guards: guards(types, locals.id),
                drop_flags: locals.members.iter().filter(is_flag).map(|flag| flag.offset).collect(),
                source: is_runtimes.then(|| source(types, &locals)).flatten(),
                frame: plans.frame(name.clone(), file, line),
            }
        });
        let purpose = leaves::purpose_of_coroutine(&of_type.path);
        let tag = Number { offset, size };
        Some(Self {
            of_type: of_type.id,
            tag,
            size: of_type.size,
            states: states.collect(),
            purpose,
            is_runtimes,
        })
    }
}

/// The name of the tokio macro that `file` defines, such as `select` for `src/macros/select.rs`.
fn tokio_macro(file: &str) -> Option<&str> {
    let (package, name) = file.rsplit_once("/src/macros/")?;
    name.strip_suffix(".rs").filter(|_| package.contains("tokio"))
}

fn guards(types: &Types, locals: EntryId) -> Vec<Field<Guard>> {
    fields::select(types, locals, |part: &Arc<Type>, trail: &Trail| {
        let is_of_lock = part.path == "tokio::sync::mutex" || part.path.starts_with("tokio::sync::rwlock");
        let is_opaque = names::is_coroutine(&part.name) || part.is_union || part.is("core::cell::UnsafeCell");
        match is_of_lock && part.bare_name().ends_with("Guard") {
            true => guard(types, part, trail).map_or(Step::Skip, Step::Take),
            false if is_opaque || matches!(trail, [(_, member)] if member == "__awaitee") => Step::Skip,
            false => Step::Enter,
        }
    })
}

fn guard(types: &Types, of_type: &Type, trail: &Trail) -> Option<Guard> {
    let pointer =
        ["s", "lock"].into_iter().find_map(|member| fields::pointer(types, of_type.id, &[member]))?;
    // Take the first semaphore: the guarded data comes last, and may contain locks of its own.
    let semaphore =
        fields::first(types, pointer.found, &[], |it| it.is("tokio::sync::batch_semaphore::Semaphore"))?;
    let is_shared = of_type.bare_name().contains("Read");
    let (locals, name) = trail.first()?;
    let (variable, is_part) = (locals.member(name)?.offset, trail.len() > 1);
    Some(Guard { pointer: pointer.offset, semaphore: semaphore.offset, is_shared, variable, is_part })
}

fn source(types: &Types, locals: &Type) -> Option<(u64, Field<Leaf>)> {
    let this = locals.member("self")?;
    let source = fields::first(types, types.get(this.of_type).pointee?, &[], leaves::is_leaf)?;
    let leaf = Leaf::of(types, &source.found)?;
    Some((this.offset, source.map(|_| leaf)))
}
