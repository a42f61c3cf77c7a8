//! `record --every` and `--push`.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use nix::libc::SIGINT;
use serde_json::{Value, json};
use tempfile::TempDir;

const PASSWORD: &str = "open sesame";
/// Of `user:open sesame`.
const ENCODED: &str = "dXNlcjpvcGVuIHNlc2FtZQ==";

struct Receiver {
    server: Running,
    url: String,
    _folder: TempDir,
}

impl Receiver {
    /// It refuses connections until it is asked.
    fn down(replies: &str, tls: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let arguments = [&[folder.path().to_str().unwrap(), replies], tls].concat();
        let server = Running::start(&mut script("python3", "receiver.py", &arguments));
        Self { url: server.line(), server, _folder: folder }
    }

    fn up(replies: &str, tls: &[&str]) -> Self {
        let mut receiver = Self::down(replies, tls);
        receiver.server.ask();
        receiver
    }

    fn request(&self) -> Value {
        serde_json::from_str(&self.server.line()).unwrap()
    }

    fn pusher(&self, target: &Running, options: &[&str]) -> Command {
        let mut command = fiberscope();
        command.args(["record", "-p", &target.pid(), "--every", "1", "--push", &self.url]).args(options);
        command.envs([
            ("PYROSCOPE_BASIC_AUTH_USER", "user"),
            ("PYROSCOPE_BASIC_AUTH_PASSWORD", PASSWORD),
            ("NO_PROXY", "*"),
        ]);
        command
    }
}

fn busy() -> Running {
    Running::ready(&mut fixture(Build::Release, "nested", "spin"))
}

fn pprof(request: &Value, options: &[&str]) -> String {
    succeed(
        Command::new("go")
            .args(["tool", "pprof", "-symbolize=none"])
            .args(options)
            .arg(request["profile"].as_str().unwrap()),
    )
}

fn samples_in(request: &Value) -> u64 {
    number_before(&pprof(request, &["-top", "-sample_index=samples"]), " total")
}

#[track_caller]
fn number_before(text: &str, word: &str) -> u64 {
    let start = text.rsplit_once(word).unwrap_or_else(|| panic!("no {word:?} in {text}")).0;
    start.rsplit([' ', '\n']).next().unwrap().replace(',', "").parse().unwrap()
}

fn files_in(folder: &Path) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    BTreeSet::from_iter(names).into_iter().collect()
}

#[test]
fn each_period_has_a_file_with_its_time_and_they_add_up() {
    let target = busy();
    for engine in ["auto", "ptrace"] {
        let folder = tempfile::tempdir().unwrap();
        let now =
            || succeed(Command::new("date").args(["-u", "+app-%Y%m%dT%H%M%SZ.folded"])).trim().to_owned();
        let before = now();
        let options = [
            "record",
            "--engine",
            engine,
            "-d",
            "3",
            "--every",
            "1",
            "-o",
            "app.folded",
            "-p",
            &target.pid(),
        ];
        let messages = stderr(&finish(fiberscope().current_dir(&folder).args(options)));
        let names = files_in(folder.path());
        assert!(
            (2..=3).contains(&names.len()) && before <= names[0] && *names.last().unwrap() <= now(),
            "{names:?} {messages}"
        );
        let counts =
            names.iter().map(|name| Folded::read(&folder.path().join(name), String::new()).count(|_| true));
        assert_eq!(counts.sum::<u64>(), number_before(&messages, " samples taken"));
    }
}

#[test]
#[ignore = "needs Go and Python"]
fn the_periods_add_up_to_the_samples_taken_through_an_outage() {
    let (target, mut receiver) = (busy(), Receiver::down("200,503,429,200", &[]));
    let recorder = Running::start(&mut receiver.pusher(&target, &[]));
    recorder.wait_for_message("cannot push for now");
    receiver.server.ask();
    let mut requests = Vec::from_iter((0..5).map(|_| receiver.request()));
    recorder.signal(SIGINT);
    let output = recorder.finish();
    let messages = stderr(&output);
    assert!(
        output.status.success() && messages.contains("dropped 0 profiles") && !messages.contains(ENCODED),
        "{messages}"
    );
    assert_in_order(&messages, &["503 Service Unavailable: not for Basic ***", "429", "works again"]);
    requests.extend(
        (3..number_before(messages.split(", and dropped").next().unwrap(), " profiles with"))
            .map(|_| receiver.request()),
    );

    // The same profile is sent again, and not before the server has said.
    assert!(
        requests[1]["profile"] == requests[2]["profile"] && requests[2]["profile"] == requests[3]["profile"]
    );
    assert!(requests[3]["time"].as_f64().unwrap() - requests[2]["time"].as_f64().unwrap() >= 2.0);
    let arrived = requests.iter().filter(|request| request["reply"] == "200").map(samples_in);
    assert_eq!(arrived.sum::<u64>(), number_before(&messages, " samples taken"));
}

