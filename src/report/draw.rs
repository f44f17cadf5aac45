//! Drawing a snapshot as a tree of lines.

use std::collections::HashMap;
use std::fmt::{self, Display, Formatter};
use std::time::Duration;

use super::fold::{Folded, Line};
use super::snapshot::{FanOut, NodeKind, OwnerKind, PieceKind, Snapshot, State};
use super::waits::WaitText;

/// Deeper lines give their depth as a number, so that the text grows only as the tree does.
const MOST_INDENTS: usize = 32;

/// The most different waits on one line.
const MOST_WAITS: usize = 4;

impl Display for Snapshot {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let tree = Folded::new(self);
        write_line(f, self, 1)?;
        // For each node on the way down: the lines still to come below it, and whether it is cut.
        let mut levels = vec![(tree.below(Folded::ROOT).iter(), self.below.is_cut)];
        while let Some((lines, is_cut)) = levels.last_mut() {
            let line = lines.next();
            if line.is_none() && !std::mem::take(is_cut) {
                levels.pop();
                continue;
            }
            f.write_str("\n")?;
            for (depth, (lines, is_cut)) in (1..=MOST_INDENTS).zip(&levels) {
                let is_own = depth == levels.len();
                f.write_str(match (is_own, lines.len() > 0 || *is_cut) {
                    (true, true) => "├─ ",
                    (true, false) => "└─ ",
                    (false, true) => "│  ",
                    (false, false) => "   ",
                })?;
            }
            if levels.len() > MOST_INDENTS {
                write!(f, "[depth {}] ", levels.len())?;
            }
            let Some(&Line {
                oldest,
                count,
                is_rest,
            }) = line
            else {
                f.write_str("and more")?;
                continue;
            };
            let node = tree.node(oldest);
            if is_rest {
                let (adjective, noun) = node.kind.words();
                write!(
                    f,
                    "and {count} more like that {adjective}{noun}, with other names"
                )?;
                continue;
            }
            write_line(f, node, count)?;
            levels.push((tree.below(oldest).iter(), node.below.is_cut));
        }
        Ok(())
    }
}

/// Writes `count` siblings that look like `node`, which is the oldest of them.
fn write_line(f: &mut Formatter<'_>, node: &Snapshot, count: usize) -> fmt::Result {
    write!(f, "{}", Title { node, count })?;
    let mut lead = ": ";
    let mut fact = |fact: fmt::Arguments<'_>| {
        let lead = std::mem::replace(&mut lead, ", ");
        write!(f, "{lead}{fact}")
    };
    match node.state {
        State::Waiting if node.is_owner() || !node.below.waits().is_empty() => Ok(()),
        State::Waiting => fact(format_args!("waiting")),
        State::Queued => fact(format_args!("queued")),
        State::Polling => fact(format_args!("polling")),
        State::Stopping => fact(format_args!("stopping")),
    }?;
    if matches!(node.kind, NodeKind::Owner(kind) if !kind.is_program()) {
        let names = ["running", "queued", "succeeded", "failed", "stopped"];
        for (count, name) in node.counts.to_array().into_iter().zip(names) {
            if count > 0 || name == "running" {
                fact(format_args!("{count} {name}"))?;
            }
        }
    }
    match node.reserved {
        0 => Ok(()),
        1 => fact(format_args!("1 slot reserved and unused")),
        slots => fact(format_args!("{slots} slots reserved and unused")),
    }?;
    let waits = fold_waits(node.below.waits());
    for &(wait, alike) in waits.iter().take(MOST_WAITS) {
        match (alike, count) {
            (1, 1) => fact(format_args!("{}", wait.text)),
            (1, _) => fact(format_args!("{}", wait.general())),
            _ => fact(format_args!("{alike} × {}", wait.general())),
        }?;
    }
    if let Some(rest @ [_, ..]) = waits.get(MOST_WAITS..) {
        let more: usize = rest.iter().map(|(_, alike)| alike).sum();
        fact(format_args!("{more} more waiting"))?;
    }
    // The age of a clean-up's group is that of the service, and says nothing about the clean-up.
    match (node.age).filter(|_| node.kind != NodeKind::Owner(OwnerKind::CleanUp)) {
        Some(age) if count > 1 => fact(format_args!("the oldest {}", Rounded(age))),
        Some(age) => fact(format_args!("{}", Rounded(age))),
        None => Ok(()),
    }?;
    match node.time_left {
        Some(Duration::ZERO) => fact(format_args!("deadline passed")),
        Some(left) => fact(format_args!("deadline in {}", Rounded(left))),
        None => Ok(()),
    }
}

