//! `top` of a real process, on ratatui's test backend.

use std::sync::Arc;

use fiberscope_tui::top::ratatui::Terminal;
use fiberscope_tui::top::ratatui::backend::TestBackend;
use fiberscope_tui::top::ratatui::buffer::Buffer;
use fiberscope_tui::top::ratatui::crossterm::event::KeyCode;
use fiberscope_tui::top::{Action, Board, Event, History, State, draw};
use fiberscope_unwinder::snapshot::Target;

use crate::Running;

/// The view, with what feeds it.
pub struct Screen {
    /// What is shown.
    pub state: State,
    /// What it is shown on.
    pub terminal: Terminal<TestBackend>,
    target: Target,
    history: History,
}

impl Screen {
    /// Takes the first snapshot.
    pub fn of(running: &Running, (width, height): (u16, u16), has_colour: bool) -> Self {
        let mut target = Target::process(running.pid().parse().expect("it is a number"), &Default::default())
            .expect("it is our child");
        let mut history = History::default();
        let board = Board::new(target.snapshot().expect("it is our child"), &mut history);
        let terminal = Terminal::new(TestBackend::new(width, height)).expect("it cannot fail");
        Self { state: State::new(Arc::new(board), has_colour), terminal, target, history }
    }

    /// Takes another.
    pub fn refresh(&mut self) {
        let board = Board::new(self.target.snapshot().expect("it is our child"), &mut self.history);
        self.state.update(Event::Board(Arc::new(board)));
    }

    /// Presses a key for each character. `\n`, `\t`, `\x1b` and `\x08` are Enter, Tab, Esc and Backspace.
    pub fn press(&mut self, keys: &str) -> Option<Action> {
        let code = |key: char| match key {
            '\n' => KeyCode::Enter,
            '\t' => KeyCode::Tab,
            '\x1b' => KeyCode::Esc,
            '\x08' => KeyCode::Backspace,
            _ => KeyCode::Char(key),
        };
        keys.chars().fold(None, |_, key| self.state.update(Event::Key(code(key).into())))
    }

    /// Draws.
    pub fn cells(&mut self) -> &Buffer {
        if let Some(path) = self.state.wanted_source() {
            self.state.update(Event::Source(path.clone(), std::fs::read_to_string(&*path).ok()));
        }
        self.terminal.draw(|frame| draw(frame, &self.state)).expect("it cannot fail");
        self.terminal.backend().buffer()
    }

    /// Draws, and gives the lines with each run of spaces as one.
    pub fn text(&mut self) -> String {
        let cells = self.cells();
        let lines = cells
            .content
            .chunks(cells.area.width.max(1).into())
            .map(|line| line.iter().map(|cell| cell.symbol()).collect::<String>());
        lines.map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ") + "\n").collect()
    }
}
