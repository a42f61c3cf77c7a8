//! The tasks of tokio, and their await backtraces.

use std::io::Write;
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::Command;

use fiberscope_tests::*;
use serde_json::{Value, json};

const BUILDS: [TokioBuild; 3] = [TokioBuild::Debug, TokioBuild::Release, TokioBuild::Old];
const SHAPES: &str = "fixtures/tokio/src/shapes.rs";

fn awaits(program: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

fn release(arguments: &[&str]) -> Command {
    awaits(&on_tokio(TokioBuild::Release), arguments)
}

/// A copy of the release build, made by objcopy.
fn copy(folder: &Path, name: &str, options: &[&str]) -> PathBuf {
    succeed(
        Command::new("objcopy")
            .current_dir(folder)
            .args(options)
            .arg(on_tokio(TokioBuild::Release))
            .arg(name),
    );
    folder.join(name)
}

/// The entry whose outermost function is this one of `shapes.rs`. A tokio that traces puts a wrapper around that.
#[track_caller]
fn task<'a>(dump: &'a Value, function: &str) -> &'a Value {
    let name = format!("awaits::shapes::{function}");
    let is_it = |entry: &&Value| {
        functions(entry).into_iter().rfind(|it| !it.starts_with("tracing::")) == Some(&*name)
    };
    continuations(dump).iter().find(is_it).unwrap_or_else(|| panic!("no {function} in {dump}"))
}

/// The function and line of each frame in `shapes.rs`.
fn own_frames(stack: &Value) -> Vec<(&str, usize)> {
    let frames = stack["frames"].as_array().unwrap().iter();
    let own =
        frames.filter(|frame| frame["file"].as_str().is_some_and(|file| file.ends_with("src/shapes.rs")));
    // The two manglings spell a method's type differently.
    let name = |function| match function {
        "<awaits::shapes::Database<u8>>::query" => Some("Database<T>::query"),
        other => other.strip_prefix("awaits::shapes::"),
    };
    own.filter_map(|it| Some((name(it["function"].as_str()?)?, it["line"].as_u64()? as usize))).collect()
}

fn marked(function: &str) -> (&str, usize) {
    (function, line_with(SHAPES, &format!("// {}", function.rsplit("::").next().unwrap())))
}

#[test]
fn every_executor_is_counted_exactly_in_every_build() {
    for build in BUILDS {
        let (target, truth) = Truth::asleep(&mut awaits(&on_tokio(build), &["parked", "7"]));
        let dump = dump_json(&target, &[]);
        truth.assert_is(&dump, 0);
        assert!(continuations(&dump).iter().all(|entry| entry["runtime"] == "tokio"));
    }
}

#[test]
fn so_are_a_hundred_thousand_tasks() {
    let (target, truth) = Truth::asleep(&mut release(&["crowd", "100000"]));
    truth.assert_is(&dump_json(&target, &[]), 0);
}

#[test]
fn counts_stay_exact_while_tasks_come_and_go() {
    let (target, truth) = Truth::of(&mut release(&["parked", "7", "churn"]));
    for _ in 0..dumps_in_churn() {
        let dump = dump_json(&target, &[]);
        truth.assert_is(&dump, 5);
        assert_eq!(dump["warnings"], json!([]));
    }
}

#[test]
#[ignore = "needs gdb and the kernel's cores"]
fn kernel_cores_and_others_give_what_the_process_gave() {
    let folder = tempfile::tempdir().unwrap();
    let (target, truth) = Truth::asleep(&mut with_cores(&release(&["parked", "3"]), folder.path()));
    truth.assert_is(&dump_json(&target, &[]), 0);
    assert_cores_agree(target, folder.path());
}

#[test]
fn types_are_read_from_a_file_that_was_split_off() {
    let folder = tempfile::tempdir().unwrap();
    copy(folder.path(), "types", &["--only-keep-debug", "--compress-debug-sections"]);
    let program = copy(folder.path(), "bare", &["--strip-all", "--add-gnu-debuglink=types"]);
    let (target, truth) = Truth::asleep(&mut awaits(&program, &["parked", "3"]));
    truth.assert_is(&dump_json(&target, &[]), 0);
}

#[test]
fn without_types_counts_are_exact_too() {
    let folder = tempfile::tempdir().unwrap();
    let (target, _) =
        Truth::asleep(&mut awaits(&copy(folder.path(), "bare", &["--strip-all"]), &["crowd", "100"]));
    let dump = dump_json(&target, &[]);
    assert_eq!((counts(&dump), &dump["warnings"]), (vec![40, 30, 20, 10], &json!([])));
}