/// The first of each set of waits that look alike, and the size of that set.
fn fold_waits(waits: &[WaitText]) -> Vec<(&WaitText, usize)> {
    let (mut folded, mut place_of) = (Vec::new(), HashMap::new());
    for wait in waits {
        let place = *place_of.entry(wait.general()).or_insert_with(|| {
            folded.push((wait, 0));
            folded.len() - 1
        });
        folded[place].1 += 1;
    }
    folded
}

/// What a node is, and its name or else its line of code.
pub(super) struct Title<'a> {
    node: &'a Snapshot,
    count: usize,
}

impl<'a> Title<'a> {
    pub(super) fn of_one(node: &'a Snapshot) -> Self {
        Self { node, count: 1 }
    }
}

impl Display for Title<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { node, count } = *self;
        if count > 1 {
            write!(f, "{count} × ")?;
        }
        let (adjective, noun) = node.kind.words();
        write!(f, "{adjective}{noun}")?;
        if let NodeKind::Owner(OwnerKind::Service | OwnerKind::CleanUp) = node.kind {
            return Ok(());
        }
        if let Some(name) = &node.name {
            return write!(f, " {name:?}");
        }
        if let (Some(id), 1) = (node.id(), count) {
            write!(f, " {id}")?;
        }
        node.location.map_or(Ok(()), |at| write!(f, " at {at}"))
    }
}

impl NodeKind {
    pub(super) fn words(self) -> (&'static str, &'static str) {
        let noun = match self {
            Self::Owner(OwnerKind::InPlace(method)) => return ("in-place ", method_name(method)),
            Self::Owner(OwnerKind::FanOut(method)) => method_name(method),
            Self::Owner(OwnerKind::Group) => "group",
            Self::Owner(OwnerKind::Pool) => "pool",
            Self::Owner(OwnerKind::Retry) => "retry",
            Self::Owner(OwnerKind::Supervisor) => "supervisor",
            #[cfg(feature = "tower")]
            Self::Owner(OwnerKind::Request) => "request",
            Self::Owner(OwnerKind::Service) => "service",
            Self::Owner(OwnerKind::Stage) => "stage",
            Self::Owner(OwnerKind::CleanUp) => "clean-up",
            #[cfg(feature = "test-util")]
            Self::Owner(OwnerKind::Test) => "test",
            Self::Piece(PieceKind::Task, _) => "task",
            Self::Piece(PieceKind::Item, _) => "item",
            Self::Piece(PieceKind::Job, _) => "job",
            Self::Piece(PieceKind::Attempt, _) => "attempt",
            Self::Piece(PieceKind::Request, _) => "request",
        };
        ("", noun)
    }
}

fn method_name(method: FanOut) -> &'static str {
    match method {
        FanOut::Map => "map",
        FanOut::ForEach => "for_each",
        FanOut::MapStream => "map_stream",
        FanOut::TryJoin => "try_join",
        FanOut::Race => "race",
        FanOut::Hedge => "hedge",
        FanOut::Scope => "scope",
        FanOut::Blocking => "blocking",
    }
}

/// A duration, rounded down to the largest unit of which it has at least two.
pub(crate) struct Rounded(pub(crate) Duration);

impl Display for Rounded {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let seconds = self.0.as_secs();
        let units = [
            (24 * 60 * 60, "days"),
            (60 * 60, "h"),
            (60, "min"),
            (1, "s"),
        ];
        match units.into_iter().find(|(unit, _)| seconds >= 2 * unit) {
            Some((unit, name)) => write!(f, "{} {name}", seconds / unit),
            None => write!(f, "{} ms", self.0.as_millis()),
        }
    }
}
