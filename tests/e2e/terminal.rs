//! The real `top`, in a real terminal.

use std::fs;
use std::net::TcpListener;
use std::path::Path;
use std::process::Command;

use fiberscope_tests::*;
use fiberscope_tui::Profile;
use fiberscope_tui::top::{self, Files};
use fiberscope_unwinder::snapshot::{Snapshot, Target};
use fiberscope_unwinder::view::Pace;
use nix::libc::{SIGKILL, SYS_bpf};
use tempfile::TempDir;

/// A tmux server of our own, with a shell that runs `top` and then says how the terminal is.
struct Tmux(TempDir);

impl Tmux {
    fn top(prefix: &[&str], subject: &str) -> Self {
        let (tmux, program) =
            (Self(tempfile::tempdir().unwrap()), fiberscope().get_program().to_str().unwrap().to_owned());
        let script = "before=$(stty -g); sh -c 'echo $$ >pid; exec \"$@\"' - \"$@\"; echo status $?; [ $(stty -g) = $before ] && echo restored; read _";
        let folder = tmux.0.path().to_str().unwrap();
        tmux.run(
            &[
                &["new", "-d", "-x", "80", "-y", "24", "-c", folder, "sh", "-c", script, "-"],
                prefix,
                &[&program, "top", subject],
            ]
            .concat(),
        );
        tmux
    }

    fn command(&self) -> Command {
        let mut command = Command::new("tmux");
        command.args(["-u", "-f", "/dev/null", "-S"]).arg(self.0.path().join("socket"));
        command
    }

    fn run(&self, arguments: &[&str]) -> String {
        // The server lives on, and would keep a pipe open.
        let (out, path) = (fs::File::create(self.file("out")).unwrap(), self.file("out"));
        assert!(self.command().args(arguments).stdout(out).status().unwrap().success());
        fs::read_to_string(path).unwrap()
    }

    fn file(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    #[track_caller]
    fn send(&self, keys: &[&str], expected: &[&str]) {
        if !keys.is_empty() {
            self.run(&[&["send-keys"], keys].concat());
        }
        let mut last = String::new();
        wait_until(&format!("the screen has {expected:?}"), || {
            let screen = self.run(&["capture-pane", "-p"]);
            if screen != last {
                println!("{screen}");
            }
            last = screen;
            expected.iter().all(|text| last.contains(text))
        });
    }

    #[track_caller]
    fn assert_restored(&self, status: &str) {
        self.send(&[], &[status, "restored"]);
        assert_eq!(
            self.run(&["display", "-p", "#{alternate_on} #{cursor_flag} #{mouse_any_flag}"]),
            "0 1 0\n"
        );
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        let _ = self.command().arg("kill-server").status();
    }
}

#[test]
#[ignore = "needs tmux and wrk"]
fn a_server_under_load_is_filtered_selected_and_profiled() {
    let port = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let server = Running::ready(&mut fixture(Build::Release, "server", &port.to_string()));
    let _load = Running::start(Command::new("wrk").args([
        "-t1",
        "-c50",
        "-d600",
        &format!("http://127.0.0.1:{port}/"),
    ]));
    let folder = tempfile::tempdir().unwrap();
    let deny = compile(folder.path(), "deny.c", &[]);
    for prefix in [&[][..], &[deny.to_str().unwrap(), &SYS_bpf.to_string()]] {
        let tmux = Tmux::top(prefix, &server.pid());
        tmux.send(&[], &["server::read_request", ", every "]);
        tmux.send(&["/", "accept_conn", "Enter"], &["with \"accept_conn\""]);
        tmux.send(
            &["/", "C-u", "listener::accept", "Enter", "Enter"],
            &["> server::accept_connections", "1 of 1 members", "Esc back"],
        );
        tmux.send(&["w", "C-u", "d.json", "Enter"], &["Wrote d.json"]);
        assert!(fs::read_to_string(tmux.file("d.json")).unwrap().contains("server::read_request"));
        tmux.send(&["3"], &["[fiber]", "samples taken"]);
        tmux.send(
            &["Down", "Enter", "w", "C-u", "p.folded", "Enter"],
            &["%  server::main", "Wrote p.folded"],
        );
        assert!(fs::read_to_string(tmux.file("p.folded")).unwrap().contains(";[fiber];"));
        tmux.run(&["resize-window", "-x", "200", "-y", "60"]);
        tmux.send(&["2"], &[&"─".repeat(150)]);
        tmux.send(&["q"], &[]);
        tmux.assert_restored("status 0");
        server.assert_left_alone();
    }
}

#[test]
#[ignore = "needs tmux"]
fn the_last_snapshot_outlives_the_target_and_a_signal_restores_the_terminal() {
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "7"));
    let folder = tempfile::tempdir().unwrap();
    let core = our_core(&target, folder.path(), &[]).0;
    let tmux = Tmux::top(&[], &target.pid());
    tmux.send(&[], &["parked::Read"]);
    target.signal(SIGKILL);
    tmux.send(&["j"], &["EXITED", "> parked::wait_for_lock"]);
    succeed(Command::new("sh").args(["-c", "kill -TERM $(cat \"$0\")"]).arg(tmux.file("pid")));
    tmux.assert_restored("status 143");

    let tmux = Tmux::top(&[], Path::to_str(&core).unwrap());
    tmux.send(&[], &["a core", "parked::Read"]);
    tmux.send(&["3"], &["A core has no samples"]);
    tmux.send(&["C-c"], &[]);
    tmux.assert_restored("status 0");
}

#[test]
#[ignore = "needs tmux"]
fn a_panic_restores_the_terminal() {
    struct Panics;
    impl Files for Panics {
        fn write_dump(&self, _: &str, _: &Snapshot) -> Result<(), String> {
            panic!("planted")
        }
        fn write_profile(&self, _: &str, _: &Profile) -> Result<(), String> {
            panic!("planted")
        }
    }
    // The terminal runs this test again, in the place of the command.
    if let Ok(pid) = std::env::var("VIEW_OF") {
        top::run(
            Target::process(pid.parse().unwrap(), &Default::default()).unwrap(),
            Pace::new(false),
            &Panics,
            false,
        )
        .unwrap();
        return;
    }
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "7"));
    let (view_of, tests) = (format!("VIEW_OF={}", target.pid()), std::env::current_exe().unwrap());
    let this = ["--ignored", "--nocapture", "--exact", "terminal::a_panic_restores_the_terminal"];
    let tmux =
        Tmux::top(&[&["env", "RUST_BACKTRACE=0", &view_of, tests.to_str().unwrap()][..], &this].concat(), "");
    tmux.send(&[], &["parked::Read"]);
    tmux.send(&["w", "Enter"], &["planted"]);
    tmux.assert_restored("status 101");
    target.assert_left_alone();
}

#[test]
#[ignore = "needs tmux"]
fn an_abort_and_a_stray_signal_restore_the_terminal() {
    let target = Running::asleep(&mut fixture(Build::Release, "parked", "7"));
    for (signal, status) in [("-ABRT", "status 134"), ("-USR1", "status 138")] {
        let tmux = Tmux::top(&["prlimit", "--core=0"], &target.pid());
        tmux.send(&[], &["parked::Read"]);
        let pid = fs::read_to_string(tmux.file("pid")).unwrap();
        succeed(Command::new("sh").args(["-c", &format!("kill {signal} {pid}")]));
        tmux.assert_restored(status);
    }
}

#[test]
fn without_a_terminal_it_points_to_dump() {
    let output = finish(fiberscope().args(["top", "core"]));
    assert!(output.status.code() == Some(2) && stderr(&output).contains("use `fiberscope dump`"));
}
