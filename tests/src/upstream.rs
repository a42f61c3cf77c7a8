//! Servers on loopback for fixtures to call, each of which takes a request of one byte.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

/// What an [`Upstream`] does with a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Manner {
    /// Never accepts it.
    Deaf,
    /// Reads the request, and never answers.
    Mute,
    /// Answers, and keeps the connection open.
    Healthy,
}

/// A server that runs until this is dropped.
pub struct Upstream {
    listener: Arc<TcpListener>,
    /// Where the server listens.
    pub address: SocketAddr,
}

impl Upstream {
    /// Starts a server on any free port.
    pub fn start(manner: Manner) -> Self {
        let listener = Arc::new(TcpListener::bind("127.0.0.1:0").expect("loopback has a free port"));
        let (address, accepting) = (listener.local_addr().expect("it is bound"), listener.clone());
        let serve = move |mut connection: TcpStream| {
            if connection.read_exact(&mut [0]).is_ok() && manner == Manner::Healthy {
                _ = connection.write_all(b"!");
            }
            connection
        };
        if manner != Manner::Deaf {
            std::thread::spawn(move || Vec::from_iter(accepting.incoming().map_while(Result::ok).map(serve)));
        }
        Self { listener, address }
    }

    /// The port, as an argument.
    pub fn port(&self) -> String {
        self.address.port().to_string()
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        use std::os::fd::AsRawFd;
        // This fails the thread's `accept`, upon which the thread closes its connections.
        _ = nix::sys::socket::shutdown(self.listener.as_raw_fd(), nix::sys::socket::Shutdown::Both);
    }
}