#[test]
fn each_await_has_its_name_its_line_and_what_it_waits_for() {
    for build in BUILDS {
        let target = Running::start(&mut awaits(&on_tokio(build), &["shapes"]));
        let line = target.line();
        let descriptors: Vec<u64> = line.split(['=', ' ']).filter_map(|word| word.parse().ok()).collect();
        target.wait_for_state("S");
        let dump = dump_json(&target, &[]);
        let wait = |function: &str| &task(&dump, function)["wait"];
        assert_eq!((&dump["warnings"], counts(&dump).iter().sum::<u64>()), (&json!([]), 22), "{build:?}");

        let chain = ["nap", "Database<T>::query", "calls_method"];
        assert_eq!(own_frames(task(&dump, "calls_method")), chain.map(marked));
        assert_eq!(own_frames(task(&dump, "all")), [marked("all")]);
        assert_eq!(wait("joins")["id"], task(&dump, "calls_method")["id"]);
        assert_eq!(
            [&wait("reads")["id"], &wait("accepts")["id"]].map(|id| id.as_u64().unwrap())[..],
            descriptors
        );
        for (function, kind) in [
            ("calls_method", "timer"),
            ("joins", "task"),
            ("reads", "socket"),
            ("accepts", "socket"),
            ("receives", "channel"),
            ("sends", "full channel"),
            ("awaits_reply", "oneshot channel"),
            ("watches", "watch channel"),
            ("joins_set", "join set"),
            ("writes", "rwlock"),
            ("all", "notification"),
        ] {
            assert_eq!(
                (&wait(function)["kind"], &task(&dump, function)["branches"]),
                (&json!(kind), &json!([]))
            );
        }
        // That box is made by tokio's own code, whose types only the last build has.
        assert!(build != TokioBuild::Old || wait("waits_for_signal")["kind"] == "signal");
        let hours = |function: &str| (wait(function)["due_in_seconds"].as_f64().unwrap() / 3600.0).round();
        assert_eq!([hours("calls_method"), hours("by_hand"), hours("fans_out")], [1.0, 3.0, 1.0]);
        assert_eq!(task(&dump, "by_hand")["branches"], json!([]), "it polls one of its three fields");

        let branches = |function: &str| {
            let all = task(&dump, function)["branches"].as_array().unwrap().iter();
            let mut all =
                Vec::from_iter(all.map(|it| (it["wait"]["kind"].as_str(), it["count"].as_u64().unwrap())));
            all.sort_unstable();
            all
        };
        assert_eq!(branches("selects"), [(None, 1), (Some("channel"), 1), (Some("timer"), 1)]);
        assert_eq!(branches("joins_all"), [(Some("channel"), 1), (Some("timer"), 1)]);
        assert_eq!(branches("times_out"), [(Some("oneshot channel"), 1), (Some("timer"), 1)]);
        assert_eq!(branches("fans_out"), [(Some("timer"), 50)]);
        assert_eq!(own_frames(task(&dump, "selects")), ["nap", "selects"].map(marked));
        assert_eq!(own_frames(task(&dump, "joins_all")).last(), Some(&marked("joins_all")));

        assert_eq!(own_frames(task(&dump, "joins_by_futures")), ["nap", "joins_by_futures"].map(marked));

        let depth = |entry: &Value| functions(entry).iter().filter(|name| name.contains("recurses")).count();
        assert_eq!(
            Vec::from_iter(continuations(&dump).iter().map(depth).filter(|&it| it > 0)).iter().sum::<usize>(),
            6 + 251
        );
        let has_blocker =
            |stack: &&Value| functions(stack).iter().any(|name| name.contains("blocks_its_worker"));
        let stacks = [dump["threads"].as_array().unwrap(), continuations(&dump)];
        assert_eq!(stacks.map(|all| all.iter().filter(has_blocker).count()), [1, 0]);
        assert_eq!(
            stacks[0].iter().find(has_blocker).unwrap()["task"],
            wait("joins_blocker")["id"].as_u64().unwrap()
        );
    }
}

