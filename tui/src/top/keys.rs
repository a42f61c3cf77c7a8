//! What each key does.

use ratatui::crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::board::Grouping;
use super::list::Order;
use super::state::{Action, Focus, Mode, State, Tab};

const PAGE: isize = 10;

/// The lines of the help screen: the keys, and what the keys do.
pub(super) const HELP: [(&str, &str); 18] = [
    ("Tab, 1-4", "next tab, or that one"),
    ("↑ ↓, j k, wheel", "move; PgUp, PgDn, g and G go further"),
    ("Enter, →, l", "into the stack, then the members; zoom in"),
    ("Esc, ←, h", "back; zoom out; clear the search"),
    ("o", "go to the holder of what this waits for"),
    ("/", "search functions, files, waits, peers and names"),
    ("s", "sort by count, longest wait or growth"),
    ("b", "group by stack, effect or creation site"),
    ("u", "only those that have not moved since the last snapshot"),
    ("L", "only those that have leaked"),
    ("f", "show the frames of libraries too"),
    ("v", "show variables; this stops the process once"),
    ("Space, p", "pause, which leaves the process alone"),
    ("w", "write the dump or the profile to a file"),
    ("?", "this help"),
    ("q, Ctrl-C", "quit"),
    ("", ""),
    ("In the flamegraph", "↑ to the caller, ↓ to a callee, ← → sideways"),
];

impl State {
    pub(super) fn press(&mut self, KeyEvent { code, modifiers, .. }: KeyEvent) -> Option<Action> {
        self.notice = None;
        let has_control = modifiers.contains(KeyModifiers::CONTROL);
        match (&mut self.mode, code) {
            (_, KeyCode::Char('c')) if has_control => return Some(Action::Quit),
            (Mode::Keys | Mode::Help, KeyCode::Char('q')) => return Some(Action::Quit),
            (Mode::Keys, KeyCode::Char(letter @ ('d' | 'u'))) if has_control => {
                self.step(if letter == 'd' { PAGE } else { -PAGE })
            }
            (Mode::Keys, _) => self.command(code),
            (Mode::Saving(name), KeyCode::Enter) => {
                let save = if self.tab.shows_samples() { Action::SaveProfile } else { Action::SaveDump }(
                    std::mem::take(name),
                );
                self.mode = Mode::Keys;
                return Some(save);
            }
            (Mode::Help, _) | (Mode::Searching, KeyCode::Enter) | (Mode::Saving(_), KeyCode::Esc) => {
                self.mode = Mode::Keys
            }
            (Mode::Saving(name), _) => edit(name, code, has_control),
            (Mode::Searching, KeyCode::Up | KeyCode::Down) => self.command(code),
            (Mode::Searching, _) => {
                edit(&mut self.choice.search, code, has_control);
                if code == KeyCode::Esc {
                    self.mode = Mode::Keys;
                }
                self.choose(code == KeyCode::Esc);
            }
        }
        None
    }

    fn command(&mut self, code: KeyCode) {
        let (tab, before) = (self.tab as usize, self.choice.clone());
        let in_flame = self.tab == Tab::Flamegraph;
        match code {
            KeyCode::Tab => self.open(tab + 1),
            KeyCode::BackTab => self.open(tab + Tab::ALL.len() - 1),
            KeyCode::Char(digit @ '1'..='4') => self.open(digit as usize - '1' as usize),
            KeyCode::Down | KeyCode::Char('j') => self.step(1),
            KeyCode::Up | KeyCode::Char('k') => self.step(-1),
            KeyCode::PageDown => self.step(PAGE),
            KeyCode::PageUp => self.step(-PAGE),
            KeyCode::End | KeyCode::Char('G') => self.step(isize::MAX),
            KeyCode::Home | KeyCode::Char('g') => self.step(-isize::MAX),
            KeyCode::Right | KeyCode::Char('l') if in_flame => self.sidestep(true),
            KeyCode::Left | KeyCode::Char('h') if in_flame => self.sidestep(false),
            KeyCode::Enter | KeyCode::Right | KeyCode::Char('l') => self.enter(),
            KeyCode::Left | KeyCode::Char('h') if self.focus == Focus::List => {}
            KeyCode::Esc | KeyCode::Backspace | KeyCode::Left | KeyCode::Char('h') => self.leave(),
            KeyCode::Char('/') => (self.mode, self.focus) = (Mode::Searching, Focus::List),
            KeyCode::Char('?') | KeyCode::F(1) => self.mode = Mode::Help,
            KeyCode::Char(' ' | 'p') => self.paused = !self.paused,
            KeyCode::Char('v') if !self.tab.shows_samples() => self.shows_variables ^= true,
            KeyCode::Char('w') => self.offer_to_save(),
            KeyCode::Char('o') if !self.tab.shows_samples() => return self.go_to_holder(),
            KeyCode::Char('f') => {
                self.full = !self.full;
                self.choose_lines(false);
            }
            KeyCode::Char('s') if self.tab == Tab::Functions => {
                self.by_total = !self.by_total;
                self.choose(true);
            }
            _ if self.tab != Tab::Continuations => {}
            KeyCode::Char('s') => {
                self.choice.order = [Order::Wait, Order::Change, Order::Count][self.choice.order as usize]
            }
            KeyCode::Char('b') => {
                self.choice.grouping =
                    [Grouping::Effect, Grouping::Site, Grouping::Stack][self.choice.grouping as usize]
            }
            KeyCode::Char('u') => self.choice.only_unmoved ^= true,
            KeyCode::Char('L') => self.choice.only_leaked ^= true,
            _ => {}
        }
        if self.choice != before {
            self.focus = Focus::List;
            self.choose(self.choice.search != before.search);
        }
    }

