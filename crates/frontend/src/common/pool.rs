//! Thread states, kept for the heap's whole life and lent to one thread after another.
//!
//! Each state in use holds partly empty slabs, so the oldest are lent first. Those that a burst of
//! threads added then stay idle, and fall empty.
//!
//! A thread that first uses the heap after its last destructor never gives its state back. It is known
//! to have ended once its lifeline is cut, or another thread has its number. To find such states, the
//! lent ones form a binary tree in which the bits of a tenant's number spell its path. Each new thread
//! clears its own path of them, so they never pile up, and it visits only a logarithm of all states.

use crate::atomic::{AtomicPtr, Ordering};
use core::alloc::Layout;
use core::cell::Cell;
use core::ptr::{self, NonNull};
use rangeforge_pal::{Lifeline, Lock};

/// Only so many idle states are kept in order of age, which bounds the cost of putting one back.
const KEPT_IN_ORDER: usize = 64;

#[repr(C)]
struct Seat<L> {
    local: L,
    place: Place<L>,
}

/// Where a seat stands in the pool's lists.
struct Place<L> {
    /// Fixed before the seat is listed.
    older: *mut Seat<L>,
    /// How many seats are older.
    rank: usize,
    lifeline: Lifeline,
    /// The next idle seat. Like the fields below, it is used only under the pool's lock.
    next: Link<L>,
    /// Its children in the tree of tenants.
    branches: [Link<L>; 2],
    /// Such a seat keeps its place among the idle ones, but is not lent.
    in_service: Cell<bool>,
    /// The number of the thread that it is lent to, or zero.
    tenant: Cell<usize>,
}

type Link<L> = Cell<*mut Seat<L>>;

struct Lists<L> {
    idle: Link<L>,
    /// The root of the seats that are lent to a thread with a number.
    tenants: Link<L>,
}

// SAFETY: the lists are reached only through the pool's lock, and an idle seat is no thread's.
unsafe impl<L> Send for Lists<L> {}

impl<L> Lists<L> {
    fn at(&self, link: &Link<L>) -> Option<&Seat<L>> {
        // SAFETY: a link is null or leads to a seat, and seats live as long as the pool.
        unsafe { link.get().as_ref() }
    }

    /// The idle list's first link, from `link` on, to a seat that is `wanted`, or else its end.
    fn link_to<'a>(
        &'a self,
        mut link: &'a Link<L>,
        mut wanted: impl FnMut(&Seat<L>) -> bool,
    ) -> &'a Link<L> {
        while let Some(seat) = self.at(link).filter(|seat| !wanted(seat)) {
            link = &seat.place.next;
        }
        link
    }

    fn take_idle(&self) -> Option<&Seat<L>> {
        let link = self.link_to(&self.idle, |seat| !seat.place.in_service.get());
        self.at(link).inspect(|seat| link.set(seat.place.next.get()))
    }

    /// The first link on a number's path through the tenants to a seat that is `wanted`, or else
    /// the path's end.
    fn descend(&self, number: usize, wanted: impl Fn(&Seat<L>) -> bool) -> &Link<L> {
        // Numbers are often addresses of stacks, whose low bits are all alike.
        let mut turns = (number as u64).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        let mut link = &self.tenants;
        while let Some(seat) = self.at(link).filter(|seat| !wanted(seat)) {
            turns = turns.rotate_left(1);
            link = &seat.place.branches[turns as usize & 1];
        }
        link
    }

    /// Takes the first `wanted` seat on a number's path away from its tenant.
    fn evict(&self, number: usize, wanted: impl Fn(&Seat<L>) -> bool) -> Option<&Seat<L>> {
        let link = self.descend(number, wanted);
        let seat = self.at(link)?;
        // Any leaf below a seat has this place on its path too, and so can fill it.
        let mut leaf = link;
        while let Some(branch) = self.at(leaf).and_then(Seat::any_branch) {
            leaf = branch;
        }
        let filler = leaf.replace(ptr::null_mut());
        if !ptr::eq(leaf, link) {
            link.set(filler);
            let inherited = self.at(link)?.place.branches.iter().zip(&seat.place.branches);
            inherited.for_each(|(new, old)| new.set(old.get()));
        }
        Some(seat)
    }

    /// Lends a seat that is neither idle nor among the tenants.
    fn lend(&self, seat: &Seat<L>, tenant: usize) -> NonNull<L> {
        let lent = NonNull::from(seat);
        // SAFETY: the last tenant has untied it, or has ended.
        unsafe { seat.place.lifeline.reset() };
        seat.place.tenant.set(tenant);
        if tenant != 0 {
            seat.place.branches.iter().for_each(|branch| branch.set(ptr::null_mut()));
            self.descend(tenant, |_| false).set(lent.as_ptr());
        }
        lent.cast()
    }

    /// Takes a seat away from its tenant, if it has one in this process.
    fn vacate(&self, seat: &Seat<L>) -> Option<&Seat<L>> {
        let tenant = Some(seat.place.tenant.replace(0)).filter(|tenant| *tenant != 0)?;
        self.evict(tenant, |other| ptr::eq(other, seat))
    }
}

