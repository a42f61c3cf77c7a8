//! `record --push`: sends each profile to Pyroscope, on a thread of its own.

mod client;
mod queue;
mod request;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use fiberscope_unwinder::view::{Profile, View};

use self::client::{Client, Failure};
use self::queue::Queue;
use crate::output::tell;

const FIRST_BACK_OFF: Duration = Duration::from_millis(500);
const LONGEST_BACK_OFF: Duration = Duration::from_secs(30);
/// How long to wait, at the end of a recording, for the queued profiles to be sent.
const LAST_CHANCE: Duration = Duration::from_secs(10);

#[derive(clap::Args)]
#[group(skip)]
#[command(next_help_heading = "Pyroscope")]
pub struct Arguments {
    /// Send each profile to this server. Credentials come from PYROSCOPE_BASIC_AUTH_USER and PYROSCOPE_BASIC_AUTH_PASSWORD, or PYROSCOPE_AUTH_TOKEN
    // The URL is parsed later, since clap's error would print a URL that has a password in it.
    #[arg(long, value_name = "URL")]
    push: Option<String>,
    /// Give each profile this label. May be repeated
    #[arg(long, value_name = "KEY=VALUE", requires = "push", value_parser = parse_label)]
    label: Vec<(String, String)>,
    /// The label service_name [default: the name of the process, or `all processes`]
    #[arg(long, value_name = "NAME", requires = "push", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    service: Option<String>,
    /// The tenant, for a server that has several
    #[arg(long, value_name = "ID", requires = "push", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    tenant: Option<String>,
}

impl Arguments {
    pub fn is_given(&self) -> bool {
        self.push.is_some()
    }
}

fn parse_label(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = text
        .split_once('=')
        .filter(|(_, value)| !value.is_empty())
        .ok_or("give KEY=VALUE, such as region=eu")?;
    let is_name = key.starts_with(|first: char| !first.is_ascii_digit() && first != '.')
        && !key.starts_with("__")
        && key.chars().all(|it| it.is_ascii_alphanumeric() || it == '_' || it == '.');
    is_name
        .then(|| (key.into(), value.into()))
        .ok_or("a key has letters, digits, _ and . and starts with no digit, dot or __")
}

pub struct Pusher {
    queue: Arc<Queue>,
    labels: BTreeMap<String, String>,
    view: View,
}

impl Pusher {
    /// Starts the sender; `None` without `--push`. Samples get a thread or fiber label only if `view` splits by it.
    pub fn start(arguments: &Arguments, view: View) -> Result<Option<Self>> {
        let Some(url) = &arguments.push else { return Ok(None) };
        let (client, queue) = (Client::new(url, arguments.tenant.as_deref())?, Arc::new(Queue::default()));
        let for_thread = queue.clone();
        thread::Builder::new()
            .name("push".into())
            .spawn(move || send_all(&client, &for_thread))
            .context("cannot start a thread")?;
        let service = arguments.service.clone().map(|name| (request::SERVICE.into(), name));
        Ok(Some(Self { queue, labels: arguments.label.iter().cloned().chain(service).collect(), view }))
    }

    /// Encodes `profile` and queues it for sending. Never waits for the server.
    pub fn push(&self, profile: &Profile) {
        for parcel in request::encode(profile, &self.labels, self.view) {
            if parcel.samples > 0 && self.queue.add(parcel) {
                tell(
                    "warning: the queue of profiles to push is full, so the oldest are being dropped; see to the server",
                );
            }
        }
    }

    /// Waits up to `LAST_CHANCE` for the queue to drain, and prints the totals. Fails if every profile was dropped.
    pub fn finish(self) -> Result<()> {
        let (sent, dropped) = self.queue.close(LAST_CHANCE);
        tell(format_args!("pushed {sent}, and dropped {dropped}"));
        ensure!(
            sent.profiles > 0 || dropped.profiles == 0,
            "the server has taken no profile; unless a warning says more, it did not answer in time, so see that it is well"
        );
        Ok(())
    }
}

fn send_all(client: &Client, queue: &Queue) {
    let (mut back_off, mut last_cause) = (FIRST_BACK_OFF, None::<String>);
    while let Some(parcel) = queue.next() {
        let result = client.send(&parcel.body);
        // Report each outage once, not at every retry.
        let cause = result.as_ref().err().map(Failure::to_string);
        match &cause {
            _ if cause == last_cause => {}
            Some(cause) => tell(format_args!("warning: {cause}")),
            None => tell("pushing works again"),
        }
        last_cause = cause;
        match result {
            Err(Failure::ForNow { retry_after, .. }) => {
                if queue.put_back() {
                    tell(
                        "warning: the server takes other profiles but never one of them, so that one is dropped",
                    );
                }
                // Add jitter, so that machines that lost the server together do not all retry together.
                queue
                    .back_off(back_off.mul_f64(0.5 + fastrand::f64() / 2.0), retry_after.unwrap_or_default());
                back_off = LONGEST_BACK_OFF.min(2 * back_off);
            }
            _ => {
                queue.settle(result.is_ok());
                back_off = FIRST_BACK_OFF;
            }
        }
    }
}
