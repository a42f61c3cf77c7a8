//! Sets up the terminal, starts the threads, and runs the event loop.

use std::io::{self, Read};
use std::sync::mpsc::{self, Receiver, Sender};
use std::sync::{Arc, Once};
use std::thread;

use fiberscope_unwinder::snapshot::{Snapshot, Target};
use fiberscope_unwinder::target;
use fiberscope_unwinder::view::{Pace, Profile};
use ratatui::crossterm::event::{
    self as terminal_event, DisableMouseCapture, EnableMouseCapture, KeyEventKind, MouseEventKind,
};
use ratatui::crossterm::terminal::{
    EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode,
};
use ratatui::crossterm::{cursor, execute};
use ratatui::{Terminal, backend::CrosstermBackend};
use signal_hook::consts::{
    SIGALRM, SIGHUP, SIGINT, SIGPROF, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2, SIGVTALRM, SIGXCPU,
};
use signal_hook::iterator::Signals;

use super::feed::Feed;
use super::state::Need;
use super::{Action, Board, Event, State, draw};

/// The fatal signals that we catch, so as to close the view and restore the terminal before we exit.
const ENDING_SIGNALS: [i32; 10] =
    [SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGUSR1, SIGUSR2, SIGALRM, SIGVTALRM, SIGPROF, SIGXCPU];

/// Why the view could not be shown.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The first snapshot failed.
    #[error(transparent)]
    Target(#[from] target::Error),
    /// The terminal failed.
    #[error("cannot use the terminal: {0}; `fiberscope dump` needs none")]
    Terminal(#[from] io::Error),
}

/// Writes the files that the user saves. An error is a sentence to show to the user.
pub trait Files {
    /// Writes a dump to the file `name`, in the format that the name's ending picks.
    fn write_dump(&self, name: &str, snapshot: &Snapshot) -> Result<(), String>;
    /// Writes a profile to the file `name`, in the format that the name's ending picks.
    fn write_profile(&self, name: &str, profile: &Profile) -> Result<(), String>;
}

enum Input {
    Event(Event),
    Resize,
    /// Close the view. Holds the signal that caused this, or `None` if reading the terminal failed.
    End(Option<i32>),
}

/// Shows the view until the user quits or a signal arrives. Returns the signal's number, if any.
pub fn run(target: Target, pace: Pace, files: &dyn Files, has_colour: bool) -> Result<Option<i32>, Error> {
    let ((send, inputs), (need, needs), (send_first, first)) =
        (mpsc::channel(), mpsc::channel(), mpsc::channel());
    let to_loop = send.clone();
    thread::scope(|scope| {
        thread::Builder::new().spawn_scoped(scope, move || {
            let mut feed =
                Feed::new(target, pace, needs, |event: Event| _ = to_loop.send(Input::Event(event)));
            let first = feed.board();
            let started = first.as_ref().ok().map(|board| (board.snapshot.pid, board.interval.is_some()));
            let _ = send_first.send(first);
            if let Some((pid, is_live)) = started {
                feed.run(pid, is_live);
            }
        })?;
        let board: Arc<Board> = first.recv().map_err(io::Error::other)??;
        let mut signals = Signals::new(ENDING_SIGNALS)?;
        let on_signal = send.clone();
        // Send each signal to the event loop. If the loop has ended, let the signal kill us, since we may still be waiting
        // for the thread that reads the target to finish a slow lookup.
        let pass_on = move |signal: i32| {
            if on_signal.send(Input::End(Some(signal))).is_err() {
                let _ = signal_hook::low_level::emulate_default_handler(signal);
            }
        };
        thread::Builder::new().spawn(move || signals.forever().for_each(pass_on))?;
        let inputs = inputs;
        let _screen = Screen::take()?;
        thread::Builder::new().spawn(move || read_terminal(&send))?;
        Ok(show(State::new(board, has_colour), &inputs, need, files)?)
    })
}

fn show(
    mut state: State,
    inputs: &Receiver<Input>,
    need: Sender<Need>,
    files: &dyn Files,
) -> io::Result<Option<i32>> {
    // Dropping a `Terminal` prints an error if the tty is gone, so the value is never dropped.
    let mut terminal = std::mem::ManuallyDrop::new(Terminal::new(CrosstermBackend::new(io::stdout()))?);
    let mut needed = Need::Snapshots;
    loop {
        if let Some(path) = state.wanted_source() {
            state.update(Event::Source(path.clone(), read_source(&path)));
        }
        if std::mem::replace(&mut needed, state.need()) != needed {
            let _ = need.send(needed);
        }
        terminal.draw(|frame| draw(frame, &state))?;
        for input in inputs.recv().into_iter().chain(inputs.try_iter()) {
            let action = match input {
                Input::End(signal) => return Ok(signal),
                Input::Resize => None,
                Input::Event(event) => state.update(event),
            };
            let (name, written) = match (&action, &state.flame) {
                (Some(Action::Quit), _) => return Ok(None),
                (Some(Action::SaveDump(name)), _) => (name, files.write_dump(name, &state.board.snapshot)),
                (Some(Action::SaveProfile(name)), Some(flame)) => {
                    (name, files.write_profile(name, &flame.profile))
                }
                _ => continue,
            };
            state
                .update(Event::Notice(written.map_or_else(|problem| problem, |()| format!("Wrote {name}."))));
        }
    }
}

fn read_terminal(send: &Sender<Input>) {
    while let Ok(event) = terminal_event::read() {
        let input = match event {
            terminal_event::Event::Key(key) if key.kind != KeyEventKind::Release => {
                Input::Event(Event::Key(key))
            }
            terminal_event::Event::Mouse(mouse) if mouse.kind == MouseEventKind::ScrollDown => {
                Input::Event(Event::Wheel(1))
            }
            terminal_event::Event::Mouse(mouse) if mouse.kind == MouseEventKind::ScrollUp => {
                Input::Event(Event::Wheel(-1))
            }
            terminal_event::Event::Resize(..) => Input::Resize,
            _ => continue,
        };
        let _ = send.send(input);
    }
    let _ = send.send(Input::End(None));
}

/// Reads the start of a regular file. The path comes from the target, so it could name a pipe or a device.
fn read_source(path: &str) -> Option<String> {
    const MAX_SOURCE: u64 = 4 << 20;
    let len = std::fs::metadata(path).ok().filter(|metadata| metadata.is_file())?.len();
    let mut bytes: Vec<u8> = Vec::new();
    std::fs::File::open(path).ok()?.take(len.min(MAX_SOURCE)).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into())
}

/// A guard that keeps the terminal in raw mode and on the alternate screen until dropped.
struct Screen;

impl Screen {
    fn take() -> io::Result<Self> {
        static HOOK: Once = Once::new();
        // A panic on any thread restores the terminal and exits, so the message is readable and no frozen view stays.
        HOOK.call_once(|| {
            let report = std::panic::take_hook();
            std::panic::set_hook(Box::new(move |panic| {
                drop(Self);
                report(panic);
                std::process::exit(101);
            }));
        });
        enable_raw_mode()?;
        let screen = Self;
        execute!(io::stdout(), EnterAlternateScreen, EnableMouseCapture).map(|()| screen)
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = execute!(io::stdout(), DisableMouseCapture, LeaveAlternateScreen, cursor::Show);
        let _ = disable_raw_mode();
    }
}
