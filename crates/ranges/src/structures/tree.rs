//! An intrusive red-black tree whose nodes need only two links and a bit.
//!
//! Having no parent links, it fits a pagemap entry. Nor does it recurse, for a thread may have
//! very little stack. It remembers the way to a node in a bit for each step, and finds an ancestor by
//! taking that way again. On average a change needs only the nearest few.

pub use super::nodes::{LinkWords, Links, Nodes};

/// The side of the smaller keys.
pub const LEFT: usize = 0;
/// The side of the greater keys.
pub const RIGHT: usize = 1;

/// The root of a tree.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tree {
    root: usize,
}

impl Tree {
    /// A tree without nodes.
    pub const EMPTY: Self = Self { root: 0 };

    /// Whether it has no nodes.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.root == 0
    }

    /// Adds a node whose key is not in the tree.
    #[inline(always)]
    pub fn insert(&mut self, nodes: &impl Nodes, node: usize) {
        nodes.links(node).set_child(LEFT, 0);
        nodes.links(node).set_child(RIGHT, 0);
        nodes.links(node).set_red(true);
        let (mut path, _) = self.search(nodes, nodes.key(node));
        self.put(nodes, path, node);
        // The path leads to a red node, whose parent may be red too.
        while let (Some(lower_side), Some(side)) = (path.pop(), path.pop()) {
            let top = self.follow(nodes, path);
            let (child, other) = (nodes.links(top).child(side), nodes.links(top).child(1 - side));
            if !nodes.links(child).is_red() {
                break;
            }
            nodes.links(top).set_red(true);
            if red(nodes, other) {
                nodes.links(child).set_red(false);
                nodes.links(other).set_red(false);
                continue;
            }
            if lower_side != side {
                nodes.links(top).set_child(side, lift(nodes, child, lower_side));
            }
            let top = lift(nodes, top, side);
            nodes.links(top).set_red(false);
            self.put(nodes, path, top);
            break;
        }
        nodes.links(self.root).set_red(false);
    }

    /// Removes the node with this key, if there is one.
    #[inline(always)]
    pub fn remove<N: Nodes>(&mut self, nodes: &N, key: N::Key) -> Option<usize> {
        let (path, node @ 1..) = self.search(nodes, key) else { return None };
        // A node with two children cannot leave, so the next in order does, and then takes its place.
        let (mut gap, mut leaving) = (path, node);
        if nodes.links(node).child(LEFT) != 0 {
            let mut side = RIGHT;
            while let next @ 1.. = nodes.links(leaving).child(side) {
                gap.push(side);
                (leaving, side) = (next, LEFT);
            }
        }
        let only_child = nodes.links(leaving).child(LEFT) | nodes.links(leaving).child(RIGHT);
        let mut short = only_child == 0 && !nodes.links(leaving).is_red();
        if only_child != 0 {
            nodes.links(only_child).set_red(false);
        }
        self.put(nodes, gap, only_child);
        if leaving != node {
            for side in [LEFT, RIGHT] {
                nodes.links(leaving).set_child(side, nodes.links(node).child(side));
            }
            nodes.links(leaving).set_red(nodes.links(node).is_red());
            self.put(nodes, path, leaving);
        }
        while short && let Some(side) = gap.pop() {
            short = self.even_out(nodes, gap, side);
        }
        Some(node)
    }

    /// The node with the smallest key that is not below `key`.
    pub fn first_from<N: Nodes>(&self, nodes: &N, key: N::Key) -> Option<usize> {
        let (mut node, mut best) = (self.root, None);
        while node != 0 {
            let too_small = nodes.key(node) < key;
            best = if too_small { best } else { Some(node) };
            node = nodes.links(node).child(usize::from(too_small));
        }
        best
    }

    /// The node furthest to one side.
    pub fn outermost(&self, nodes: &impl Nodes, side: usize) -> Option<usize> {
        let some = |node| (node != 0).then_some(node);
        core::iter::successors(some(self.root), |&node| some(nodes.links(node).child(side))).last()
    }

    /// The path to a key's place, and the node there or zero.
    #[inline(always)]
    fn search<N: Nodes>(&self, nodes: &N, key: N::Key) -> (Path, usize) {
        let (mut path, mut node) = (Path::default(), self.root);
        while node != 0 && nodes.key(node) != key {
            let side = usize::from(key > nodes.key(node));
            path.push(side);
            node = nodes.links(node).child(side);
        }
        (path, node)
    }

    /// The node at the end of a path.
    #[inline]
    fn follow(&self, nodes: &impl Nodes, Path { mut sides, length }: Path) -> usize {
        let mut node = self.root;
        for _ in 0..length {
            node = nodes.links(node).child(sides as usize & 1);
            sides >>= 1;
        }
        node
    }

    /// Hangs a subtree at the end of a path.
    #[inline]
    fn put(&mut self, nodes: &impl Nodes, mut path: Path, top: usize) {
        match path.pop() {
            Some(side) => nodes.links(self.follow(nodes, path)).set_child(side, top),
            None => self.root = top,
        }
    }

    /// Mends the subtree at `path`, which has one black node too few on one side. Returns whether the
    /// whole subtree now has one too few.
    #[inline]
    fn even_out(&mut self, nodes: &impl Nodes, mut path: Path, side: usize) -> bool {
        let top = self.follow(nodes, path);
        if red(nodes, nodes.links(top).child(1 - side)) {
            let lifted = lift(nodes, top, 1 - side);
            nodes.links(lifted).set_red(false);
            nodes.links(top).set_red(true);
            self.put(nodes, path, lifted);
            path.push(side);
        }
        let (sibling, was_red) = (nodes.links(top).child(1 - side), nodes.links(top).is_red());
        if !red(nodes, nodes.links(sibling).child(1 - side)) {
            if !red(nodes, nodes.links(sibling).child(side)) {
                nodes.links(sibling).set_red(true);
                nodes.links(top).set_red(false);
                return !was_red;
            }
            nodes.links(top).set_child(1 - side, lift(nodes, sibling, side));
        }
        let top = lift(nodes, top, 1 - side);
        nodes.links(top).set_red(was_red);
        for side in [LEFT, RIGHT] {
            nodes.links(nodes.links(top).child(side)).set_red(false);
        }
        self.put(nodes, path, top);
        false
    }
}