impl<L> Seat<L> {
    fn any_branch(&self) -> Option<&Link<L>> {
        self.place.branches.iter().find(|branch| !branch.get().is_null())
    }
}

/// A heap's thread states.
pub struct Pool<L> {
    lists: Lock<Lists<L>>,
    /// The newest seat. The list only grows, under the lock, and is read without it.
    newest: AtomicPtr<Seat<L>>,
}

impl<L> Pool<L> {
    /// The memory that [`add`](Self::add) needs.
    pub const LAYOUT: Layout = Layout::new::<Seat<L>>();

    pub(crate) const fn new() -> Self {
        let lists = Lists { idle: Cell::new(ptr::null_mut()), tenants: Cell::new(ptr::null_mut()) };
        Self { lists: Lock::new(lists), newest: AtomicPtr::new(ptr::null_mut()) }
    }

    /// Lends the state whose tenant had the same number and so must have died, or else an idle one.
    /// The other way round, threads that keep their states would use up every one that others add.
    pub fn take(&self, tenant: usize) -> Option<NonNull<L>> {
        self.lists.with(|lists| {
            let left = lists.evict(tenant, |seat| seat.place.tenant.get() == tenant);
            let seat = left.or_else(|| lists.take_idle())?;
            Some(lists.lend(seat, tenant))
        })
    }

    /// Takes in a new state, and lends it. The caller builds it in place, to spare the stack a copy.
    ///
    /// # Safety
    ///
    /// `memory` must suit [`LAYOUT`](Self::LAYOUT), and be the pool's for as long as it lives.
    /// It must start with the state.
    pub unsafe fn add(&self, memory: NonNull<L>, tenant: usize) -> NonNull<L> {
        let seat = memory.cast::<Seat<L>>();
        self.lists.with(|lists| {
            let place = Place {
                older: self.newest.load(Ordering::Relaxed),
                rank: self.seats().next().map_or(0, |newest| newest.place.rank + 1),
                lifeline: Lifeline::LOOSE,
                next: Cell::new(ptr::null_mut()),
                branches: [const { Cell::new(ptr::null_mut()) }; 2],
                in_service: Cell::new(false),
                tenant: Cell::new(0),
            };
            // SAFETY: the caller gives the memory.
            let new = unsafe {
                (&raw mut (*seat.as_ptr()).place).write(place);
                seat.as_ref()
            };
            self.newest.store(seat.as_ptr(), Ordering::Release);
            lists.lend(new, tenant)
        })
    }

    /// # Safety
    ///
    /// The state must be one that this pool lent, and the caller must be done with it.
    pub unsafe fn put(&self, local: NonNull<L>) {
        let seat = local.cast::<Seat<L>>();
        self.lists.with(|lists| {
            // SAFETY: a lent state is the first field of a live seat.
            let lent = unsafe { seat.as_ref() };
            lists.vacate(lent);
            let mut passed = 0;
            let link = lists.link_to(&lists.idle, |other| {
                passed += 1;
                other.place.rank > lent.place.rank || passed > KEPT_IN_ORDER
            });
            lent.place.next.set(link.replace(seat.as_ptr()));
        });
    }

    /// What tells the pool that a state's tenant has ended. A tenant that ties it must untie it
    /// before it puts the state back.
    ///
    /// # Safety
    ///
    /// The state must be one that this pool lent.
    pub unsafe fn lifeline(&self, local: NonNull<L>) -> &Lifeline {
        // SAFETY: a lent state is the first field of a live seat.
        unsafe { &(*local.cast::<Seat<L>>().as_ptr()).place.lifeline }
    }

