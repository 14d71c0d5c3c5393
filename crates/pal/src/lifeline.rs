//! Learning that a thread has ended, when it ended too late for any hook.
//!
//! When a thread ends, Linux marks each robust mutex that it holds. glibc tells the kernel where to
//! find them as it starts the thread, so neither holding one nor reading the mark is a system call.

cfg_if::cfg_if! {
    if #[cfg(all(target_os = "linux", target_env = "gnu"))] {
        use core::cell::UnsafeCell;
        use core::mem::MaybeUninit;
        use core::sync::atomic::{AtomicU32, Ordering};

        /// The kernel's `FUTEX_OWNER_DIED`.
        const OWNER_DIED: u32 = 1 << 30;

        /// Is cut when the thread that tied it ends.
        pub struct Lifeline(UnsafeCell<libc::pthread_mutex_t>);

        impl Lifeline {
            /// Tied to no thread.
            pub const LOOSE: Self = Self(UnsafeCell::new(libc::PTHREAD_MUTEX_INITIALIZER));

            /// Ties it to this thread, if the system can.
            ///
            /// # Safety
            ///
            /// It must be loose, and its memory stay valid until it is untied or this thread ends.
            pub unsafe fn tie(&self) {
                let mut attributes = MaybeUninit::uninit();
                let attributes = attributes.as_mut_ptr();
                let mut fresh = libc::PTHREAD_MUTEX_INITIALIZER;
                // SAFETY: each call initialises what the next uses, and no thread holds the mutex.
                // glibc's mutex holds no address until it is locked, so it can be copied.
                unsafe {
                    if libc::pthread_mutexattr_init(attributes) == 0
                        && libc::pthread_mutexattr_setrobust(attributes, libc::PTHREAD_MUTEX_ROBUST) == 0
                        && libc::pthread_mutex_init(&mut fresh, attributes) == 0
                    {
                        // Other threads may be reading the first word, which is zero already.
                        let (from, to) = ((&raw const fresh).cast::<u32>(), self.0.get().cast::<u32>());
                        to.add(1).copy_from_nonoverlapping(from.add(1), size_of_val(&fresh) / 4 - 1);
                        libc::pthread_mutex_trylock(self.0.get());
                    }
                }
            }

            /// # Safety
            ///
            /// It must be loose, or tied by this thread or by the one that it is a forked copy of.
            pub unsafe fn untie(&self) {
                if self.owner().load(Ordering::Relaxed) != 0 {
                    // SAFETY: the mutex is initialised. A forked child's call is refused, and
                    // rightly, for its list of robust mutexes started empty.
                    unsafe { libc::pthread_mutex_unlock(self.0.get()) };
                }
            }

            /// Whether the thread that tied it has ended. All that it wrote can then be read.
            pub fn is_cut(&self) -> bool {
                self.owner().load(Ordering::Acquire) & OWNER_DIED != 0
            }

            /// Makes it loose again.
            ///
            /// # Safety
            ///
            /// No running thread of this process may have it tied.
            pub unsafe fn reset(&self) {
                self.owner().store(0, Ordering::Relaxed);
            }

            fn owner(&self) -> &AtomicU32 {
                // SAFETY: glibc's mutex starts with the futex word that it shares with the kernel.
                unsafe { AtomicU32::from_ptr(self.0.get().cast()) }
            }
        }
    } else {
        /// Is never cut, for this system does not tell.
        pub struct Lifeline(());

        #[allow(missing_docs, clippy::missing_safety_doc)]
        impl Lifeline {
            pub const LOOSE: Self = Self(());

            pub unsafe fn tie(&self) {}

            pub unsafe fn untie(&self) {}

            pub fn is_cut(&self) -> bool {
                false
            }

            pub unsafe fn reset(&self) {}
        }
    }
}
