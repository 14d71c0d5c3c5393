//! A frontend in a static, with a `Local` for each thread.

use super::access::Access;
use super::exit_hook::ExitHook;
use crate::Frontend;
use core::marker::PhantomData;
use core::ops::Range;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, Ordering};
use rangeforge_pal::{Idle, ThreadSlot};
use rangeforge_ranges::{Chain, KIB, Traits};

// A slot that has no `Local` points this far into the idle bytes.
const NEVER_ATTACHED: usize = 0;
/// The thread's exit hook has run, so each later call borrows a `Local`.
const EXITED: usize = align_of::<Idle>();
/// The chain is running, and may be calling the program's code.
const BUSY: usize = 2 * EXITED;

/// glibc allocates its table of fork handlers while it holds the lock that registering one takes.
const HANDLER_TABLE_SIZES: Range<usize> = KIB..64 * KIB;

/// What [`global_allocator!`](crate::global_allocator) keeps in its static.
#[repr(C)]
pub struct Static<F> {
    frontend: F,
    fork_hooked: AtomicBool,
}

impl<F: Frontend> Static<F> {
    /// Evaluating it stops the build if the pieces do not fit.
    pub const NEW: Self = {
        if !F::LOCKS_CHAIN {
            <F::Chain as Chain>::PROPERTIES.require_thread_safe();
        }
        super::value::check_region::<F>(false);
        Self { frontend: F::NEW, fork_hooked: AtomicBool::new(false) }
    };
}

/// A type declared by [`global_allocator!`](crate::global_allocator), as every preset is.
///
/// # Safety
///
/// Only that macro may implement it.
pub unsafe trait GlobalHeap: Copy + Send + Sync + 'static {
    /// The frontend that it was declared with.
    type Frontend: Frontend;
    #[doc(hidden)]
    type Seat: Seat<Heap = Self>;
    #[doc(hidden)]
    fn get() -> &'static Static<Self::Frontend>;
}

/// A thread slot that belongs to one heap.
///
/// # Safety
///
/// Only [`Global`] may use the slot, and the hook must be this slot's alone.
pub unsafe trait Seat: ThreadSlot {
    /// Whose slot it is.
    type Heap: GlobalHeap;
    /// Whether the C library itself allocates through it.
    const IS_MALLOC: bool;
    /// The hook that empties the slot.
    fn exit_hook() -> &'static ExitHook;
}

/// The [`Access`] to a global heap through one slot.
#[repr(C)]
pub struct Global<S>(PhantomData<S>);

impl<S> Copy for Global<S> {}

impl<S> Clone for Global<S> {
    fn clone(&self) -> Self {
        *self
    }
}

type FrontendOf<S> = <<S as Seat>::Heap as GlobalHeap>::Frontend;
type Local<S> = <FrontendOf<S> as Frontend>::Local;

/// How a call came by its `Local`.
enum Loan<L> {
    Kept(NonNull<L>),
    Borrowed(NonNull<L>),
    Refused,
}

impl<S: Seat> Global<S> {
    /// The one value.
    pub const ACCESS: Self = Self(PhantomData);
    const GUARDS_REENTRY: bool =
        <FrontendOf<S> as Frontend>::Chain::PROPERTIES.has(Traits::CALLS_PROGRAM);

