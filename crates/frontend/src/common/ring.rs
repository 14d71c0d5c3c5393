//! A queue whose links lie in its members.

use core::cell::Cell;

/// A handle to a record with a pair of links. A record that is in several rings at once has a pair
/// for each.
pub(crate) trait Member<const PAIR: usize = 0>: Copy + Eq {
    fn links(&self) -> &[Cell<Option<Self>>; 2];
}

const PREVIOUS: usize = 0;
const NEXT: usize = 1;

pub(crate) struct Ring<T, const PAIR: usize = 0>(Option<T>);

// SAFETY: the members' links are changed only through `&mut` to their ring.
unsafe impl<T, const PAIR: usize> Send for Ring<T, PAIR> {}

impl<T: Member<PAIR>, const PAIR: usize> Ring<T, PAIR> {
    pub const EMPTY: Self = Self(None);

    #[inline(always)]
    fn neighbour(member: T, side: usize) -> T {
        member.links()[side].get().unwrap_or(member)
    }

    #[inline(always)]
    fn join(previous: T, next: T) {
        previous.links()[NEXT].set(Some(next));
        next.links()[PREVIOUS].set(Some(previous));
    }

    #[inline(always)]
    pub fn front(&self) -> Option<T> {
        self.0
    }

    #[inline(always)]
    pub fn back(&self) -> Option<T> {
        self.0.map(|front| Self::neighbour(front, PREVIOUS))
    }

    #[inline]
    pub fn has_only(&self, member: T) -> bool {
        self.0 == Some(member) && Self::neighbour(member, NEXT) == member
    }

    #[inline]
    pub fn push_back(&mut self, member: T) {
        Self::join(self.back().unwrap_or(member), member);
        Self::join(member, *self.0.get_or_insert(member));
    }

    #[inline]
    pub fn push_front(&mut self, member: T) {
        self.push_back(member);
        self.0 = Some(member);
    }

    #[inline]
    pub fn pop_front(&mut self) -> Option<T> {
        self.0.inspect(|front| self.remove(*front))
    }

    #[inline]
    pub fn remove(&mut self, member: T) {
        let next = Self::neighbour(member, NEXT);
        Self::join(Self::neighbour(member, PREVIOUS), next);
        if self.0 == Some(member) {
            self.0 = Some(next).filter(|next| *next != member);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = T> {
        let next = |member: &T| Some(Self::neighbour(*member, NEXT));
        core::iter::successors(self.0, move |member| {
            next(member).filter(|next| Some(*next) != self.0)
        })
    }
}
