//! Which lines a snapshot's drawing has.
//!
//! Siblings that look alike at every depth, apart from their ids and their times, share one line.
//! Those that differ in their names as well get a line each, up to a limit.

use std::collections::HashMap;
use std::hash::Hash;
use std::ops::Range;
use std::panic::Location;

use super::snapshot::{Snapshot, State};

/// The most lines for siblings that differ only in their names.
const MOST_NAMES: usize = 20;

/// A snapshot's nodes, numbered level by level, each with the lines that are drawn below it.
pub(super) struct Folded<'a> {
    nodes: Vec<&'a Snapshot>,
    lines: Vec<Vec<Line>>,
}

/// Siblings that share a line.
#[derive(Clone, Copy)]
pub(super) struct Line {
    pub(super) oldest: usize,
    pub(super) count: usize,
    /// They are only counted, since many with other names have been drawn.
    pub(super) is_rest: bool,
}

/// What a node looks like, apart from its children and from all that may hold a name.
#[derive(PartialEq, Eq, Hash)]
struct Outline {
    words: (&'static str, &'static str),
    location: Option<&'static Location<'static>>,
    state: State,
    counts: [u64; 5],
    reserved: usize,
    is_cut: bool,
    waits: Vec<&'static Location<'static>>,
}

impl Outline {
    fn of(node: &Snapshot) -> Self {
        Self {
            words: node.kind.words(),
            location: node.location,
            state: node.state,
            counts: node.counts.to_array(),
            reserved: node.reserved,
            is_cut: node.below.is_cut,
            waits: Vec::from_iter(node.below.waits().iter().map(|wait| wait.location)),
        }
    }
}

impl<'a> Folded<'a> {
    pub(super) const ROOT: usize = 0;

    pub(super) fn new(root: &'a Snapshot) -> Self {
        let (mut nodes, mut children) = (vec![root], Vec::new());
        while let Some(&node) = nodes.get(children.len()) {
            children.push(nodes.len()..nodes.len() + node.children().len());
            nodes.extend(node.children());
        }
        let outlines = number_subtrees(&children, |index| Outline::of(nodes[index]));
        let shapes = number_subtrees(&children, |index| {
            let waits = nodes[index].below.waits().iter().map(|wait| wait.general());
            (outlines[index], nodes[index].name(), Vec::from_iter(waits))
        });
        let lines = |siblings| limit_names(fold(siblings, &nodes, &shapes), &outlines);
        let lines = Vec::from_iter(children.into_iter().map(lines));
        Self { nodes, lines }
    }

    pub(super) fn node(&self, index: usize) -> &'a Snapshot {
        self.nodes[index]
    }

    pub(super) fn below(&self, index: usize) -> &[Line] {
        &self.lines[index]
    }
}

/// Gives two nodes the same number if they have the same `look`, and so have their children, in any
/// order. Comparing two subtrees then takes one step.
fn number_subtrees<L: Eq + Hash>(
    children: &[Range<usize>],
    look: impl Fn(usize) -> L,
) -> Vec<usize> {
    let (mut numbers, mut known) = (vec![0; children.len()], HashMap::new());
    for (index, children) in children.iter().enumerate().rev() {
        let mut below = numbers[children.clone()].to_vec();
        below.sort_unstable();
        let unused = known.len();
        numbers[index] = *known.entry((look(index), below)).or_insert(unused);
    }
    numbers
}

/// One line for each shape, in the order in which the shapes first appear.
fn fold(siblings: Range<usize>, nodes: &[&Snapshot], shapes: &[usize]) -> Vec<Line> {
    let (mut lines, mut line_of) = (Vec::new(), HashMap::new());
    for sibling in siblings {
        let line = *line_of.entry(shapes[sibling]).or_insert_with(|| {
            lines.push(Line {
                oldest: sibling,
                count: 0,
                is_rest: false,
            });
            lines.len() - 1
        });
        let line = &mut lines[line];
        line.count += 1;
        if nodes[sibling].age > nodes[line.oldest].age {
            line.oldest = sibling;
        }
    }
    lines
}

/// Keeps the first lines of each outline, which are its oldest, and counts the rest in one more.
fn limit_names(all: Vec<Line>, outlines: &[usize]) -> Vec<Line> {
    let (mut lines, mut drawn_and_last) = (Vec::<Line>::new(), HashMap::new());
    for line in all {
        let (drawn, last) = drawn_and_last
            .entry(outlines[line.oldest])
            .or_insert((0, 0));
        if *drawn > MOST_NAMES {
            lines[*last].count += line.count;
            continue;
        }
        lines.push(Line {
            is_rest: *drawn == MOST_NAMES,
            ..line
        });
        (*drawn, *last) = (*drawn + 1, lines.len() - 1);
    }
    lines
}