    /// Lends a state whose tenant has ended, if one lies on the path of a new thread's number.
    pub fn take_abandoned_before(&self, tenant: usize) -> Option<NonNull<L>> {
        self.take_from_tenant(tenant, |place| {
            place.tenant.get() == tenant || place.lifeline.is_cut()
        })
    }

    /// Lends a state whose lifeline is cut, if one lies on the path of an arbitrary number.
    pub fn take_abandoned_near(&self, number: usize) -> Option<NonNull<L>> {
        self.take_from_tenant(number, |place| place.lifeline.is_cut())
    }

    /// Lends each state whose lifeline is cut. It looks for them without the lock.
    pub fn take_all_abandoned(&self) -> impl Iterator<Item = NonNull<L>> {
        self.seats().filter(|seat| seat.place.lifeline.is_cut()).filter_map(|seat| {
            self.lists.with(|lists| {
                let seat = seat.place.lifeline.is_cut().then(|| lists.vacate(seat))??;
                Some(lists.lend(seat, 0))
            })
        })
    }

    /// Lends any state that has a tenant.
    ///
    /// # Safety
    ///
    /// No tenant may use its state again, nor have tied its lifeline.
    pub unsafe fn take_from_anyone(&self) -> Option<NonNull<L>> {
        self.take_from_tenant(0, |_| true)
    }

    fn take_from_tenant(
        &self,
        path: usize,
        is_gone: impl Fn(&Place<L>) -> bool,
    ) -> Option<NonNull<L>> {
        self.lists
            .with(|lists| Some(lists.lend(lists.evict(path, |seat| is_gone(&seat.place))?, 0)))
    }

    /// Lends each idle state that `needs_it` to `service`, outside the lock. It takes one at a time,
    /// or threads that start meanwhile would make the pool grow.
    pub fn service(&self, needs_it: impl Fn(&L) -> bool, mut service: impl FnMut(&L)) {
        let next_after = |done: Option<&Seat<L>>| {
            self.lists.with(|lists| {
                done.inspect(|seat| seat.place.in_service.set(false));
                let from = done.map_or(&lists.idle, |seat| &seat.place.next);
                let link = lists
                    .link_to(from, |seat| !seat.place.in_service.get() && needs_it(&seat.local));
                // SAFETY: seats live as long as the pool.
                unsafe { link.get().as_ref() }.inspect(|seat| seat.place.in_service.set(true))
            })
        };
        let mut next = next_after(None);
        while let Some(seat) = next {
            service(&seat.local);
            next = next_after(next);
        }
    }

    /// Every state, lent or not. Only what they share with other threads may be used.
    pub fn all(&self) -> impl Iterator<Item = &L> {
        self.seats().map(|seat| &seat.local)
    }

    /// The state that [`all`](Self::all) gives after another, or else its first.
    ///
    /// # Safety
    ///
    /// The state must be one of this pool's.
    pub unsafe fn after(&self, local: *const L) -> Option<&L> {
        // SAFETY: a state is the first field of a live seat, and so is the one before it.
        unsafe {
            match local.cast::<Seat<L>>().as_ref() {
                Some(seat) => seat.place.older.as_ref().map(|older| &older.local),
                None => self.all().next(),
            }
        }
    }

    fn seats(&self) -> impl Iterator<Item = &Seat<L>> {
        // SAFETY: a listed seat is complete, and lives as long as the pool.
        let seat = |seat: *mut Seat<L>| unsafe { seat.as_ref() };
        core::iter::successors(seat(self.newest.load(Ordering::Acquire)), move |newer| {
            seat(newer.place.older)
        })
    }

    /// Keeps states from being made, lent or put back, before `fork`.
    pub fn hold(&self) {
        self.lists.hold();
    }

    /// # Safety
    ///
    /// This thread must have called `hold`.
    pub unsafe fn release(&self, in_child: bool) {
        if in_child {
            // The other threads vanished, perhaps halfway through a change: nobody may follow them.
            self.lists.with(|lists| lists.tenants.set(ptr::null_mut()));
        }
        // SAFETY: `hold` took it.
        unsafe { self.lists.release() };
    }
}