#[test]
fn the_text_and_top_fold_tokio_away_and_draw_the_branches() {
    let target = Running::asleep(&mut release(&["shapes"]));
    let text = dump(&target, &[]);
    assert_in_order(&text, &["2 threads: ", ": 2 idle tokio workers\n\n"]);
    assert_in_order(
        &text,
        &[
            "waiting on oneshot channel 0x",
            "┌─ oneshot",
            "│  awaits::shapes::awaits_reply",
            "├─ timer, due in 1 h 59 min",
            "times_out",
            "---- task",
        ],
    );
    assert!(
        !text.contains("  tokio::") && dump(&target, &["--full"]).contains("│  tokio::time::sleep::Sleep"),
        "{text}"
    );
    let mut screen = Screen::of(&target, (160, 50), false);
    screen.press("/times_out\n");
    assert_in_order(
        &screen.text(),
        &["1 in 1 stack", "oneshot channel", "also waits on timer, due in 1 h 59 min", "awaits_reply"],
    );
}

#[test]
fn a_wall_profile_has_the_tasks() {
    let folder = tempfile::tempdir().unwrap();
    let (target, path) = (Running::asleep(&mut release(&["crowd", "10"])), folder.path().join("wall.folded"));
    succeed(
        fiberscope()
            .args(["record", "--wall", "-d", "0.2", "-p", &target.pid(), "-o"])
            .arg(&path)
            .arg("-o")
            .arg(path.with_extension("svg")),
    );
    let profile = Folded::read(&path, String::new());
    let count = |function: &str, wait: &str| {
        let is_it =
            |stack: &[String]| stack[0] == "[suspended]" && stack.iter().any(|it| it.ends_with(function));
        profile.count(|stack| is_it(stack) && stack.last().unwrap() == wait)
    };
    let boxed = count("wait_in_box", "[waiting on notification]");
    assert!(boxed > 0 && count("wait_for_timer", "[waiting on timer]") == 4 * boxed, "{profile:?}");
    let names = Vec::from_iter(
        svg_boxes(&std::fs::read_to_string(path.with_extension("svg")).unwrap()).into_iter().map(|it| it.0),
    );
    assert!(
        names.iter().any(|it| it.starts_with("[idle tokio worker]"))
            && !names.iter().any(|it| it.starts_with("tokio::")),
        "{names:?}"
    );
}

#[test]
fn a_layout_that_is_not_known_gets_a_warning() {
    let folder = tempfile::tempdir().unwrap();
    let (source, program) = (folder.path().join("other.rs"), folder.path().join("other"));
    let main = r#"fn main() { println!("ready {}", std::hint::black_box("JoinHandle polled after completion")); loop { std::thread::park() } }"#;
    std::fs::write(&source, main).unwrap();
    succeed(Command::new("rustc").arg(source).arg("-o").arg(&program));
    let warnings = dump_json(&Running::asleep(&mut Command::new(program)), &[])["warnings"].to_string();
    assert_in_order(&warnings, &["the tasks of other are missing", "tokio", "not known"]);
}

#[test]
#[ignore = "needs wrk"]
fn an_axum_server_under_load_shows_its_stuck_handlers_and_loses_no_request() {
    let server = Running::start(&mut axum_server());
    let address = server.line().strip_prefix("ready ").unwrap().to_owned();
    let _clients = ["report", "report", "report", "pay", "refund"].map(|path| {
        let mut client = TcpStream::connect(&address).unwrap();
        write!(client, "GET /{path} HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
        client
    });
    let waiting_in = |dump: &Value, function: &str| -> u64 {
        let entries = continuations(dump).iter().filter(|entry| functions(entry).contains(&function));
        entries.map(|entry| entry["count"].as_u64().unwrap()).sum()
    };
    let is_stuck =
        |dump: &Value| waiting_in(dump, "axum_server::report") == 3 && dump["deadlocks"] != json!([]);
    wait_until("the handlers are stuck", || is_stuck(&dump_json(&server, &[])));

    let load = Running::start(Command::new("wrk").args([
        "-t1",
        "-c16",
        "-d1h",
        "--timeout",
        "1m",
        &format!("http://{address}/"),
    ]));
    let mut under_load = 0;
    wait_until("five dumps have seen the load", || {
        let dump = dump_json(&server, &[]);
        assert!(is_stuck(&dump), "{dump}");
        let waiters = dump["deadlocks"][0]["waits"].as_array().unwrap().iter();
        let mut waiters = Vec::from_iter(waiters.map(|it| it["waiter"]["function"].as_str().unwrap()));
        waiters.sort_unstable();
        assert_eq!(waiters, ["axum_server::pay", "axum_server::refund"]);
        under_load += usize::from(counts(&dump).iter().sum::<u64>() > 16);
        under_load == 5
    });
    load.signal(nix::libc::SIGINT);
    let report = stdout(&load.finish());
    assert!(
        report.contains("requests in") && !report.contains("errors") && !report.contains("Non-2xx"),
        "{report}"
    );
}
