//! Everything that is on the screen, and the events that change it.

use std::sync::Arc;

use fiberscope_unwinder::fibers::{Fiber, Wait};
use fiberscope_unwinder::snapshot::{Group, Place, Thread};
use fiberscope_unwinder::symbols::{Frame, Stack};
use fiberscope_unwinder::view::{
    Variables, Who, blocker, branches, frame_under_dependencies, is_live, is_saved, place_of, printable,
    thread_wait,
};
use ratatui::crossterm::event::KeyEvent;

use super::list::{self, Choice, Line, Row};
use super::{Board, Flame};

/// An input to [`State::update`], from the user or from the thread that reads the target.
pub enum Event {
    /// A key has been pressed.
    Key(KeyEvent),
    /// The mouse wheel has turned by this many lines, downward if positive.
    Wheel(isize),
    /// A new snapshot.
    Board(Arc<Board>),
    /// The samples so far.
    Flame(Arc<Flame>),
    /// Why there will be no samples.
    NoSamples(String),
    /// The target is gone.
    Exited,
    /// The path that [`State::wanted_source`] gave, and the file's text if the file could be read.
    Source(Arc<str>, Option<String>),
    /// A message to show until the next key press.
    Notice(String),
}

/// What the user has asked for, beyond a change of the screen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Action {
    /// Close the view.
    Quit,
    /// Write [`State::board`] to this file.
    SaveDump(String),
    /// Write [`State::flame`] to this file.
    SaveProfile(String),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Tab {
    #[default]
    Continuations,
    Threads,
    Flamegraph,
    Functions,
}

impl Tab {
    pub const ALL: [Self; 4] = [Self::Continuations, Self::Threads, Self::Flamegraph, Self::Functions];

    pub fn shows_samples(self) -> bool {
        matches!(self, Self::Flamegraph | Self::Functions)
    }
}

/// The pane whose selection the arrow keys move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Focus {
    #[default]
    List,
    Stack,
    Members,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) enum Mode {
    #[default]
    Keys,
    Help,
    Searching,
    /// Asking for the name of a file to write. Holds the text typed so far.
    Saving(String),
}

/// What the screen needs from the thread that reads the target.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Need {
    Nothing,
    Snapshots,
    Samples,
    /// One snapshot with variables, and then nothing.
    Variables,
}

/// The state of the whole view.
#[derive(Clone)]
pub struct State {
    /// The latest snapshot.
    pub board: Arc<Board>,
    /// The latest samples.
    pub flame: Option<Arc<Flame>>,
    pub(super) has_colour: bool,
    pub(super) tab: Tab,
    pub(super) focus: Focus,
    pub(super) mode: Mode,
    pub(super) choice: Choice,
    pub(super) full: bool,
    pub(super) shows_variables: bool,
    pub(super) paused: bool,
    pub(super) exited: bool,
    pub(super) no_samples: Option<String>,
    pub(super) notice: Option<String>,
    pub(super) source: Option<(Arc<str>, Arc<[String]>)>,

    /// The rows of the list, and the index of the selected row. `lines`, `members` and `functions` are likewise paired
    /// with their selections. The `choose` methods rebuild these four lists from the other fields.
    pub(super) rows: (Vec<Row>, usize),
    pub(super) lines: (Vec<Line>, usize),
    pub(super) members: (Vec<(usize, usize)>, usize),
    /// The rows of the functions tab, as indices into `Flame::functions`.
    pub(super) functions: (Vec<usize>, usize),
    pub(super) by_total: bool,
    /// The selected box of the flamegraph, as an index into `Flame::branches`.
    pub(super) branch: usize,
    pub(super) zoom: usize,
}

impl State {
    /// Starts on the tab of continuations or, if the snapshot has no continuations, on the tab of threads.
    pub fn new(board: Arc<Board>, has_colour: bool) -> Self {
        let no_samples = (!is_live(&board.snapshot))
            .then(|| if is_saved(&board.snapshot) { "A saved dump" } else { "A core" });
        let mut state = Self {
            tab: if board.groups.is_empty() { Tab::Threads } else { Tab::Continuations },
            board,
            flame: None,
            has_colour,
            focus: Focus::default(),
            mode: Mode::default(),
            choice: Choice::default(),
            full: false,
            shows_variables: false,
            paused: false,
            exited: false,
            no_samples: no_samples.map(|what| format!("{what} has no samples.")),
            notice: None,
            source: None,
            rows: Default::default(),
            lines: Default::default(),
            members: Default::default(),
            functions: Default::default(),
            by_total: false,
            branch: 0,
            zoom: 0,
        };
        state.choose(false);
        state
    }