/// The sides taken from the root, the first in the lowest bit. A tree's height is at most twice the
/// logarithm of its size, so they always fit.
#[derive(Clone, Copy, Default)]
struct Path {
    sides: u128,
    length: u32,
}

impl Path {
    #[inline]
    fn push(&mut self, side: usize) {
        self.sides |= (side as u128) << self.length;
        self.length += 1;
    }

    #[inline]
    fn pop(&mut self) -> Option<usize> {
        self.length = self.length.checked_sub(1)?;
        let side = self.sides >> self.length;
        self.sides ^= side << self.length;
        Some(side as usize)
    }
}

fn red(nodes: &impl Nodes, node: usize) -> bool {
    node != 0 && nodes.links(node).is_red()
}

/// Rotates the child on `side` into the place of `top`, and returns it.
#[inline(always)]
fn lift(nodes: &impl Nodes, top: usize, side: usize) -> usize {
    let child = nodes.links(top).child(side);
    nodes.links(top).set_child(side, nodes.links(child).child(1 - side));
    nodes.links(child).set_child(1 - side, top);
    child
}

#[cfg(test)]
mod tests {
    use super::*;
    use quickcheck::{Gen, QuickCheck};
    use std::{collections::BTreeSet, vec::Vec};

    struct Table([LinkWords; 256]);

    impl Nodes for Table {
        type Key = usize;
        fn key(&self, node: usize) -> usize {
            node
        }
        fn links(&self, node: usize) -> impl Links {
            &self.0[node - 1]
        }
    }

    /// Lists the nodes in order, and returns the black height.
    fn scan(table: &Table, top: usize, found: &mut Vec<usize>) -> usize {
        if top == 0 {
            return 0;
        }
        let [left, right] = [LEFT, RIGHT].map(|side| table.links(top).child(side));
        assert!(!(red(table, top) && (red(table, left) || red(table, right))));
        let height = scan(table, left, found);
        found.push(top);
        assert_eq!(scan(table, right, found), height);
        height + usize::from(!red(table, top))
    }

    #[test]
    fn stays_balanced_and_agrees_with_a_set() {
        fn toggle_each(keys: Vec<u8>) {
            let table = Table(core::array::from_fn(|_| LinkWords::default()));
            let (mut tree, mut model) = (Tree::EMPTY, BTreeSet::new());
            for node in keys.into_iter().map(|key| usize::from(key) + 1) {
                assert_eq!(tree.first_from(&table, node), model.range(node..).next().copied());
                let removed = tree.remove(&table, node);
                assert_eq!(removed, model.take(&node));
                if removed.is_none() {
                    tree.insert(&table, node);
                    model.insert(node);
                }
                let mut found = Vec::new();
                scan(&table, tree.root, &mut found);
                assert!(found.iter().eq(&model));
                assert_eq!(tree.outermost(&table, RIGHT), model.last().copied());
            }
        }
        QuickCheck::new().rng(Gen::from_size_and_seed(1500, 1)).quickcheck(toggle_each as fn(_));
    }
}
