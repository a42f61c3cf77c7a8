//! Downloads debug files from the servers in `DEBUGINFOD_URLS`, with the same rules and cache as gdb and elfutils.

use std::collections::BTreeMap;
use std::env::{var, var_os};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Duration;

use tempfile::NamedTempFile;
use ureq::Agent;
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use super::open_regular;
use crate::elf::{self, Elf};

const MAX_SIZE: u64 = 8 << 30;
/// Defaults in seconds, which the user can override: the wait for a server to answer, the limit on a whole download,
/// and how long a failure to find a file is remembered.
const TIMEOUT: u32 = 10;
const MAX_TIME: u32 = 600;
const REMEMBER_MISS: u64 = 600;

/// What has gone wrong with each server, and whether it answered at all. A process has many modules, so
/// a server that did not answer is not waited for again.
fn failures() -> MutexGuard<'static, BTreeMap<String, Failure>> {
    static FAILURES: Mutex<BTreeMap<String, Failure>> = Mutex::new(BTreeMap::new());
    FAILURES.lock().unwrap_or_else(PoisonError::into_inner)
}

enum Failure {
    NotFound,
    NoAnswer(String),
    Other(String),
}

pub(crate) fn warnings() -> Vec<String> {
    let warning = |(server, failure): (&String, &Failure)| {
        let (Failure::NoAnswer(cause) | Failure::Other(cause)) = failure else { return None };
        // Strip any `user:password@` from the URL, to keep it out of the warning.
        let server = server.rsplit('@').next().unwrap_or_default();
        Some(format!(
            "names may be missing, because debuginfod failed at {server} ({cause}); check DEBUGINFOD_URLS and DEBUGINFOD_TIMEOUT"
        ))
    };
    failures().iter().filter_map(warning).collect()
}

/// The cache's path for this build id, or `None` if downloads are off. An empty file there records a miss.
pub(super) fn cached(build_id: &[u8]) -> Option<PathBuf> {
    cache().filter(|_| super::may_download()).map(|cache| cache.join(elf::hex(build_id)).join("debuginfo"))
}

/// Downloads the debug file into the cache, and returns its path.
pub(super) fn fetch(build_id: &[u8]) -> Option<PathBuf> {
    let (path, servers) = (cached(build_id)?, var("DEBUGINFOD_URLS").ok()?);
    if is_recent_miss(&path) {
        return None;
    }
    let mut all_lack_it = true;
    for server in servers.split_whitespace() {
        if matches!(failures().get(server), Some(Failure::NoAnswer(_))) {
            all_lack_it = false;
            continue;
        }
        match request(server, build_id).and_then(|body| store(body, build_id, &path)) {
            Ok(()) => return Some(path),
            Err(Failure::NotFound) => {}
            Err(failure) => {
                all_lack_it = false;
                failures().insert(server.into(), failure);
            }
        }
    }
    if all_lack_it {
        let _ = draft_beside(&path).map(|empty| empty.persist(&path));
    }
    None
}

fn is_recent_miss(path: &Path) -> bool {
    let setting = || fs::read_to_string(cache()?.join("cache_miss_s")).ok()?.trim().parse().ok();
    let age = path.metadata().ok().filter(|file| file.len() == 0).and_then(|file| file.modified().ok());
    age.is_some_and(|time| time.elapsed().unwrap_or_default().as_secs() < setting().unwrap_or(REMEMBER_MISS))
}

fn request(server: &str, build_id: &[u8]) -> Result<Box<dyn Read>, Failure> {
    let url = format!("{}/buildid/{}/debuginfo", server.trim_end_matches('/'), elf::hex(build_id));
    if let Some(path) = url.strip_prefix("file://") {
        let file: File = open_regular(Path::new(path)).map_err(|_| Failure::NotFound)?;
        return Ok(Box::new(file));
    }
    match agent().get(url).call() {
        Ok(response) => Ok(Box::new(response.into_body().into_reader())),
        Err(ureq::Error::StatusCode(404)) => Err(Failure::NotFound),
        Err(error @ ureq::Error::StatusCode(_)) => Err(Failure::Other(error.to_string())),
        Err(error) => Err(Failure::NoAnswer(error.to_string())),
    }
}

fn store(body: impl Read, build_id: &[u8], path: &Path) -> Result<(), Failure> {
    let store = || {
        let mut draft = draft_beside(path)?;
        if io::copy(&mut body.take(MAX_SIZE), &mut draft)? == MAX_SIZE {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        if !Elf::open(draft.as_file()).is_ok_and(|elf| elf.has_build_id(build_id)) {
            return Err(io::Error::other("it sent another file than was asked for"));
        }
        draft.persist(path).map(drop).map_err(|failure| failure.error)
    };
    store().map_err(|error| Failure::Other(error.to_string()))
}

fn draft_beside(path: &Path) -> io::Result<NamedTempFile> {
    let folder = path.parent().unwrap_or(path);
    fs::create_dir_all(folder).and_then(|()| NamedTempFile::new_in(folder))
}

fn agent() -> &'static Agent {
    static AGENT: OnceLock<Agent> = OnceLock::new();
    // Reads a timeout in seconds from the environment variable `name`. Zero or less means no limit.
    let limit = |name: &str, default: u32| {
        let seconds = var(name).ok().and_then(|text| text.trim().parse::<i32>().ok());
        let seconds = seconds.map_or(default, |seconds| seconds.try_into().unwrap_or(0));
        (seconds > 0).then(|| Duration::from_secs(seconds.into()))
    };
    AGENT.get_or_init(|| {
        let of_system = rustls_native_certs::load_native_certs().certs;
        let roots = of_system.iter().map(|certificate| Certificate::from_der(certificate).to_owned());
        #[allow(deprecated, reason = "the other provider adds minutes of C to an install, for public files")]
        let tls = TlsConfig::builder()
            .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .root_certs(RootCerts::Specific(Arc::new(roots.collect())));
        let patience = limit("DEBUGINFOD_TIMEOUT", TIMEOUT);
        let config = Agent::config_builder()
            .tls_config(tls.build())
            .timeout_resolve(patience)
            .timeout_connect(patience)
            .timeout_recv_response(patience)
            .timeout_global(limit("DEBUGINFOD_MAXTIME", MAX_TIME));
        config.build().into()
    })
}

fn cache() -> Option<PathBuf> {
    let path = |name: &str| var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let older = || Some(path("HOME")?.join(".debuginfod_client_cache")).filter(|folder| folder.is_dir());
    let general = || path("XDG_CACHE_HOME").or_else(|| Some(path("HOME")?.join(".cache")));
    path("DEBUGINFOD_CACHE_PATH").or_else(older).or_else(|| Some(general()?.join("debuginfod_client")))
}
