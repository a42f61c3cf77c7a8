//! The longest that a dump keeps a running thread from running, beside Go's own profile, and how often `top` can look.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use fiberscope_tests::*;
use fiberscope_tui::top::{Board, History};
use fiberscope_unwinder::snapshot::Target;
use fiberscope_unwinder::view::Pace;
use nix::libc::SIGUSR1;

const COUNT: &str = "1000000";
const ROUNDS: usize = 15;

type Act = fn(&Running);

fn main() {
    if is_picked("nonblocking pace") {
        pace();
    }
    if is_picked("nonblocking gaps") {
        gaps();
    }
}

/// The seconds that `act` takes, and the target's longest gap meanwhile, in milliseconds.
fn gap_during(target: &mut Running, act: impl FnOnce(&Running)) -> [f64; 2] {
    target.ask();
    let start = Instant::now();
    act(target);
    [start.elapsed().as_secs_f64(), target.ask().parse::<f64>().expect("it is a number") * 1000.0]
}

fn dump(target: &Running, options: &[&str]) {
    let status =
        fiberscope_optimised().args(["dump", &target.pid()]).args(options).stdout(Stdio::null()).status();
    assert!(status.expect("it is built").success());
}

fn gaps() {
    println!(
        "\n| 1,000,000 of | While | Takes | Longest gap | Its range | To the plain dump's |\n|---|---|--:|--:|--:|--:|"
    );
    let mut of_go = Command::new(peer("go_gaps"));
    of_go.arg(COUNT);
    // The command is built before this is pinned. Go's reader of the clock moves itself to the other processor.
    fiberscope_optimised();
    for (title, mut command, processor) in
        [("Fibers", fixture(Build::Release, "gaps", COUNT), 1), ("Goroutines", of_go, 0)]
    {
        pin_to(processor);
        let mut target = Running::ready(&mut command);
        pin_to(0);
        let mut acts: Vec<(&str, Act)> = vec![
            ("`dump`", |target| dump(target, &[])),
            ("`dump --nonblocking`", |target| dump(target, &["--nonblocking"])),
            ("A loop that only keeps our processor busy", |_| {
                let start = Instant::now();
                while start.elapsed() < Duration::from_millis(1500) {}
            }),
        ];
        if title == "Goroutines" {
            acts.push(("Go's profile", |target| {
                target.signal(SIGUSR1);
                assert_eq!(target.line(), "written");
            }));
        }
        let round = |_| Vec::from_iter(acts.iter().map(|(_, act)| gap_during(&mut target, act)));
        let rounds: Vec<Vec<[f64; 2]>> = (0..ROUNDS).map(round).collect();
        let column = |act: usize, field: usize| rounds.iter().map(move |round| round[act][field]);
        for (act, (name, _)) in acts.iter().enumerate() {
            let [time, gap] = [0, 1].map(|field| median(column(act, field)));
            let (least, most) = (column(act, 1).fold(f64::MAX, f64::min), column(act, 1).fold(0.0, f64::max));
            let ratio = gap / median(column(0, 1));
            println!(
                "| {title} | {name} | {time:.2} s | {gap:.2} ms | {least:.2} to {most:.2} ms | {ratio:.4} |"
            );
        }
    }
}

fn pace() {
    println!(
        "\n| `top` on | Pause | Least interval | With `--blocking` | Least interval |\n|---|--:|--:|--:|--:|"
    );
    let mut of_tokio = Command::new(on_tokio(TokioBuild::Release));
    of_tokio.args(["moving", "50000"]);
    let mut of_corosensei = fixture(Build::Release, "moving", "corosensei");
    of_corosensei.arg("10000");
    let programs = [
        ("50,000 fibers", fixture(Build::Release, "gaps", "50000")),
        ("50,000 tokio tasks", of_tokio),
        ("10,000 of corosensei", of_corosensei),
    ];
    for (title, mut command) in programs {
        let running = Running::ready(&mut command);
        let cells = [false, true].map(|is_blocking| {
            let opened = Target::process(running.pid().parse().expect("it is a number"), &Default::default());
            let (mut target, mut pace, mut history) =
                (opened.expect("it is our child"), Pace::new(is_blocking), History::default());
            let round = |_| {
                let board = Board::new(pace.snapshot(&mut target).expect("it is alive"), &mut history);
                [board.snapshot.pause.unwrap_or_default(), pace.end_round()].map(|time| time.as_secs_f64())
            };
            let rounds: Vec<[f64; 2]> = (0..=ROUNDS).map(round).collect();
            let [pause, interval] = [0, 1].map(|field| median(rounds[1..].iter().map(|round| round[field])));
            format!("{:.1} ms | {interval:.2} s", pause * 1000.0)
        });
        println!("| {title} | {} |", cells.join(" | "));
    }
}