    fn open(&mut self, tab: usize) {
        (self.tab, self.focus) = (Tab::ALL[tab % Tab::ALL.len()], Focus::List);
        self.choose(false);
    }

    pub(super) fn step(&mut self, by: isize) {
        fn shift<T>((items, place): &mut (Vec<T>, usize), by: isize) {
            *place = place.saturating_add_signed(by).min(items.len().saturating_sub(1));
        }
        match (self.tab, self.focus, &self.flame) {
            (Tab::Flamegraph, _, Some(flame)) => {
                let next = |&branch: &usize| {
                    if by > 0 { flame.widest_child(branch) } else { flame.branches[branch].parent }
                };
                self.branch = std::iter::successors(Some(self.branch), next)
                    .take(by.unsigned_abs() + 1)
                    .last()
                    .unwrap_or(0);
                if !flame.is_under(self.branch, self.zoom) {
                    self.zoom = self.branch;
                }
            }
            (Tab::Flamegraph | Tab::Functions, ..) => shift(&mut self.functions, by),
            (_, Focus::List, _) => {
                shift(&mut self.rows, by);
                self.choose_details(false);
            }
            (_, Focus::Stack, _) => shift(&mut self.lines, by),
            (_, Focus::Members, _) => {
                shift(&mut self.members, by);
                self.choose_lines(true);
            }
        }
    }

    fn sidestep(&mut self, to_the_right: bool) {
        self.branch = self
            .flame
            .as_ref()
            .and_then(|flame| flame.beside(self.branch, self.zoom, to_the_right))
            .unwrap_or(self.branch);
    }

    fn enter(&mut self) {
        match (self.tab, &self.flame) {
            (Tab::Flamegraph, _) => self.zoom = self.branch,
            (Tab::Functions, Some(flame)) => {
                let name = self.functions.0.get(self.functions.1).map(|&place| &flame.functions[place].name);
                let places =
                    (0..flame.branches.len()).filter(|&branch| Some(&flame.branches[branch].name) == name);
                (self.tab, self.zoom, self.branch) = (
                    Tab::Flamegraph,
                    0,
                    places.max_by_key(|&branch| flame.branches[branch].total).unwrap_or(0),
                );
            }
            (Tab::Continuations, _) if self.focus != Focus::List => self.focus = Focus::Members,
            (Tab::Continuations | Tab::Threads, _) if self.row().is_some() => self.focus = Focus::Stack,
            _ => {}
        }
    }

    fn leave(&mut self) {
        match self.focus {
            Focus::Members => self.focus = Focus::Stack,
            Focus::Stack => self.focus = Focus::List,
            Focus::List if self.tab == Tab::Flamegraph && self.zoom != 0 => self.zoom = 0,
            Focus::List => self.choice.search.clear(),
        }
    }

    fn offer_to_save(&mut self) {
        let pid = self.board.snapshot.pid;
        match (self.tab.shows_samples(), &self.flame) {
            (false, _) => self.mode = Mode::Saving(format!("dump-{pid}.txt")),
            (true, Some(_)) => self.mode = Mode::Saving(format!("profile-{pid}.svg")),
            (true, None) => self.notice = Some("There are no samples to write.".into()),
        }
    }
}

fn edit(text: &mut String, code: KeyCode, has_control: bool) {
    match code {
        KeyCode::Esc => text.clear(),
        KeyCode::Char('u' | 'w') if has_control => text.clear(),
        KeyCode::Char('h') if has_control => drop(text.pop()),
        KeyCode::Backspace => drop(text.pop()),
        KeyCode::Char(letter) if !has_control && !letter.is_control() => text.push(letter),
        _ => {}
    }
}
