//! The `ptrace` engine: stops one thread for each sample, and needs no privilege.

mod clock;
mod collect;
mod tracer;

pub(super) use self::tracer::Tracer;
