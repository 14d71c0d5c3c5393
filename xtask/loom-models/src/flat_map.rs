//! What the array of classes expects of the flat map around it, on a small scale.

pub const STRETCH: usize = 1024;

pub mod spares {
    use crate::Platform;
    use std::ptr::NonNull;

    pub fn reserve_apart(platform: &impl Platform, size: usize) -> Option<NonNull<u8>> {
        platform.reserve(size, 1)
    }
}

pub mod map {
    use crate::Platform;
    use std::{ops::Range, ptr::NonNull};

    pub const ADDRESS_BITS: u32 = 20;

    /// No model has a run that needs cutting.
    pub fn split_at_multiples(
        run: Range<usize>,
        step: usize,
    ) -> impl Iterator<Item = Range<usize>> {
        assert!(run.start % step + run.len() <= step);
        Some(run).filter(|run| !run.is_empty()).into_iter()
    }

    pub unsafe fn purge_within(_: &impl Platform, first: NonNull<u8>, count: usize) {
        // SAFETY: the caller is done with these bytes.
        unsafe { first.write_bytes(0, count) };
    }
}