    /// Applies one event. Returns the action that the caller must carry out, if any.
    pub fn update(&mut self, event: Event) -> Option<Action> {
        match event {
            Event::Key(key) => return self.press(key),
            Event::Wheel(lines) => self.step(lines),
            Event::Board(board) if board.has_variables != self.shows_variables => {}
            // Drop a result that was already in flight when the user paused.
            Event::Board(_) if self.paused && !self.shows_variables => {}
            Event::Flame(_) if self.paused => {}
            Event::Board(board) => {
                self.board = board;
                self.choose(true);
            }
            Event::Flame(flame) => {
                let old = self.flame.replace(flame.clone());
                let find_again = |branch: usize| old.as_ref().map_or(0, |old| flame.find(&old.path(branch)));
                (self.branch, self.zoom, self.no_samples) =
                    (find_again(self.branch), find_again(self.zoom), None);
                let name = old
                    .as_ref()
                    .zip(self.functions.0.get(self.functions.1).filter(|_| self.functions.1 > 0))
                    .map(|(old, &place)| &old.functions[place].name);
                self.choose_functions();
                self.functions.1 = self
                    .functions
                    .0
                    .iter()
                    .position(|&place| Some(&flame.functions[place].name) == name)
                    .unwrap_or(0);
            }
            Event::NoSamples(reason) => self.no_samples = Some(reason),
            Event::Exited => self.exited = true,
            Event::Source(path, text) => {
                let line = |line: &str| printable(&line.replace('\t', "    ")).into_owned();
                self.source = Some((path, text.unwrap_or_default().lines().map(line).collect()));
            }
            Event::Notice(notice) => self.notice = Some(notice),
        }
        None
    }

    /// The source file of the selected frame. `None` if an [`Event::Source`] has already delivered that file.
    pub fn wanted_source(&self) -> Option<Arc<str>> {
        self.frame()?.file.clone().filter(|file| self.source.as_ref().is_none_or(|(path, _)| path != file))
    }

    pub(super) fn need(&self) -> Need {
        match self.tab.shows_samples() {
            false if self.shows_variables => Need::Variables,
            _ if self.paused => Need::Nothing,
            true => Need::Samples,
            false => Need::Snapshots,
        }
    }

    /// Rebuilds the rows and their details. With `stay`, the selected row stays selected.
    pub(super) fn choose(&mut self, stay: bool) {
        let key = self.row().map(|row| row.key).filter(|_| stay);
        let rows = if self.tab == Tab::Threads {
            self.choice.threads(&self.board)
        } else {
            self.choice.groups(&self.board)
        };
        let same = rows.iter().position(|row| Some(row.key) == key);
        let place = same.unwrap_or(if stay { self.rows.1 } else { 0 }).min(rows.len().saturating_sub(1));
        self.rows = (rows, place);
        self.choose_details(same.is_some());
        self.choose_functions();
    }

    pub(super) fn choose_details(&mut self, stay: bool) {
        let members = self
            .row()
            .filter(|_| self.tab != Tab::Threads)
            .map(|row| self.choice.members(&self.board, row))
            .unwrap_or_default();
        let place = if stay { self.members.1.min(members.len().saturating_sub(1)) } else { 0 };
        self.members = (members, place);
        self.choose_lines(stay);
    }

    pub(super) fn choose_lines(&mut self, stay: bool) {
        let lines = self.stack().map(|(stack, _)| list::lines(stack, self.full)).unwrap_or_default();
        let own = self.stack().and_then(|(stack, _)| Some((stack, frame_under_dependencies(stack)?)));
        let is_wanted = |line: &Line| matches!(*line, Line::Frame(place, _) if own.is_none_or(|(stack, own)| stack.frames[place] == *own));
        let first_frame = lines.iter().position(is_wanted).unwrap_or(0);
        let place = if stay { self.lines.1.min(lines.len().saturating_sub(1)) } else { first_frame };
        self.lines = (lines, place);
    }

