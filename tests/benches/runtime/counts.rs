//! Instructions, stores and pages beside OCaml's. Unlike times, these are the same on every processor.

use std::collections::HashSet;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use fiberscope_tests::handlers_bench::PROGRAMS;
use fiberscope_tests::peer;

use crate::{recursion, switches};

/// The variable that has this benchmark run one program, whose name and input are its arguments.
const COUNTED: &str = "COUNTED";

/// Returns true if this process is one that is counted.
pub fn has_run_one() -> bool {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let (Some(_), [name, input]) = (std::env::var_os(COUNTED), &arguments[..]) else { return false };
    let run: fn(u64) -> u64 = match &**name {
        "round_trips" => switches::deep_handler,
        "lives" => switches::lives,
        "fib" => recursion::fib::<true>,
        "ack" => |n| recursion::ack::<true>(3, n),
        _ => PROGRAMS.iter().find(|program| program.name == name).expect("it is in the suite").run,
    };
    println!("{}", run(input.parse().expect("it is a number")));
    true
}

/// The instructions, the stores and the distinct pages of data of a command, from valgrind's trace.
fn count(command: &Command) -> [f64; 3] {
    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--tool=lackey", "--trace-mem=yes"]).arg(command.get_program()).args(command.get_args());
    let mut child = valgrind
        .env(COUNTED, "1")
        .stdout(Stdio::null())
        .stderr(Stdio::piped())
        .spawn()
        .expect("it is installed");
    let (mut instructions, mut stores, mut pages) = (0, 0, HashSet::<u64>::new());
    for line in BufReader::new(child.stderr.take().expect("it is piped")).lines().map_while(Result::ok) {
        match line.split_at_checked(3) {
            Some(("I  ", _)) => instructions += 1,
            Some((kind @ (" L " | " S " | " M "), access)) => {
                stores += usize::from(kind != " L ");
                pages.extend(
                    access
                        .split(',')
                        .next()
                        .and_then(|it| u64::from_str_radix(it, 16).ok())
                        .map(|it| it >> 12),
                );
            }
            _ => {}
        }
    }
    assert!(child.wait().expect("it is our child").success());
    [instructions, stores, pages.len()].map(|count| count as f64)
}

/// Each figure is the difference between a run with a larger input and one with a smaller, so that starting up cancels out.
pub fn run() {
    println!(
        "\n| For each | Instructions | OCaml's | Stores | OCaml's | New pages | OCaml's |\n|---|--:|--:|--:|--:|--:|--:|"
    );
    for (title, file, program, inputs, operations) in [
        ("perform and resume", "effects", "round_trips", [1000, 2000], 1000.0),
        ("create, perform, resume and return", "effects", "lives", [1000, 2000], 1000.0),
        ("call under a handler, in fib", "effects", "fib", [14, 15], 754.0),
        ("nested handler, in ack(3, 5) less ack(3, 4)", "effects", "ack", [4, 5], 16_002.0),
        ("prime from 200 to 400, in handler_sieve", "handlers_bench", "handler_sieve", [200, 400], 32.0),
    ] {
        let [ours, theirs] = [std::env::current_exe().expect("it runs"), peer(file)].map(|path| {
            let [less, more] =
                inputs.map(|input| count(Command::new(&path).args([program, &input.to_string()])));
            [0, 1, 2].map(|index| (more[index] - less[index]) / operations)
        });
        println!(
            "| {title} | {:.0} | {:.0} | {:.0} | {:.0} | {:.3} | {:.3} |",
            ours[0], theirs[0], ours[1], theirs[1], ours[2], theirs[2]
        );
    }
}