#[test]
#[ignore = "needs Python"]
fn a_server_that_hangs_holds_no_period_up_and_what_it_never_took_is_counted() {
    let (target, receiver, folder) = (busy(), Receiver::up("hang", &[]), tempfile::tempdir().unwrap());
    let recorder = Running::start(receiver.pusher(&target, &["-o", "a.folded"]).current_dir(&folder));
    receiver.request();
    wait_until("more periods have ended", || files_in(folder.path()).len() >= 3);
    recorder.signal(SIGINT);
    let output = recorder.finish();
    let messages = stderr(&output);
    assert_in_order(&messages, &["pushed 0 profiles", "did not answer in time"]);
    assert_eq!(number_before(&messages, " samples\n"), number_before(&messages, " samples taken"));
    assert_eq!(output.status.code(), Some(2));
}

#[test]
#[ignore = "needs Go, Python and openssl"]
fn waits_are_pushed_over_tls_that_is_verified() {
    let folder = tempfile::tempdir().unwrap();
    let [certificate, key] =
        ["certificate", "key"].map(|name| folder.path().join(name).into_os_string().into_string().unwrap());
    let make = "req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    succeed(Command::new("openssl").args(make.split(' ')).args(["-out", &certificate, "-keyout", &key]));
    let (target, receiver) = (
        Running::asleep(&mut fixture(Build::Release, "parked", "7")),
        Receiver::up("200", &[&certificate, &key]),
    );
    Running::start(&mut receiver.pusher(&target, &["--wall"])).wait_for_message("certificate");

    let _recorder = Running::start(
        receiver.pusher(&target, &["--wall", "--split", "fiber"]).env("SSL_CERT_FILE", &certificate),
    );
    for request in [receiver.request(), receiver.request()] {
        assert_eq!(request["labels"], json!({ "__name__": "wall", "service_name": "parked" }));
        assert_in_order(
            &pprof(&request, &["-traces"]),
            &["Type: wall", "fiber:  reader", "parked::wait_for_request", "[suspended]"],
        );
    }
}

#[test]
#[ignore = "needs Python"]
fn no_credential_is_printed_and_a_refusal_says_what_to_check() {
    let (target, receiver) = (busy(), Receiver::up("401", &[]));
    let output = finish(&mut receiver.pusher(&target, &["-d", "1"]));
    assert_in_order(
        &stderr(&output),
        &["401 Unauthorized: not for Basic ***", "check the credentials", "dropped 1 profile"],
    );
    for (arguments, cause) in [
        (&["--push", "http://user:open sesame@127.0.0.1:1"][..], "takes no credentials"),
        (&["--push", "127.0.0.1:1"], "needs an address such as"),
        (&["--push", &receiver.url, "--label", "__name__=x"], "a key has"),
        (&["--label", "a=b"], "--push"),
        (&["--every", "0.5"], "from 1"),
    ] {
        let output = finish(fiberscope().args(["record", "-p", &target.pid()]).args(arguments));
        let messages = stderr(&output);
        assert!(
            output.status.code() == Some(2) && messages.contains(cause) && !messages.contains(PASSWORD),
            "{messages}"
        );
    }
}

#[test]
#[ignore = "needs pyroscope-io"]
fn a_request_is_like_that_of_pyroscopes_own_client() {
    let receiver = Receiver::up("200", &[]);
    let client = format!(
        "import pyroscope, time
pyroscope.configure(application_name='shop', server_address='{}', tags={{'region': 'eu'}}, tenant_id='seven',
    basic_auth_username='user', basic_auth_password='{PASSWORD}')
while time.process_time() < 0.5: pass
pyroscope.shutdown()",
        receiver.url
    );
    succeed(peers_python().args(["-c", &client]).env("NO_PROXY", "*"));
    let theirs = receiver.request();
    succeed(
        &mut receiver
            .pusher(&busy(), &["-d", "1", "--service", "shop", "--label", "region=eu", "--tenant", "seven"]),
    );
    let ours = receiver.request();

    assert_eq!(ours["path"], theirs["path"]);
    for header in ["content-type", "authorization", "x-scope-orgid"] {
        assert!(
            ours["headers"][header].is_string() && ours["headers"][header] == theirs["headers"][header],
            "{header}"
        );
    }
    // Theirs also say which client and which Python they are from.
    let mut labels = theirs["labels"].as_object().unwrap().clone();
    labels.retain(|key, _| !key.contains('.'));
    assert_eq!(ours["labels"], Value::from(labels));
    let shape = |request: &Value| {
        request["profile"].as_str().unwrap().rsplit('/').next().unwrap().replace(|it| it != '-', "x")
    };
    assert_eq!(shape(&ours), shape(&theirs));
    for request in [&ours, &theirs] {
        assert_in_order(
            &pprof(request, &["-raw"]),
            &["PeriodType: cpu nanoseconds", "Time: 20", "Duration: ", "cpu/nanoseconds"],
        );
    }
    let tags = pprof(&ours, &["-tags"]);
    assert!(tags.contains("process:") && !tags.contains("pid:") && !tags.contains("tid:"), "{tags}");
}