    fn choose_functions(&mut self) {
        let Some(flame) = &self.flame else { return };
        let search = self.choice.search.to_lowercase();
        let mut places: Vec<usize> = (0..flame.functions.len())
            .filter(|&place| flame.functions[place].name.to_lowercase().contains(&search))
            .collect();
        if self.by_total {
            places.sort_by_key(|&place| std::cmp::Reverse(flame.functions[place].total));
        }
        self.functions = (places, 0);
    }

    pub(super) fn row(&self) -> Option<&Row> {
        self.rows.0.get(self.rows.1)
    }

    /// The selected thread, on the tab of threads.
    pub(super) fn thread(&self) -> Option<&Thread> {
        self.board.snapshot.threads.get(*self.row().filter(|_| self.tab == Tab::Threads)?.places.first()?)
    }

    /// The group of the selected continuation.
    pub(super) fn group(&self) -> Option<&Group> {
        self.board.snapshot.groups.get(self.members.0.get(self.members.1)?.0)
    }

    /// The stack and fibers of the selected thread or continuation.
    pub(super) fn stack(&self) -> Option<(&Stack, &[Fiber])> {
        if self.tab == Tab::Threads {
            return self.thread().map(|thread| (&thread.stack, &thread.fibers[..]));
        }
        Some((&self.group()?.stack, self.board.member(self.members.0[self.members.1]).0))
    }

    /// The variables of the selected thread or continuation.
    pub(super) fn variables(&self) -> Variables<'_> {
        let of_member = || self.stack().map(|(_, fibers)| Variables::of_member(fibers));
        self.thread().map(Variables::of_thread).or_else(of_member).unwrap_or_default()
    }

    /// Everything that the selected thread or continuation waits for.
    pub(super) fn waits(&self) -> Vec<&Wait> {
        let (Some(group), Some((_, fibers))) = (self.group(), self.stack()) else {
            return Vec::from_iter(self.thread().and_then(thread_wait));
        };
        let others = branches(group, fibers).into_iter().skip(1).filter_map(|branch| branch.wait);
        fibers.last().and_then(|outermost| outermost.wait.as_deref()).into_iter().chain(others).collect()
    }

    /// Who holds, or is, what the selected thread or continuation waits for.
    pub(super) fn blocker(&self) -> Option<Who<'_>> {
        let mut waits = self.waits().into_iter().filter(|_| !self.tab.shows_samples());
        waits.find_map(|wait| blocker(&self.board.snapshot, self.group(), wait))
    }

    /// Selects the holder of what the selected thread or continuation waits for. The filters are cleared, as they may hide it.
    pub(super) fn go_to_holder(&mut self) {
        let place = match self.blocker() {
            Some(who) => place_of(&self.board.snapshot, who.party)
                .ok_or_else(|| format!("This waits for {}, which is not in this snapshot.", who.label())),
            None => Err("No holder is known for this.".into()),
        };
        let (tab, index, member) = match place {
            Ok(Place::Thread(index)) => (Tab::Threads, index, None),
            Ok(Place::Member { group, member }) => (Tab::Continuations, group, Some(member)),
            Err(notice) => return self.notice = Some(notice),
        };
        (self.tab, self.focus) = (tab, Focus::List);
        self.choice =
            Choice { grouping: self.choice.grouping, order: self.choice.order, ..Choice::default() };
        self.choose(false);
        self.rows.1 = self.rows.0.iter().position(|row| row.places.contains(&index)).unwrap_or(0);
        self.choose_details(false);
        let summarised =
            |member: usize| self.board.groups[index].members.iter().position(|it| it.0 as usize == member);
        if let Some(wanted) = member.and_then(summarised).map(|member| (index, member)) {
            // A long row lists only its first members, so the holder may have to be put before them.
            self.members.1 =
                self.members.0.iter().position(|&listed| listed == wanted).unwrap_or_else(|| {
                    self.members.0.insert(0, wanted);
                    self.members.0.pop();
                    0
                });
            self.choose_lines(false);
        }
    }

    pub(super) fn frame(&self) -> Option<&Frame> {
        let (Line::Frame(place, _) | Line::Folded(_, place)) = *self.lines.0.get(self.lines.1)? else {
            return None;
        };
        self.stack()?.0.frames.get(place)
    }
}