    #[inline(always)]
    fn heap() -> &'static FrontendOf<S> {
        &S::Heap::get().frontend
    }

    /// The thread's `Local`, or how far into the idle bytes its slot points.
    #[inline(always)]
    fn state() -> Result<NonNull<Local<S>>, usize> {
        let word = S::get();
        match word.addr().wrapping_sub(Idle::get().addr()) {
            state @ ..=BUSY => Err(state),
            // SAFETY: a slot holds nothing but idle addresses and `Local`s.
            _ => Ok(unsafe { NonNull::new_unchecked(word.cast()) }),
        }
    }

    fn set_state(state: usize) {
        S::set(Idle::get().wrapping_add(state));
    }

    /// Runs what may enter the chain, with the slot closed if that may call the program.
    #[inline(always)]
    fn guarded<R>(action: impl FnOnce() -> R) -> R {
        if !Self::GUARDS_REENTRY {
            return action();
        }
        let word = S::get();
        Self::set_state(BUSY);
        let result = action();
        S::set(word);
        result
    }

    /// Has the heap's locks held across every later `fork`.
    #[inline(always)]
    pub fn hook_fork() {
        if !S::Heap::get().fork_hooked.load(Ordering::Relaxed) {
            Self::register_fork_hooks();
        }
    }

    #[cold]
    #[inline(never)]
    fn register_fork_hooks() {
        let hooked = &S::Heap::get().fork_hooked;
        // Set first, for the C library may call `malloc` from here.
        if !hooked.swap(true, Ordering::Relaxed) {
            let agreed =
                rangeforge_pal::on_fork(Self::before_fork, Self::in_parent, Self::in_child);
            hooked.store(agreed, Ordering::Relaxed);
        }
    }

    #[cold]
    #[inline(never)]
    fn with_loan<R>(action: impl FnOnce(Option<&Local<S>>) -> R) -> R {
        let loan = Self::find_local();
        let local = match loan {
            // SAFETY: a `Local` lives as long as its heap.
            Loan::Kept(local) | Loan::Borrowed(local) => Some(unsafe { local.as_ref() }),
            Loan::Refused => None,
        };
        let result = Self::guarded(|| action(local));
        if let Loan::Borrowed(local) = loan {
            // SAFETY: it was lent for this call alone.
            unsafe { Self::give_back(local) };
        }
        result
    }

    #[inline(never)]
    fn find_local() -> Loan<Local<S>> {
        if !S::IS_MALLOC {
            Self::hook_fork();
        }
        // SAFETY: the chain is thread-safe, and no other live slot has this one's id.
        let attach = |tenant| Self::guarded(|| unsafe { Self::heap().attach(tenant) });
        match Self::state() {
            Ok(local) => Loan::Kept(local),
            Err(NEVER_ATTACHED) => attach(S::thread_id()).map_or(Loan::Refused, |local| {
                S::set(local.as_ptr().cast());
                // Should the system refuse, the next thread with this one's id takes over.
                S::exit_hook().arm(Self::thread_exit);
                Loan::Kept(local)
            }),
            Err(EXITED) => attach(0).map_or(Loan::Refused, Loan::Borrowed),
            Err(_) => Loan::Refused,
        }
    }

    /// # Safety
    ///
    /// The `Local` must be this thread's, and in no slot.
    #[cold]
    unsafe fn give_back(local: NonNull<Local<S>>) {
        // SAFETY: the caller is done with it.
        Self::guarded(|| unsafe { Self::heap().detach(local) });
    }

    fn thread_exit() {
        if let Ok(local) = Self::state() {
            Self::set_state(EXITED);
            // SAFETY: the slot no longer has it.
            unsafe { Self::give_back(local) };
        }
    }

    extern "C" fn before_fork() {
        Self::heap().hold_locks();
    }

    extern "C" fn in_parent() {
        // SAFETY: the C library has called `before_fork` on this thread.
        unsafe { Self::heap().release_locks(false) };
    }

    extern "C" fn in_child() {
        // SAFETY: the C library has called `before_fork` on the thread that this is a copy of.
        unsafe { Self::heap().release_locks(true) };
    }
}

// SAFETY: a `Local` is in one thread's slot or lent for one call, and the slot is closed while a
// chain that calls the program runs.
unsafe impl<S: Seat> Access for Global<S> {
    type Frontend = FrontendOf<S>;

    #[inline(always)]
    fn frontend(&self) -> &Self::Frontend {
        Self::heap()
    }

    #[inline(always)]
    fn local_or_idle(&self) -> *mut u8 {
        S::get()
    }

    /// The hooks go in as early as can be: handlers registered before them run with the heap locked,
    /// and would hang if they waited for a thread that allocates.
    #[inline(always)]
    fn before_alloc(self, size: usize) {
        if S::IS_MALLOC && !HANDLER_TABLE_SIZES.contains(&size) {
            Self::hook_fork();
        }
    }

    #[inline(always)]
    fn with_local<R>(self, action: impl FnOnce(Option<&Local<S>>) -> R) -> R {
        match Self::state() {
            // SAFETY: a `Local` lives as long as its heap.
            Ok(local) if !Self::GUARDS_REENTRY => action(Some(unsafe { local.as_ref() })),
            _ => Self::with_loan(action),
        }
    }
}
