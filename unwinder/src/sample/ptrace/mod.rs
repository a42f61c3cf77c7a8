//! The `ptrace` engine: stops one thread for each sample, and needs no privilege.

mod clock;
mod collect;
mod process;
mod timer;
mod tracer;
mod watch;

pub(super) use self::tracer::Tracer;

/// A random number in `0.0..1.0`.
fn random_fraction() -> f64 {
    use std::hash::{BuildHasher, RandomState};
    f64::from(RandomState::new().hash_one(()) as u32) / 2_f64.powi(32)
}
