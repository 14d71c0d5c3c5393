//! Thread states, kept for the heap's whole life and lent to one thread after another.
//!
//! Each state in use holds partly empty slabs, so the oldest are lent first. Those that a burst of
//! threads added then stay idle, and fall empty.

use crate::atomic::{AtomicPtr, Ordering};
use core::alloc::Layout;
use core::cell::Cell;
use core::ptr::{self, NonNull};
use rangeforge_pal::Lock;

/// A thread that first uses the heap after its last destructor never gives its state back. Its
/// number is soon given to another thread, so only this many of the latest loans are searched.
const SEARCH_FOR_DEAD: usize = 256;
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
    /// The next in its list. Like the fields below, it is used only under the pool's lock.
    next: Cell<*mut Seat<L>>,
    /// Kept only in the list of those with tenants.
    previous: Cell<*mut Seat<L>>,
    /// Such a seat keeps its place among the idle ones, but is not lent.
    in_service: Cell<bool>,
    /// Zero unless it is in the list of those with tenants.
    tenant: Cell<usize>,
}

struct Lists<L> {
    idle: Cell<*mut Seat<L>>,
    /// The seats that are lent to a thread with a number, the latest loan first.
    tenanted: Cell<*mut Seat<L>>,
}

// SAFETY: the lists are reached only through the pool's lock, and an idle seat is no thread's.
unsafe impl<L> Send for Lists<L> {}

impl<L> Lists<L> {
    fn at(&self, link: &Cell<*mut Seat<L>>) -> Option<&Seat<L>> {
        // SAFETY: a link is null or leads to a seat, and seats live as long as the pool.
        unsafe { link.get().as_ref() }
    }

    /// The idle list's first link, from `link` on, to a seat that is `wanted`, or else its end.
    fn link_to<'a>(
        &'a self,
        mut link: &'a Cell<*mut Seat<L>>,
        mut wanted: impl FnMut(&Seat<L>) -> bool,
    ) -> &'a Cell<*mut Seat<L>> {
        while let Some(seat) = self.at(link).filter(|seat| !wanted(seat)) {
            link = &seat.place.next;
        }
        link
    }

    fn take_idle(&self) -> Option<&Seat<L>> {
        let link = self.link_to(&self.idle, |seat| !seat.place.in_service.get());
        self.at(link).inspect(|seat| link.set(seat.place.next.get()))
    }

    fn take_left_by(&self, tenant: usize) -> Option<&Seat<L>> {
        let loans =
            core::iter::successors(self.at(&self.tenanted), |seat| self.at(&seat.place.next));
        let searched = if tenant == 0 { 0 } else { SEARCH_FOR_DEAD };
        loans
            .take(searched)
            .find(|seat| seat.place.tenant.get() == tenant)
            .inspect(|seat| self.vacate(seat))
    }

    /// Lends a seat that is in neither list.
    fn lend(&self, seat: &Seat<L>, tenant: usize) -> NonNull<L> {
        let lent = NonNull::from(seat);
        if tenant != 0 {
            seat.place.tenant.set(tenant);
            seat.place.previous.set(ptr::null_mut());
            seat.place.next.set(self.tenanted.replace(lent.as_ptr()));
            self.at(&seat.place.next).inspect(|next| next.place.previous.set(lent.as_ptr()));
        }
        lent.cast()
    }

    /// Leaves a lent seat in neither list.
    fn vacate(&self, seat: &Seat<L>) {
        if seat.place.tenant.replace(0) != 0 {
            let link = self
                .at(&seat.place.previous)
                .map_or(&self.tenanted, |previous| &previous.place.next);
            link.set(seat.place.next.get());
            self.at(link).inspect(|next| next.place.previous.set(seat.place.previous.get()));
        }
    }
}

pub struct Pool<L> {
    lists: Lock<Lists<L>>,
    /// The newest seat. The list only grows, under the lock, and is read without it.
    newest: AtomicPtr<Seat<L>>,
}

impl<L> Pool<L> {
    /// The memory that [`add`](Self::add) needs.
    pub const LAYOUT: Layout = Layout::new::<Seat<L>>();

    pub(crate) const fn new() -> Self {
        let lists =
            Lists { idle: Cell::new(ptr::null_mut()), tenanted: Cell::new(ptr::null_mut()) };
        Self { lists: Lock::new(lists), newest: AtomicPtr::new(ptr::null_mut()) }
    }

    /// Lends the state whose tenant had the same number and so must have died, or else an idle one.
    /// The other way round, threads that keep their states would use up every one that others add.
    pub fn take(&self, tenant: usize) -> Option<NonNull<L>> {
        self.lists.with(|lists| {
            let seat = lists.take_left_by(tenant).or_else(|| lists.take_idle())?;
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
                next: Cell::new(ptr::null_mut()),
                previous: Cell::new(ptr::null_mut()),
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

    /// Whether this thread has called `hold`, and so is running other libraries' fork handlers.
    pub fn is_held_by_caller(&self) -> bool {
        self.lists.is_held_by_caller()
    }

    /// # Safety
    ///
    /// This thread must have called `hold`.
    pub unsafe fn release(&self, in_child: bool) {
        if in_child {
            // The other threads vanished, perhaps halfway through a change: nobody may follow them.
            self.lists.with(|lists| {
                while let Some(seat) = lists.at(&lists.tenanted) {
                    lists.vacate(seat);
                }
            });
        }
        // SAFETY: `hold` took it.
        unsafe { self.lists.release() };
    }
}
