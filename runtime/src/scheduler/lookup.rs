//! Looks up the names of hosts without blocking the thread.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::ptr;

use super::pool::Pool;
use super::threads::{IfAbandoned, on_other_thread};

/// Lookups have threads of their own, so that none waits behind the jobs of `spawn_blocking`.
static POOL: Pool = Pool::new();

/// A name that comes as text is looked up on another thread. Other types may not be sent there.
pub(super) fn resolve<A: ToSocketAddrs>(address: A) -> io::Result<Vec<SocketAddr>> {
    /// # Safety
    ///
    /// Any lifetime in `B` must be no longer than the borrow of `value`, and `B` be covariant in it.
    unsafe fn cast<A, B>(value: &A) -> Option<&B> {
        // SAFETY: the types differ only in their lifetimes, for which the caller vouches.
        (typeid::of::<A>() == typeid::of::<B>()).then(|| unsafe { &*ptr::from_ref(value).cast() })
    }
    // SAFETY: these are shared references, which are used only here.
    let (text, pair) = unsafe {
        let owned = cast::<A, &String>(&address).copied().or(cast(&address));
        let owned_pair = cast::<A, (String, u16)>(&address).map(|(host, port)| (host.as_str(), *port));
        (
            cast::<A, &str>(&address).copied().or(owned.map(String::as_str)),
            cast::<A, (&str, u16)>(&address).copied().or(owned_pair),
        )
    };
    match (text, pair) {
        (Some(text), _) if text.parse::<SocketAddr>().is_err() => elsewhere(text.to_owned()),
        (_, Some((host, port))) if host.parse::<IpAddr>().is_err() => elsewhere((host.to_owned(), port)),
        _ => Ok(address.to_socket_addrs()?.collect()),
    }
}

fn elsewhere(address: impl ToSocketAddrs + Send + 'static) -> io::Result<Vec<SocketAddr>> {
    on_other_thread(&POOL, IfAbandoned::Skip, move || Ok(address.to_socket_addrs()?.collect()))?
}

pub(super) fn first_success<T>(
    addresses: impl ToSocketAddrs,
    attempt: impl Fn(SocketAddr) -> io::Result<T>,
) -> io::Result<T> {
    let mut result = Err(io::Error::new(ErrorKind::InvalidInput, "the name has no address"));
    for address in resolve(addresses)? {
        result = result.or_else(|_| attempt(address));
    }
    result
}
