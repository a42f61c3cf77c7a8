//! Killing the tool, at any moment, does nothing to the target. `KILLS` sets how many times.

use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use fiberscope_tests::*;
use nix::libc::{SIGCONT, SIGRTMIN, SIGSTOP};

#[test]
fn no_signal_is_lost_or_added_and_nothing_stays_traced_or_stopped() {
    let folder = tempfile::tempdir().unwrap();
    let mut target = Running::ready(&mut Command::new(compile(folder.path(), "signals.c", &[])));
    let kills: usize = std::env::var("KILLS").map_or(48, |count| count.parse().unwrap());
    let (mut random, mut sent, mut while_traced) = (fastrand::Rng::with_seed(8), 0, 0);
    let commands: [&[&str]; 8] = [
        &["dump"],
        &["core", "-o", "core"],
        &["record", "--engine", "ptrace", "-F", "9000", "-p"],
        &["record", "--timer", "-F", "9000", "-p"],
        &["record", "-p"],
        &["record", "--wall", "-F", "1000", "-p"],
        &["top"],
        &["top"],
    ];
    for (round, arguments) in (0..kills).zip(commands.iter().cycle()) {
        let is_stopped = random.u8(..5) == 0;
        if is_stopped {
            target.signal(SIGSTOP);
            target.wait_for_state("T");
        }
        let terminal = nix::pty::openpty(None, None).unwrap();
        let mut command = fiberscope();
        command
            .current_dir(&folder)
            .args(*arguments)
            .arg(target.pid())
            .env("TERM", "xterm")
            .stderr(Stdio::null());
        let mut tool =
            command.stdin(terminal.slave.try_clone().unwrap()).stdout(terminal.slave).spawn().unwrap();

        // A pause is short, so most kills are timed from its start. Signals keep coming meanwhile.
        let (start, is_aimed) = (Instant::now(), random.u8(..4) != 0);
        while is_aimed && !target.is_traced() && start.elapsed() < Duration::from_millis(300) {}
        let longest = if is_aimed { [100, 1000, 10_000][random.usize(..3)] } else { 100_000 };
        let end = Instant::now() + Duration::from_micros(random.u64(..longest));
        for _ in (0..200).take_while(|_| Instant::now() < end) {
            target.signal(SIGRTMIN());
            sent += 1;
        }
        while Instant::now() < end {}
        while_traced += usize::from(target.is_traced());
        tool.kill().and_then(|()| tool.wait()).unwrap();
        // Replacing a file takes two steps, between which a kill would leave the new one under another name.
        let _ = std::fs::remove_file(folder.path().join("core"));

        assert_eq!(target.status("TracerPid"), ["0"; 3], "{round} {arguments:?}");
        if is_stopped {
            target.wait_for_state("T");
            target.signal(SIGCONT);
        }
        target.assert_left_alone();
        let counts = |answer: String| {
            Vec::from_iter(answer.split(' ').take(2).map(|count| count.parse::<u64>().unwrap()))
        };
        wait_until("every signal has arrived", || counts(target.ask())[1] >= sent);
        assert_eq!(counts(target.ask()), [0, sent], "{round} {arguments:?}");
    }
    println!("{while_traced} of {kills} kills came while the target was traced");
    assert!(while_traced > 0);
    let left: Vec<_> = std::fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().file_name()).collect();
    assert!(left.iter().all(|name| name == "signals" || name == "core"), "{left:?}");
}
