//! Finding the siblings that look alike at every depth, apart from their ids and their times.

use std::collections::HashMap;
use std::panic::Location;

use super::{Snapshot, State};

/// A snapshot's nodes, numbered level by level, each with the lines that are drawn below it.
pub(super) struct Folded<'a> {
    nodes: Vec<&'a Snapshot>,
    lines: Vec<Vec<Fold>>,
}

/// Siblings that look alike.
#[derive(Clone, Copy)]
pub(super) struct Fold {
    pub(super) oldest: usize,
    pub(super) count: usize,
}

/// Each distinct one gets a number, so that comparing two subtrees takes one step.
#[derive(PartialEq, Eq, Hash)]
struct SubtreeShape<'a> {
    words: (&'static str, &'static str),
    name: Option<&'a str>,
    location: Option<&'static Location<'static>>,
    state: State,
    counts: [u64; 5],
    is_cut: bool,
    /// The numbers of the children's shapes, in order, and how many children have each.
    children: Vec<(usize, usize)>,
}

impl<'a> Folded<'a> {
    pub(super) const ROOT: usize = 0;

    pub(super) fn new(root: &'a Snapshot) -> Self {
        let (mut nodes, mut first_child) = (vec![root], Vec::new());
        while let Some(node) = nodes.get(first_child.len()) {
            first_child.push(nodes.len());
            nodes.extend(node.children());
        }
        let (mut lines, mut shape_of) = (vec![Vec::new(); nodes.len()], vec![0; nodes.len()]);
        let mut shapes = HashMap::new();
        for (index, node) in nodes.iter().enumerate().rev() {
            let children = (first_child[index]..).take(node.children().len());
            lines[index] = fold(children, &nodes, &shape_of);
            let counted = |fold: &Fold| (shape_of[fold.oldest], fold.count);
            let mut children = Vec::from_iter(lines[index].iter().map(counted));
            children.sort_unstable();
            let shape = SubtreeShape {
                words: node.kind.words(),
                name: node.name(),
                location: node.location,
                state: node.state,
                counts: node.counts.to_array(),
                is_cut: node.below.is_cut,
                children,
            };
            let unused = shapes.len();
            shape_of[index] = *shapes.entry(shape).or_insert(unused);
        }
        Self { nodes, lines }
    }

    pub(super) fn node(&self, index: usize) -> &'a Snapshot {
        self.nodes[index]
    }

    pub(super) fn below(&self, index: usize) -> &[Fold] {
        &self.lines[index]
    }
}

/// One line for each shape, in the order in which the shapes first appear.
fn fold(
    siblings: impl Iterator<Item = usize>,
    nodes: &[&Snapshot],
    shape_of: &[usize],
) -> Vec<Fold> {
    let (mut lines, mut line_of) = (Vec::new(), HashMap::new());
    for sibling in siblings {
        let line = *line_of.entry(shape_of[sibling]).or_insert_with(|| {
            let (oldest, count) = (sibling, 0);
            lines.push(Fold { oldest, count });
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
