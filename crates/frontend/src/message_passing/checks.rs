//! How free objects are linked: plainly, or so that damage shows.

use core::ptr::NonNull;
use core::sync::atomic::AtomicUsize;
use core::sync::atomic::Ordering::{AcqRel, Acquire};
use rangeforge_pal::Platform;

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::Unchecked {}
    impl Sealed for super::Checked {}
}

/// [`Unchecked`] or [`Checked`], for a [`Policy`](super::Policy).
///
/// The hidden methods take an object of at least 16 bytes, aligned to 16, that is the caller's.
pub trait Checks: sealed::Sealed + Send + Sync + 'static {
    #[doc(hidden)]
    const ENABLED: bool;
    #[doc(hidden)]
    const NEW: Self;

    /// Called before each thread's first use of the heap.
    #[doc(hidden)]
    fn prepare(&self, _platform: &impl Platform) {}
    /// Marks an object as free, with `next` after it.
    #[doc(hidden)]
    unsafe fn link(&self, object: NonNull<u8>, next: *mut u8);
    /// What `link` stored.
    #[doc(hidden)]
    unsafe fn next(&self, object: NonNull<u8>) -> *mut u8;
    /// Removes whatever mark an object has.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn unlink(&self, _object: NonNull<u8>) {}
    /// Marks an object as free, with nothing after it.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn mark_free(&self, object: NonNull<u8>) {
        if Self::ENABLED {
            // SAFETY: the caller's promise is the same.
            unsafe { self.link(object, core::ptr::null_mut()) }
        }
    }
    /// Fails if the object is known to be free.
    #[doc(hidden)]
    #[inline(always)]
    unsafe fn expect_in_use(&self, _object: NonNull<u8>) -> Result<(), Misuse> {
        Ok(())
    }
}

/// Trusts the program, and costs nothing.
pub struct Unchecked;

impl Checks for Unchecked {
    const ENABLED: bool = false;
    const NEW: Self = Self;

    #[inline(always)]
    unsafe fn link(&self, object: NonNull<u8>, next: *mut u8) {
        // SAFETY: the object is the caller's, and has room for an aligned word.
        unsafe { object.cast().write(next) }
    }

    #[inline(always)]
    unsafe fn next(&self, object: NonNull<u8>) -> *mut u8 {
        // SAFETY: `link` wrote this word.
        unsafe { object.cast().read() }
    }
}

/// Aborts with one line on a double free, a free of a wrong pointer or with a wrong layout, and a
/// damaged free list. It also hands out objects in random order, and delays their reuse.
///
/// A free object holds its link, masked with a secret, and a signature of that and its own address.
/// No object in use has one, which is how a double free shows at once.
pub struct Checked {
    secret: AtomicUsize,
}

impl Checked {
    #[inline(always)]
    fn secret(&self) -> usize {
        // SAFETY: `prepare` wrote it once, before any object existed. A plain read can be reused.
        unsafe { self.secret.as_ptr().read() }
    }

    #[inline(always)]
    fn sign(object: NonNull<u8>, masked: usize, secret: usize) -> usize {
        masked.wrapping_add(object.addr().get()).wrapping_mul(secret) ^ secret
    }

    /// The link, if the signature is right.
    #[inline(always)]
    unsafe fn read(&self, object: NonNull<u8>) -> Option<usize> {
        let (words, secret) = (object.cast::<usize>(), self.secret());
        // SAFETY: the object has two words. The program may have left them unwritten as far as the
        // compiler knows, so the reads are volatile: they yield whatever the memory holds.
        let (masked, signature) = unsafe { (words.read_volatile(), words.add(1).read_volatile()) };
        (signature == Self::sign(object, masked, secret))
            .then_some(masked ^ object.addr().get() ^ secret)
    }
}

impl Checks for Checked {
    const ENABLED: bool = true;
    const NEW: Self = Self { secret: AtomicUsize::new(0) };

    fn prepare(&self, platform: &impl Platform) {
        if self.secret.load(Acquire) == 0 {
            // The first thread's value stands. Odd, it loses no bit as a factor.
            let _ =
                self.secret.compare_exchange(0, Random::new(platform).next() | 1, AcqRel, Acquire);
        }
    }

    #[inline(always)]
    unsafe fn link(&self, object: NonNull<u8>, next: *mut u8) {
        let secret = self.secret();
        // Without the object's address in the mask, a null link would show the secret.
        let masked = next.addr() ^ object.addr().get() ^ secret;
        // SAFETY: the object is the caller's, and has room for two aligned words.
        unsafe { object.cast().write([masked, Self::sign(object, masked, secret)]) }
    }

    #[inline(always)]
    unsafe fn next(&self, object: NonNull<u8>) -> *mut u8 {
        // SAFETY: the caller's promise is the same.
        match unsafe { self.read(object) } {
            Some(next) => core::ptr::with_exposed_provenance_mut(next),
            None => misuse(Misuse::DamagedLink, object),
        }
    }

    #[inline(always)]
    unsafe fn unlink(&self, object: NonNull<u8>) {
        // SAFETY: the object is the caller's, and has room for two aligned words.
        unsafe { object.cast().write([0usize; 2]) }
    }

    #[inline(always)]
    unsafe fn expect_in_use(&self, object: NonNull<u8>) -> Result<(), Misuse> {
        // SAFETY: the caller's promise is the same.
        unsafe { self.read(object) }.map_or(Ok(()), |_| Err(Misuse::DoubleFree))
    }
}

#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Misuse {
    DoubleFree,
    Interior,
    NotAllocated,
    DamagedLink,
    WrongLayout,
}

#[cold]
#[inline(never)]
pub(super) extern "C" fn misuse(kind: Misuse, object: NonNull<u8>) -> ! {
    let what = match kind {
        Misuse::DoubleFree => "double free",
        Misuse::Interior => "free of an interior pointer",
        Misuse::NotAllocated => "double free, or free of a foreign pointer,",
        Misuse::DamagedLink => "overwritten free-list link (a use after free or an overflow)",
        Misuse::WrongLayout => "dealloc with the wrong layout",
    };
    rangeforge_pal::fatal(format_args!("{what} at {object:p}"))
}

/// A fast generator for shuffling. It is not cryptographic.
pub(super) struct Random(u64);

impl Random {
    pub const UNUSED: Self = Self(0);

    pub fn new(platform: &impl Platform) -> Self {
        Self(platform.entropy())
    }

    pub fn next(&mut self) -> usize {
        self.0 = self.0.wrapping_add(0x9e37_79b9_7f4a_7c15);
        let product = u128::from(self.0) * u128::from(self.0 ^ 0xd6e8_feb8_6659_fd93);
        (product as u64 ^ (product >> 64) as u64) as usize
    }

    /// A number below `bound`, which is at most 65,536.
    pub fn below(&mut self, bound: usize) -> usize {
        ((self.next() & 0xffff) * bound) >> 16
    }
}
