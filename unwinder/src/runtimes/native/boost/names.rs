//! Which frames are Boost's.

use crate::model::Owner;
use crate::symbols::{Frame, cpp};

const NAMESPACES: [&str; 6] = [
    "boost::context::",
    "boost::coroutines2::",
    "boost::coroutines::",
    "boost::fibers::",
    "boost::asio::",
    "asio::",
];
/// Boost's header folders. They identify inlined functions, whose names may lack the namespace.
const FOLDERS: [&str; 5] =
    ["/boost/context/", "/boost/coroutine2/", "/boost/coroutine/", "/boost/fiber/", "/boost/asio/"];
const LIBRARIES: [&str; 3] = ["libboost_context.", "libboost_coroutine.", "libboost_fiber."];
/// The standard headers that call function objects. All of Boost's libraries run a fiber's body through them.
const CALLING_HEADERS: [&str; 8] = [
    "/bits/invoke.h",
    "/bits/std_function.h",
    "/bits/move.h",
    "/functional",
    "/tuple",
    "/utility",
    "/__functional/invoke.h",
    "/__type_traits/invoke.h",
];

pub(in crate::runtimes::native) fn owner(frame: &Frame) -> Option<Owner> {
    let [function, file, module] =
        [&frame.function, &frame.file, &frame.module].map(|it| it.as_deref().unwrap_or_default());
    let function = cpp::without_return_type(function);
    if NAMESPACES.iter().any(|name| function.starts_with(name))
        || FOLDERS.iter().any(|folder| file.contains(folder))
        || LIBRARIES.iter().any(|name| module.starts_with(name))
    {
        return Some(Owner::Runtime);
    }
    let is_calling = file.contains("/c++/") && CALLING_HEADERS.iter().any(|header| file.ends_with(header));
    (is_calling || function.starts_with("std::__invoke") || function.starts_with("std::invoke"))
        .then_some(Owner::System)
}
