//! Times a benchmark and its peers in turns, on one processor.

use std::process::Command;
use std::time::{Duration, Instant};

use fiberscope_tests::{is_picked, peer, pin_to, succeed};

/// A comparison goes on for this long, and for at least this many rounds.
const TIME: Duration = Duration::from_secs(8);
const ROUNDS: usize = 7;

/// A peer's way to do the same work.
pub struct Contender<'a> {
    name: &'a str,
    /// Gives the result and the seconds that it took.
    run: Box<dyn Fn() -> (u64, f64) + 'a>,
}

impl<'a> Contender<'a> {
    pub fn rust(name: &'a str, work: &'a dyn Fn() -> u64) -> Self {
        let run = move || {
            let start = Instant::now();
            (work(), start.elapsed().as_secs_f64())
        };
        Self { name, run: Box::new(run) }
    }

    /// One of the programs in `fixtures/ocaml/effects.ml`.
    pub fn ocaml(program: &'a str, input: u64) -> Self {
        Self::ocaml_in("effects", program, input)
    }

    /// One of the programs in a file of `fixtures/ocaml`, which times itself.
    pub fn ocaml_in(file: &'a str, program: &'a str, input: u64) -> Self {
        let run = move || {
            let output = succeed(Command::new(peer(file)).args([program, &input.to_string()]));
            let (result, seconds) = output.trim().split_once(' ').unwrap();
            (result.parse().unwrap(), seconds.parse().unwrap())
        };
        Self { name: "OCaml 5.3", run: Box::new(run) }
    }
}

fn heading() {
    static PRINTED: std::sync::Once = std::sync::Once::new();
    PRINTED
        .call_once(|| println!("\n| Benchmark | Ours | Peer | Peer's time | Ratio |\n|---|--:|---|--:|--:|"));
}

pub struct Table;

impl Table {
    pub fn start() -> Self {
        pin_to(0);
        Self
    }

    /// Prints the time of one of `operations` in the best round: other load only ever adds time.
    pub fn compare(&self, name: &str, operations: u64, ours: &dyn Fn() -> u64, peers: &[Contender<'_>]) {
        if !is_picked(name) {
            return;
        }
        let ours = Contender::rust("ours", ours);
        let round = |_| Vec::from_iter([&ours].into_iter().chain(peers).map(|contender| (contender.run)()));
        let start = Instant::now();
        let rounds: Vec<Vec<(u64, f64)>> =
            (0..).take_while(|&done| done < ROUNDS || start.elapsed() < TIME).map(round).collect();
        assert!(
            rounds.iter().flatten().all(|(result, _)| *result == rounds[0][0].0),
            "{name}: the results differ"
        );
        let time = |index: usize| {
            rounds.iter().map(|round| round[index].1).fold(f64::MAX, f64::min) / operations as f64
        };
        for (index, peer) in (1..).zip(peers) {
            heading();
            println!(
                "| {name} | {} | {} | {} | {:.2} |",
                label(time(0)),
                peer.name,
                label(time(index)),
                time(0) / time(index)
            );
        }
    }

    pub fn alone(&self, name: &str, seconds: f64) {
        heading();
        println!("| {name} | {} | | | |", label(seconds));
    }
}

fn label(seconds: f64) -> String {
    match seconds {
        ..1e-6 => format!("{:.1} ns", seconds * 1e9),
        ..1.0 => format!("{:.1} ms", seconds * 1e3),
        _ => format!("{seconds:.2} s"),
    }
}
