//! Child processes that end with their test.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Output, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::{Duration, Instant};

use nix::libc;

/// Only a test that is going to fail waits this long.
const GIVE_UP: Duration = Duration::from_secs(120);

/// Polls until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < GIVE_UP, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A child, killed when this is dropped.
pub struct Running {
    child: Child,
    stdout: Receiver<String>,
    stderr: Receiver<String>,
}

impl Running {
    /// Starts a command.
    #[track_caller]
    pub fn start(command: &mut Command) -> Self {
        // SAFETY: these are plain system calls.
        unsafe {
            command.pre_exec(|| {
                libc::prctl(libc::PR_SET_PDEATHSIG, libc::SIGKILL);
                // Where Yama is on, the tools are its siblings and need its consent.
                libc::prctl(libc::PR_SET_PTRACER, libc::PR_SET_PTRACER_ANY);
                // A script that runs the tests in its background has these ignored.
                for signal in [libc::SIGINT, libc::SIGQUIT, libc::SIGHUP] {
                    libc::signal(signal, libc::SIG_DFL);
                }
                Ok(())
            });
        }
        let mut spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
        // A program that a test has just written is busy until another test's fork has got to its exec.
        wait_until("the program is free to run", || {
            let busy = spawned.as_ref().is_err_and(|error| error.raw_os_error() == Some(libc::ETXTBSY));
            if busy {
                spawned = command.spawn();
            }
            !busy
        });
        let mut child = spawned.unwrap_or_else(|error| {
            panic!("cannot run {command:?}: {error}; `tests/run` installs the peers")
        });
        Self { stdout: lines_of(child.stdout.take()), stderr: lines_of(child.stderr.take()), child }
    }

    /// Starts a fixture, and waits until it is set up.
    #[track_caller]
    pub fn ready(command: &mut Command) -> Self {
        let running = Self::start(command);
        let line = running.line();
        assert!(line.starts_with("ready"), "{line}");
        running
    }

    /// Like [`ready`](Self::ready), and waits until every thread has blocked.
    #[track_caller]
    pub fn asleep(command: &mut Command) -> Self {
        let running = Self::ready(command);
        running.wait_for_state("S");
        running
    }

    /// Its process id.
    pub fn pid(&self) -> String {
        self.child.id().to_string()
    }

    /// The next line of its standard output.
    #[track_caller]
    pub fn line(&self) -> String {
        let line = self.stdout.recv_timeout(GIVE_UP);
        line.unwrap_or_else(|_| panic!("no output; {}", self.stderr.try_iter().collect::<String>()))
            .trim_end()
            .into()
    }

    /// The next line of its standard error.
    #[track_caller]
    pub fn message(&self) -> String {
        self.stderr.recv_timeout(GIVE_UP).expect("it says something")
    }

    /// Reads its standard error up to a line with `text`.
    #[track_caller]
    pub fn wait_for_message(&self, text: &str) {
        let mut said = String::new();
        while !said.contains(text) {
            said += &self
                .stderr
                .recv_timeout(GIVE_UP)
                .unwrap_or_else(|_| panic!("it never said {text:?}, only:\n{said}"));
        }
    }

    /// Gives it an empty line, and returns its answer.
    pub fn ask(&mut self) -> String {
        self.child.stdin.as_mut().expect("it is piped").write_all(b"\n").expect("it is alive");
        self.line()
    }

    /// Sends it a signal.
    pub fn signal(&self, signal: libc::c_int) {
        // SAFETY: a plain system call, at a child that we have not reaped.
        assert_eq!(unsafe { libc::kill(self.child.id().cast_signed(), signal) }, 0);
    }

    /// The first word of a line of `/proc/PID/status`, for each of its threads.
    pub fn status(&self, key: &str) -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.pid())).expect("it is alive");
        let value = |text: String| {
            Some(text.split_once(&format!("\n{key}:"))?.1.split_whitespace().next()?.to_owned())
        };
        threads
            .filter_map(|thread| value(fs::read_to_string(thread.ok()?.path().join("status")).ok()?))
            .collect()
    }

    /// Whether its main thread is. This is quick enough to catch a moment.
    pub fn is_traced(&self) -> bool {
        !fs::read_to_string(format!("/proc/{}/status", self.pid()))
            .expect("it is alive")
            .contains("TracerPid:\t0")
    }

    /// Waits until every thread is in `state`, such as `S` or `T`.
    #[track_caller]
    pub fn wait_for_state(&self, state: &str) {
        wait_until(&format!("every thread is in state {state}"), || {
            self.status("State").iter().all(|now| now == state)
        });
    }

    /// The processor time that it has used in its own code.
    pub fn user_time(&self) -> Duration {
        self.time_in_stat(14)
    }

    /// That, and what the kernel has used for it.
    pub fn processor_time(&self) -> Duration {
        self.user_time() + self.time_in_stat(15)
    }

    /// Fields are numbered as in proc(5).
    fn time_in_stat(&self, field: usize) -> Duration {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.pid())).expect("it is alive");
        let ticks =
            stat.rsplit(") ").next().and_then(|fields| fields.split(' ').nth(field - 3)?.parse().ok());
        Duration::from_millis(10) * ticks.expect("the kernel gives a number")
    }

    /// Checks that no thread is traced or stopped.
    #[track_caller]
    pub fn assert_left_alone(&self) {
        assert!(self.status("TracerPid").iter().all(|tracer| tracer == "0"));
        wait_until("it runs", || {
            self.status("State").iter().all(|state| ["R", "S", "D"].contains(&state.as_str()))
        });
    }

    /// Waits for its end. Returns the output that has not been read yet.
    #[track_caller]
    pub fn finish(mut self) -> Output {
        let mut status: Option<ExitStatus> = None;
        wait_until("it exits", || {
            status = self.child.try_wait().expect("it is our child");
            status.is_some()
        });
        let rest = |lines: &Receiver<String>| {
            std::iter::from_fn(|| lines.recv_timeout(GIVE_UP).ok()).collect::<String>().into()
        };
        Output {
            status: status.expect("it has exited"),
            stdout: rest(&self.stdout),
            stderr: rest(&self.stderr),
        }
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn lines_of(pipe: Option<impl Read + Send + 'static>) -> Receiver<String> {
    let (send, lines) = mpsc::channel();
    let mut pipe = BufReader::new(pipe.expect("it is piped"));
    std::thread::spawn(move || {
        let mut line: Vec<u8> = Vec::new();
        while pipe.read_until(b'\n', &mut line).is_ok_and(|len| len > 0) {
            let _ = send.send(String::from_utf8_lossy(&std::mem::take(&mut line)).into_owned());
        }
    });
    lines
}

/// Runs a command to its end.
#[track_caller]
pub fn finish(command: &mut Command) -> Output {
    Running::start(command).finish()
}

/// Runs a command that must succeed, and returns its standard output.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = finish(command);
    assert!(output.status.success(), "{command:?}: {}\n{}", output.status, stderr(&output));
    stdout(&output)
}

/// Standard output, as text.
pub fn stdout(output: &Output) -> String {
    String::from_utf8_lossy(&output.stdout).into()
}

/// Standard error, as text.
pub fn stderr(output: &Output) -> String {
    String::from_utf8_lossy(&output.stderr).into()
}
