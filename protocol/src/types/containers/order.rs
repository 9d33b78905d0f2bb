//! The order of a table's elements: a B+tree that counts, so that it also finds by rank.
//!
//! Items go by their key. The tree knows no names: where keys are equal it asks a *tie* function, which says whether the
//! element at a position comes before the one in question. It never asks that about the element itself.
//!
//! A branch knows the first item of each child exactly, so it never refers to an element that has gone.

use std::mem;

use almandine_core::prefetch_all;

use super::Position;

const LEAF_ITEMS: usize = 64;
const BRANCH_CHILDREN: usize = 32;

/// A node's memory grows and shrinks by so many entries, so a half-full node wastes little.
const STEP: usize = 8;

/// An item's share of the tree's memory, on average.
const BYTES_PER_ITEM: usize = 14;

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub struct Item {
    pub key: i64,
    pub position: Position,
}

#[derive(Clone)]
enum Node {
    Leaf(Vec<Item>),
    Branch(Vec<Child>),
}

#[derive(Clone)]
struct Child {
    first: Item,
    count: u32,
    node: Node,
}

impl Child {
    fn new(node: Node) -> Self {
        let count = match &node {
            Node::Leaf(items) => items.len() as u32,
            Node::Branch(children) => children.iter().map(|child| child.count).sum(),
        };
        Self { first: node.first(), count, node }
    }
}

/// How many entries have a lesser key, or the same and are before by `tie`.
#[inline]
fn count_before<T>(entries: &[T], item_of: impl Fn(&T) -> Item, key: i64, tie: impl Fn(Position) -> bool) -> usize {
    let lesser = entries.partition_point(|entry| item_of(entry).key < key);
    let is_tied_before = |entry: &T| item_of(entry).key == key && tie(item_of(entry).position);
    match entries.get(lesser) {
        Some(entry) if is_tied_before(entry) => lesser + 1 + entries[lesser + 1..].partition_point(is_tied_before),
        _ => lesser,
    }
}

/// The child in which an item is, or belongs.
#[inline]
fn child_for(children: &[Child], item: Item, tie: &impl Fn(Position) -> bool) -> usize {
    count_before(&children[1..], |child| child.first, item.key, |other| other == item.position || tie(other))
}

/// The child that has the item of this rank, and the item's rank within it.
#[inline]
fn child_at(children: &[Child], mut rank: usize) -> (usize, usize) {
    let mut index = 0;
    while let Some(rest) = rank.checked_sub(children[index].count as usize) {
        (index, rank) = (index + 1, rest);
    }
    (index, rank)
}

/// The place of an item that is in this leaf. Among equal keys, looking for its position is cheaper than reading names.
#[inline]
fn place_of(items: &[Item], item: Item) -> usize {
    let lesser = items.partition_point(|other| { other.key } < { item.key });
    lesser + items[lesser..].iter().position(|other| other.position == item.position).expect("the item is in the tree")
}

fn total(children: &[Child]) -> usize {
    children.iter().map(|child| child.count as usize).sum()
}

/// Inserts into a node. If that is full, its upper half is returned.
#[inline]
fn insert_or_split<T>(entries: &mut Vec<T>, most: usize, index: usize, entry: T) -> Option<Vec<T>> {
    if entries.len() == entries.capacity() {
        entries.reserve_exact(STEP.min(most + 1 - entries.len()));
    }
    entries.insert(index, entry);
    (entries.len() > most).then(|| {
        let upper = entries.split_off(entries.len() / 2);
        entries.shrink_to_fit();
        upper
    })
}

#[inline]
fn remove_entry<T>(entries: &mut Vec<T>, index: usize) -> T {
    let entry = entries.remove(index);
    if entries.capacity() - entries.len() > 3 * STEP {
        entries.shrink_to(entries.len() + STEP);
    }
    entry
}

/// Joins two neighbours. If that is too much for one node, its upper half is returned.
fn join<T>(lower: &mut Vec<T>, upper: Vec<T>, most: usize) -> Option<Vec<T>> {
    lower.extend(upper);
    let upper = (lower.len() > most).then(|| lower.split_off(lower.len() / 2));
    lower.shrink_to_fit();
    upper
}

/// Which item to remove.
enum Target<'a, F> {
    Item(Item, &'a F),
    Rank(usize),
}

impl Node {
    #[inline]
    fn first(&self) -> Item {
        match self {
            Self::Leaf(items) => items[0],
            Self::Branch(children) => children[0].first,
        }
    }

    #[inline]
    fn is_thin(&self) -> bool {
        match self {
            Self::Leaf(items) => items.len() < LEAF_ITEMS / 4,
            Self::Branch(children) => children.len() < BRANCH_CHILDREN / 4,
        }
    }

    /// Returns the node's new upper neighbour, if it has split.
    fn insert(&mut self, item: Item, tie: &impl Fn(Position) -> bool) -> Option<Self> {
        match self {
            Self::Leaf(items) => {
                let index = count_before(items, |&other| other, item.key, tie);
                insert_or_split(items, LEAF_ITEMS, index, item).map(Self::Leaf)
            }
            Self::Branch(children) => {
                let index = child_for(children, item, tie);
                let child = &mut children[index];
                let upper = child.node.insert(item, tie);
                child.count += 1;
                if index == 0 {
                    child.first = child.node.first();
                }
                let upper = Child::new(upper?);
                child.count -= upper.count;
                insert_or_split(children, BRANCH_CHILDREN, index + 1, upper).map(Self::Branch)
            }
        }
    }

