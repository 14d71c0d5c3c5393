//! The sizes that small objects are rounded up to.

use rangeforge_ranges::KIB;

/// Every class is a multiple of this, which is what C's `malloc` must align to.
pub(crate) const GRANULE: usize = 16;
/// One more than the highest class. Class 0 is no class.
pub(crate) const CLASS_LIMIT: usize = 81;
const LARGEST: usize = 64 * KIB;

/// The number of a class, below [`CLASS_LIMIT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SizeClass(u8);

impl SizeClass {
    /// # Safety
    ///
    /// The number must be one that [`number`](Self::number) gave.
    #[inline(always)]
    pub unsafe fn from_number(number: u8) -> Self {
        Self(number)
    }

    #[inline(always)]
    pub fn number(self) -> u8 {
        self.0
    }

    #[inline(always)]
    pub fn index(self) -> usize {
        // SAFETY: `SizeClasses::new` makes no higher class.
        unsafe { core::hint::assert_unchecked(usize::from(self.0) < CLASS_LIMIT) };
        usize::from(self.0)
    }
}

/// Tables both ways. One lookup for every size spares mixed sizes a mispredicted branch.
pub(crate) struct SizeClasses {
    of_granules: [u8; LARGEST / GRANULE + 1],
    sizes: [u32; CLASS_LIMIT],
    count: u8,
    max_size: usize,
}

impl SizeClasses {
    /// Every granule at first, then `steps` classes to each doubling, up to `max_size`.
    pub const fn new(steps: usize, max_size: usize) -> Self {
        assert!(
            steps.is_power_of_two(),
            "a policy's `CLASSES_PER_DOUBLING` must be a power of two"
        );
        assert!(
            max_size.is_power_of_two() && GRANULE <= max_size && max_size <= LARGEST,
            "a policy's `MAX_SMALL` must be a power of two from 16 bytes to 64 KiB"
        );
        let (mut of_granules, mut sizes) = ([1; LARGEST / GRANULE + 1], [0; CLASS_LIMIT]);
        let (mut class, mut size, mut next_class) = (0, GRANULE, GRANULE);
        while size <= max_size {
            of_granules[size / GRANULE] = class as u8 + 1;
            if size == next_class {
                class += 1;
                assert!(
                    class < CLASS_LIMIT,
                    "a policy has over 80 size classes: make them coarser"
                );
                sizes[class] = size as u32;
                let step = (1 << size.ilog2()) / steps;
                next_class += if step > GRANULE { step } else { GRANULE };
            }
            size += GRANULE;
        }
        Self { of_granules, sizes, count: class as u8, max_size }
    }

    /// The smallest class that holds `size` and is a multiple of `align`.
    #[inline(always)]
    pub fn of(&self, size: usize, align: usize) -> Option<SizeClass> {
        // Classes are spaced by powers of two, so a multiple of `align` is rounded to another.
        let size =
            if align > GRANULE { ((size.max(1) - 1) | (align - 1)).checked_add(1)? } else { size };
        if size > self.max_size {
            return None;
        }
        // SAFETY: `new` has checked that `max_size` is at most `LARGEST`.
        Some(SizeClass(*unsafe { self.of_granules.get_unchecked((size + GRANULE - 1) >> 4) }))
    }

    #[inline(always)]
    pub fn size(&self, class: SizeClass) -> usize {
        self.sizes[class.index()] as usize
    }

    pub const fn count(&self) -> usize {
        self.count as usize
    }

    pub fn all(&self) -> impl Iterator<Item = SizeClass> + use<> {
        (1..=self.count).map(SizeClass)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn four_steps_give_the_snmalloc_classes() {
        let classes = SizeClasses::new(4, LARGEST);
        let sizes = classes.all().map(|class| classes.size(class));
        assert!(sizes.take(10).eq([16, 32, 48, 64, 80, 96, 112, 128, 160, 192]));
        assert_eq!(classes.all().count(), 44);
    }

    #[test]
    fn every_layout_gets_the_smallest_class_that_suits_it() {
        for (steps, max_size) in [(1, 16), (4, LARGEST), (8, 32 * KIB)] {
            let classes = SizeClasses::new(steps, max_size);
            for size in (0..max_size + 40).chain([usize::MAX - 1, usize::MAX]) {
                for align in [1, 16, 32, 64, 512, 4096] {
                    let suits = |class: &SizeClass| {
                        classes.size(*class) >= size && classes.size(*class).is_multiple_of(align)
                    };
                    assert_eq!(
                        classes.of(size, align),
                        classes.all().find(suits),
                        "{size} {align}"
                    );
                }
            }
        }
    }
}
