//! Debug files from the servers in `DEBUGINFOD_URLS`, kept in the cache that gdb and elfutils use.

use std::env::{var, var_os};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fs, io};

use tempfile::NamedTempFile;
use ureq::Agent;
use ureq::tls::TlsConfig;

use crate::elf::{self, Elf};

const MAX_SIZE: u64 = 8 << 30;
const MAX_DOWNLOAD: Duration = Duration::from_secs(600);

/// A process has many modules, so a server that did not answer is not waited for again.
static UNREACHABLE: Mutex<Vec<String>> = Mutex::new(Vec::new());

pub(super) fn fetch(build_id: &[u8]) -> Option<PathBuf> {
    let (servers, hex) = (var("DEBUGINFOD_URLS").ok().filter(|_| super::may_download())?, elf::hex(build_id));
    let folder = cache()?.join(&hex);
    let path = folder.join("debuginfo");
    if path.metadata().is_ok_and(|metadata| metadata.len() > 0) {
        return Some(path);
    }
    let patience = Duration::from_secs(
        var("DEBUGINFOD_TIMEOUT").ok().and_then(|text| text.parse::<u32>().ok()).unwrap_or(10).into(),
    );
    #[allow(deprecated, reason = "the other provider adds minutes of C to an install, for public files")]
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .build();
    let config = Agent::config_builder()
        .tls_config(tls)
        .timeout_resolve(Some(patience))
        .timeout_connect(Some(patience));
    let agent: Agent =
        config.timeout_recv_response(Some(patience)).timeout_global(Some(MAX_DOWNLOAD)).build().into();
    let mut unreachable = UNREACHABLE.lock().ok()?;
    servers.split_whitespace().find_map(|server| {
        let url = format!("{}/buildid/{hex}/debuginfo", server.trim_end_matches('/'));
        let response = (!unreachable.iter().any(|known| known == server)).then(|| agent.get(url).call())?;
        unreachable.extend(
            matches!(&response, Err(error) if !matches!(error, ureq::Error::StatusCode(_)))
                .then(|| server.into()),
        );
        let mut body = response.ok()?.into_body().into_with_config().limit(MAX_SIZE).reader();
        let mut draft = fs::create_dir_all(&folder).and_then(|()| NamedTempFile::new_in(&folder)).ok()?;
        io::copy(&mut body, &mut draft).ok()?;
        Elf::open(draft.as_file()).ok().filter(|elf| super::debug_file::has_id(elf, build_id))?;
        draft.persist(&path).ok().map(|_| path.clone())
    })
}

fn cache() -> Option<PathBuf> {
    let path = |name: &str| var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
    let general = || path("XDG_CACHE_HOME").or_else(|| Some(path("HOME")?.join(".cache")));
    path("DEBUGINFOD_CACHE_PATH").or_else(|| Some(general()?.join("debuginfod_client")))
}