    fn remove(&mut self, target: Target<'_, impl Fn(Position) -> bool>) -> Item {
        let children = match (self, &target) {
            (Self::Branch(children), _) => children,
            (Self::Leaf(items), &Target::Rank(rank)) => return remove_entry(items, rank),
            (Self::Leaf(items), &Target::Item(item, _)) => {
                let index = place_of(items, item);
                return remove_entry(items, index);
            }
        };
        let (index, target) = match target {
            Target::Item(item, tie) => (child_for(children, item, tie), target),
            Target::Rank(rank) => {
                let (index, rank) = child_at(children, rank);
                (index, Target::Rank(rank))
            }
        };
        let child = &mut children[index];
        let item = child.node.remove(target);
        child.count -= 1;
        if child.first.position == item.position {
            child.first = child.node.first();
        }
        if child.node.is_thin() {
            Self::rebalance(children, index.max(1) - 1);
        }
        item
    }

    /// Makes one child of those at `index` and after it, or two of equal size.
    #[cold]
    fn rebalance(children: &mut Vec<Child>, index: usize) {
        let upper = remove_entry(children, index + 1);
        let lower = &mut children[index];
        lower.count += upper.count;
        let rest = match (&mut lower.node, upper.node) {
            (Self::Leaf(lower), Self::Leaf(upper)) => join(lower, upper, LEAF_ITEMS).map(Self::Leaf),
            (Self::Branch(lower), Self::Branch(upper)) => join(lower, upper, BRANCH_CHILDREN).map(Self::Branch),
            _ => unreachable!("all leaves are at one depth"),
        };
        if let Some(rest) = rest.map(Child::new) {
            lower.count -= rest.count;
            children.insert(index + 1, rest);
        }
    }
}

#[derive(Clone)]
pub struct Order {
    root: Node,
}

impl Default for Order {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()) }
    }
}

impl Order {
    /// About what a tree of so many items owns.
    #[inline]
    pub fn heap_bytes(len: usize) -> usize {
        (len + STEP) * BYTES_PER_ITEM
    }

    /// The least item of a tree that is not empty.
    #[inline]
    pub fn first(&self) -> Item {
        self.root.first()
    }

    #[inline]
    pub fn insert(&mut self, item: Item, tie: impl Fn(Position) -> bool) {
        if let Some(upper) = self.root.insert(item, &tie) {
            let lower = mem::take(self).root;
            self.root = Node::Branch(vec![Child::new(lower), Child::new(upper)]);
        }
    }

    #[inline]
    pub fn remove(&mut self, item: Item, tie: impl Fn(Position) -> bool) {
        self.remove_target(Target::Item(item, &tie));
    }

    pub fn remove_at(&mut self, rank: usize) -> Item {
        self.remove_target(Target::<fn(Position) -> bool>::Rank(rank))
    }

    #[inline]
    fn remove_target(&mut self, target: Target<'_, impl Fn(Position) -> bool>) -> Item {
        let item = self.root.remove(target);
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = children.remove(0).node;
        }
        item
    }

    /// Follows an element to another position.
    pub fn relocate(&mut self, item: Item, to: Position, tie: impl Fn(Position) -> bool) {
        let mut node = &mut self.root;
        loop {
            match node {
                Node::Leaf(items) => {
                    let index = place_of(items, item);
                    return items[index].position = to;
                }
                Node::Branch(children) => {
                    let index = child_for(children, item, &tie);
                    let child = &mut children[index];
                    if child.first.position == item.position {
                        child.first.position = to;
                    }
                    node = &mut child.node;
                }
            }
        }
    }

    /// Starts loading the node that is `depth` levels down on the way to `key`. Says whether that is a branch.
    #[inline]
    pub fn prefetch(&self, key: i64, depth: usize) -> bool {
        let mut node = &self.root;
        for _ in 0..depth {
            let Node::Branch(children) = node else { return false };
            node = &children[children[1..].partition_point(|child| { child.first.key } < key)].node;
        }
        match node {
            Node::Leaf(items) => prefetch_all(&items[..], usize::MAX),
            Node::Branch(children) => prefetch_all(&children[..], usize::MAX),
        }
        matches!(node, Node::Branch(_))
    }

    /// The number of leading items for which `is_before` holds.
    pub fn partition_point(&self, is_before: impl Fn(Item) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + items.partition_point(|&item| is_before(item)),
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|child| is_before(child.first));
                    (node, rank) = (&children[index].node, rank + total(&children[..index]));
                }
            }
        }
    }

    /// The leaf that has the item of this rank, and the item's place in it.
    pub fn leaf_at(&self, mut rank: usize) -> (&[Item], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => {
                    let (index, rest) = child_at(children, rank);
                    (node, rank) = (&children[index].node, rest);
                }
            }
        }
    }

    /// Checks the counts, the first items and the nodes' sizes, and that `heap_bytes` is about true.
    #[cfg(test)]
    pub fn check(&self, len: usize) {
        fn count_and_bytes(node: &Node) -> (usize, usize) {
            let children = match node {
                Node::Leaf(items) => return (items.len(), items.capacity() * size_of::<Item>()),
                Node::Branch(children) => children,
            };
            let mut bytes = children.capacity() * size_of::<Child>();
            for child in children {
                let (count, below) = count_and_bytes(&child.node);
                assert_eq!((count, child.node.first().position), (child.count as usize, child.first.position));
                assert!(!child.node.is_thin());
                bytes += below;
            }
            (total(children), bytes)
        }
        let (count, bytes) = count_and_bytes(&self.root);
        assert_eq!(count, len);
        assert!(bytes.abs_diff(Self::heap_bytes(len)) <= Self::heap_bytes(len) * 2 / 3 + 1500, "{bytes} for {len}");
    }
}
