//! The HTTP client: the server's address and credentials, and one request. No message made here shows a credential.

use std::fmt;
use std::io::Read;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use ureq::http::{HeaderValue, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, http};

use crate::output::tell;

const PATH: &str = "/push.v1.PusherService/Push";
const TIMEOUT: Duration = Duration::from_secs(30);
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);
const USER: &str = "PYROSCOPE_BASIC_AUTH_USER";
const PASSWORD: &str = "PYROSCOPE_BASIC_AUTH_PASSWORD";
const TOKEN: &str = "PYROSCOPE_AUTH_TOKEN";

pub(super) struct Client {
    agent: Agent,
    url: String,
    headers: Vec<(&'static str, HeaderValue)>,
    /// The credentials to remove from error messages, since a server might quote them back.
    secrets: Vec<String>,
}

pub(super) enum Failure {
    ForNow { cause: String, retry_after: Option<Duration> },
    ForGood { cause: String, remedy: &'static str },
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::ForNow { cause, .. } => {
                write!(f, "cannot push for now ({cause}); profiles are queued, and tried again")
            }
            Self::ForGood { cause, remedy } => {
                write!(f, "the server refuses profiles ({cause}), so they are dropped; {remedy}")
            }
        }
    }
}

impl Client {
    pub fn new(base: &str, tenant: Option<&str>) -> Result<Self> {
        ensure!(
            !base.contains(['@', '?', '#']),
            "--push takes no credentials or query in its address; put those in {USER} and {PASSWORD}, or {TOKEN}"
        );
        let url = base.trim_end_matches('/').trim_end_matches(PATH).to_owned() + PATH;
        let parsed = url.parse::<Uri>().ok().filter(|uri| {
            let has_bad_port =
                uri.port().is_none() && uri.authority().is_some_and(|it| Some(it.as_str()) != uri.host());
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
                && !has_bad_port
        });
        let parsed = parsed.context(
            "--push needs an address such as https://pyroscope.example.com or http://localhost:4040",
        )?;
        let (authorization, secrets) = credentials()?.unzip();
        let host = parsed.host().unwrap_or_default().trim_matches(['[', ']']);
        let is_local = host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
        let is_plain = parsed.scheme_str() == Some("http");
        if authorization.is_some() && is_plain && !is_local {
            tell("warning: the credentials are sent in the clear; give --push an https address");
        }
        let header = |name: &'static str, value: &str, source: &str| {
            let value = HeaderValue::from_str(value).ok();
            value
                .map(|value| (name, value))
                .with_context(|| format!("{source} has a character that a header cannot have; remove it"))
        };
        let headers = [
            authorization.map(|value| header("authorization", &value, TOKEN)),
            tenant.map(|id| header("x-scope-orgid", id, "--tenant")),
        ];
        let headers = headers.into_iter().flatten().collect::<Result<_>>()?;
        Ok(Self { agent: agent(is_plain)?, url, headers, secrets: secrets.unwrap_or_default() })
    }

    pub fn send(&self, body: &[u8]) -> Result<(), Failure> {
        let request = self.agent.post(&self.url).content_type("application/proto");
        let request =
            self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value));
        let response = request.send(body).map_err(|error| Failure::ForNow {
            cause: self.without_secrets(error.to_string()),
            retry_after: None,
        })?;
        let (status, retry_after) = (response.status(), retry_after(&response));
        let is_page = response.body().mime_type() == Some("text/html");
        let cause = self.without_secrets(format!("{status}{}", explanation(response)));
        Err(match status.as_u16() {
            200..=299 if is_page => Failure::ForGood {
                cause: "it answers with a web page".into(),
                remedy: "check the address given to --push, and any sign-in before it",
            },
            200..=299 => return Ok(()),
            408 | 429 | 500.. => Failure::ForNow { cause, retry_after },
            401 | 403 => Failure::ForGood { cause, remedy: "check the credentials and --tenant" },
            300..=399 | 404 | 405 => Failure::ForGood { cause, remedy: "check the address given to --push" },
            _ => Failure::ForGood {
                cause,
                remedy: "check the labels, or make profiles smaller with --every or -F",
            },
        })
    }

    fn without_secrets(&self, text: String) -> String {
        const MAX_SHOWN: usize = 300;
        self.secrets
            .iter()
            .fold(text, |text, secret| text.replace(secret, "***"))
            .chars()
            .take(MAX_SHOWN)
            .collect()
    }
}

/// Reads the environment for the value of the `Authorization` header and the secrets in that value. `None` if unset.
fn credentials() -> Result<Option<(String, Vec<String>)>> {
    // Remove trailing line breaks, since a secret that was taken from a file often ends in one.
    let read = |name: &str| {
        Some(std::env::var(name).ok()?.trim_end_matches(['\r', '\n']).to_owned()).filter(|it| !it.is_empty())
    };
    Ok(match [USER, PASSWORD, TOKEN].map(read) {
        [None, None, None] => None,
        [None, None, Some(token)] => Some((format!("Bearer {token}"), vec![token])),
        [Some(user), Some(password), None] => {
            let encoded = BASE64_STANDARD.encode(format!("{user}:{password}"));
            Some((format!("Basic {encoded}"), vec![encoded, password]))
        }
        _ => bail!(
            "the credentials are incomplete or of two kinds; set either {USER} and {PASSWORD}, or {TOKEN}"
        ),
    })
}

fn agent(is_plain: bool) -> Result<Agent> {
    let trusted = if is_plain { Vec::new() } else { rustls_native_certs::load_native_certs().certs };
    ensure!(
        is_plain || !trusted.is_empty(),
        "no certificate authority is trusted here; install ca-certificates, or set SSL_CERT_FILE"
    );
    let roots = trusted.iter().map(|certificate| Certificate::from_der(certificate).to_owned());
    #[allow(deprecated, reason = "the other provider adds minutes of C to an install")]
    let tls = TlsConfig::builder()
        .unversioned_rustls_crypto_provider(Arc::new(rustls::crypto::ring::default_provider()))
        .root_certs(RootCerts::Specific(Arc::new(roots.collect())));
    // Follow no redirects, since one could send the credentials to another server.
    let config = Agent::config_builder().tls_config(tls.build()).max_redirects(0).http_status_as_error(false);
    Ok(config
        .timeout_global(Some(TIMEOUT))
        .user_agent(concat!("fiberscope/", env!("CARGO_PKG_VERSION")))
        .build()
        .into())
}

fn retry_after(response: &http::Response<Body>) -> Option<Duration> {
    let text = response.headers().get("retry-after")?.to_str().ok()?.trim();
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date).map(|time| time.min(LONGEST_RETRY_AFTER))
}

/// The server's reason for a failure, after ": ": the `message` of a JSON body (a Connect RPC error), or else the first
/// line of the body. Empty if there is none, or it is HTML. Reading the body also frees the connection for reuse.
fn explanation(response: http::Response<Body>) -> String {
    const MAX_READ: u64 = 64 << 10;
    let mut body: Vec<u8> = Vec::new();
    let _ = response.into_body().into_reader().take(MAX_READ).read_to_end(&mut body);
    let text = String::from_utf8_lossy(&body);
    let json: serde_json::Value = serde_json::from_str(&text).unwrap_or_default();
    let message = json["message"].as_str().or(text.lines().next()).unwrap_or_default().trim();
    if message.is_empty() || message.starts_with('<') { String::new() } else { format!(": {message}") }
}
