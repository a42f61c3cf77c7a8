//! Whose code a frame of a Python program is.

use crate::model::Owner;
use crate::symbols::Frame;

/// The packages that count as the runtime, like asyncio.
const RUNTIMES: [&str; 3] = ["gevent/", "greenlet/", "uvloop/"];

pub(super) fn of(frame: &Frame) -> Option<Owner> {
    match (frame.file.as_deref(), frame.module.as_deref()) {
        (Some(file), None) if frame.address == 0 && (file.ends_with(".py") || file.starts_with('<')) => {
            Some(of_library(file).unwrap_or(if file.starts_with("<frozen ") {
                Owner::System
            } else {
                Owner::User
            }))
        }
        (_, Some(module)) if is_interpreters(module) => Some(Owner::System),
        // An extension that is built with lines is judged by those, like any other native code.
        (None, Some(module)) if module.ends_with(".so") => of_library(frame.mapping.as_ref()?.path.to_str()?),
        (_, Some(module)) if module.contains(".cpython-") => {
            of_library(frame.mapping.as_ref()?.path.to_str()?).filter(|&owner| owner != Owner::Dependency)
        }
        _ => None,
    }
}

fn is_interpreters(module: &str) -> bool {
    let version = module.strip_prefix("libpython").or_else(|| module.strip_prefix("python"));
    version.is_some_and(|version| version.is_empty() || version.starts_with('3'))
}

/// The owner of a file of the standard library or of an installed package.
fn of_library(path: &str) -> Option<Owner> {
    match path.rsplit_once("/site-packages/").or_else(|| path.rsplit_once("/dist-packages/")) {
        Some((_, rest)) if RUNTIMES.iter().any(|package| rest.starts_with(package)) => Some(Owner::Runtime),
        Some(_) => Some(Owner::Dependency),
        None => ["/lib/python3", "/lib64/python3"]
            .iter()
            .any(|folder| path.contains(folder))
            .then_some(Owner::System),
    }
}

pub(super) fn is_greenlets(path: &str) -> bool {
    path.contains("/_greenlet.") && !path.contains("/gevent/")
}

pub(super) fn is_uvloops(path: &str) -> bool {
    path.contains("/uvloop/loop.")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_standard_library_packages_and_the_program_are_told_apart() {
        for (file, expected) in [
            ("/usr/lib/python3.11/asyncio/locks.py", Some(Owner::System)),
            ("<frozen importlib._bootstrap>", Some(Owner::System)),
            ("/srv/venv/lib/python3.12/site-packages/aiohttp/web.py", Some(Owner::Dependency)),
            ("/usr/lib/python3/dist-packages/gevent/hub.py", Some(Owner::Runtime)),
            ("/srv/app/main.py", Some(Owner::User)),
            ("<string>", Some(Owner::User)),
            ("src/main.rs", None),
        ] {
            assert_eq!(of(&Frame { file: Some(file.into()), ..Frame::default() }), expected, "{file}");
        }
    }
}
