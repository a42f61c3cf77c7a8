//! Finds the socket behind a stream, a protocol or a transport, by the names that libraries give their attributes.

use super::frames::PyFrame;
use super::heap::Heap;
use super::layout::fixed;
use super::owner;
use crate::model::{Detail, Owner, Wait, WaitKind};

/// The attributes that lead towards a socket, in asyncio, uvloop, aiohttp, anyio, uvicorn and gevent.
const TOWARDS_SOCKET: [&str; 8] = [
    "_sock",
    "_transport",
    "transport",
    "_ssl_protocol",
    "_protocol",
    "protocol",
    "_SyncSocketReaderFuture__sock",
    "_SyncSocketWriterFuture__sock",
];
const MAX_HOPS: usize = 4;

/// In uvloop's transport, its libuv handle. In that handle, its kind and its descriptor.
const UV_HANDLE: u64 = 24;
const UV_KIND: u64 = 16;
const UV_DESCRIPTOR: u64 = 184;
/// libuv's numbers for a pipe and for TCP.
const UV_STREAMS: [i32; 2] = [7, 12];

impl Heap<'_> {
    /// The wait on a socket of a frame that is a library's, if the frame has a `sock`, or its `self` leads to one.
    pub fn socket_wait_in(&mut self, frame: &PyFrame) -> Option<Wait> {
        // The program's own object may well have a connection, and wait for something else.
        owner::of(&frame.named()).filter(|&owner| owner != Owner::User)?;
        ["sock", "self"]
            .into_iter()
            .find_map(|name| self.local(frame, name).and_then(|it| self.socket_wait_of(it)))
    }

    pub fn socket_wait_of(&mut self, object: u64) -> Option<Wait> {
        let number = self.descriptor(object, MAX_HOPS).and_then(|number| u64::try_from(number).ok());
        Some(Wait::new(WaitKind::Socket, Some(number?)).with(Detail::descriptor(number)))
    }

    fn descriptor(&mut self, object: u64, hops_left: usize) -> Option<i32> {
        let of_type = self.type_of(object)?;
        if of_type.inherits("_socket.socket") {
            return self.int(object, fixed::FIRST_FIELD);
        } else if of_type.inherits("uvloop.loop.UVStream") {
            let handle = self.pointer(object, UV_HANDLE)?;
            return self
                .int(handle, UV_DESCRIPTOR)
                .filter(|_| self.int(handle, UV_KIND).is_some_and(|it| UV_STREAMS.contains(&it)));
        } else if of_type.built_in().starts_with("uvloop.loop._SSLProtocolTransport")
            || &*of_type.name == "uvloop.loop.SSLProtocol"
        {
            return self.descriptor_in_fields(object, of_type.size, hops_left.checked_sub(1)?);
        }
        let hops_left = hops_left.checked_sub(1)?;
        TOWARDS_SOCKET
            .into_iter()
            .find_map(|name| self.attribute(object, name).and_then(|it| self.descriptor(it, hops_left)))
    }

    /// The fields of uvloop's TLS objects have no names, so each that is another of its TLS objects or a stream is tried.
    fn descriptor_in_fields(&mut self, object: u64, size: u64, hops_left: usize) -> Option<i32> {
        (fixed::FIRST_FIELD..size.min(1024)).step_by(8).find_map(|offset| {
            let field = self.pointer(object, offset)?;
            self.type_of(field)
                .filter(|it| it.inherits("uvloop.loop.UVStream") || &*it.name == "uvloop.loop.SSLProtocol")?;
            self.descriptor(field, hops_left)
        })
    }
}
