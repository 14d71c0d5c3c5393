//! The one span that holds every slab.

use super::geometry::{Classes, Geometry, MAX_CLASSES};
use super::layout::{Layout, Scale};
use super::slab::{Area, Slab};
use core::ptr::NonNull;
use rangeforge_ranges::{Hints, MIB, Parent, Request, Span, Traits};

/// A heap that cannot have all that it wants takes at most one part in this many of what it could.
const SHARE_WHEN_REFUSED: usize = 4;
/// Growers do not jump to a slab that has been cut to fewer slots.
const SLOTS_FOR_GROWERS: usize = 1024;

/// A smaller reservation may be cut from a range's refill, whose rest then holds other objects. Those
/// must not be left out of core dumps, so it is not asked for as sparse.
const LEAST_SPARSE: usize = 256 * MIB;

#[repr(C)]
pub(super) struct Reservation<G> {
    // First what `free` reads.
    slots_start: usize,
    slots_length: usize,
    /// The logarithm of the distance between slabs, if they are evenly spaced.
    stride_shift: u32,
    variables: NonNull<Area<G>>,
    layout: Layout<G>,
    /// The span's bytes that are not variables.
    pub sparse_bytes: usize,
}

impl<G: Geometry> Reservation<G> {
    pub const EMPTY: Self = Self {
        slots_start: 0,
        slots_length: 0,
        stride_shift: 0,
        variables: NonNull::dangling(),
        layout: Layout::EMPTY,
        sparse_bytes: 0,
    };

    /// Gets the span, scaled down if need be, and sets up its slabs. After a failure it is of no use,
    /// except to try again.
    pub fn set_up(&mut self, chain: &mut impl Parent) -> Option<()> {
        let span = reserve(&mut self.layout, chain)?;
        let layout = &self.layout;
        self.variables = span.start.cast();
        for index in 0..layout.scale.areas * MAX_CLASSES {
            let (area, class) = (index / MAX_CLASSES, index % MAX_CLASSES);
            let slab = match layout.slots_in(area, class) {
                // SAFETY: a slab without slots touches no memory.
                0 => unsafe { Slab::new(Span::EMPTY, Classes::<G>::LARGEST, 0) },
                slots => {
                    let size = G::SIZES[class];
                    let own = span.split_at(layout.slots.offset(area, class)).1;
                    let links = span.address() + layout.links.offset(area, class);
                    // SAFETY: the layout gives each slab aligned stretches of its own.
                    unsafe { Slab::new(own.split_at(slots * size).0, size, links) }
                }
            };
            // SAFETY: the span is committed, and starts with room for the areas: arrays of slabs.
            unsafe { self.variables.cast::<Slab<G>>().add(index).write(slab) };
        }
        self.slots_start = span.address() + layout.slots.start;
        self.slots_length = layout.size - layout.slots.start;
        self.stride_shift = layout.scale.slab_limit.ilog2();
        self.sparse_bytes = span.size - layout.links.start;
        Some(())
    }

    #[inline(always)]
    pub fn areas(&self) -> &[Area<G>] {
        // SAFETY: `new` wrote them, and they change only through atomics.
        unsafe { core::slice::from_raw_parts(self.variables.as_ptr(), self.layout.scale.areas) }
    }

    /// Every slab that has slots, with its class.
    pub fn slabs(&self) -> impl Iterator<Item = (usize, &Slab<G>)> {
        self.areas().iter().enumerate().flat_map(move |(area, Area(slabs))| {
            slabs
                .iter()
                .enumerate()
                .filter(move |(class, _)| self.layout.slots_in(area, *class) > 0)
        })
    }

    /// The slab that an address lies in, or in the padding after.
    #[inline(always)]
    pub fn slab_at(&self, address: usize) -> Option<&Slab<G>> {
        let into = address.wrapping_sub(self.slots_start);
        if into >= self.slots_length {
            return None;
        }
        let index = if Classes::<G>::ARE_EVEN {
            let (slab, classes) = (into >> self.stride_shift, Classes::<G>::COUNT);
            slab + slab / classes * (MAX_CLASSES - classes)
        } else {
            let (area, class) = self.layout.slots.locate(into);
            area * MAX_CLASSES + class
        };
        // SAFETY: an address among the slots is in one of the areas, which are arrays of slabs.
        Some(unsafe { self.variables.cast().add(index).as_ref() })
    }

    /// The size to ask for when an object outgrows its slot.
    #[inline(always)]
    pub fn grown(&self, size: usize) -> usize {
        // In a scaled-down heap a jump would soon mean a direct map of that size for each grower.
        let has_room = |slot: &usize| {
            let limit = self.layout.scale.slab_limit;
            limit == Classes::<G>::WIDEST || limit / SLOTS_FOR_GROWERS >= *slot
        };
        let jump = G::GROWER_SIZES.iter().copied().find(|&slot| slot >= size);
        jump.filter(|_| size > G::GROWS_ABOVE).filter(has_room).unwrap_or(size)
    }
}

/// Gets a span, and leaves the layout at its scale.
fn reserve<G: Geometry>(layout: &mut Layout<G>, chain: &mut impl Parent) -> Option<Span> {
    let span = largest_from(Scale::whole::<G>(), layout, chain)?;
    let (granted, share) = (layout.scale, layout.size / SHARE_WHEN_REFUSED);
    if granted == Scale::whole::<G>() {
        return Some(span);
    }
    // Address space is scarce, and direct maps and the rest of the program need some too.
    while layout.size > share {
        let Some(smaller) = layout.scale.halved() else {
            layout.set_scale(granted);
            return Some(span);
        };
        layout.set_scale(smaller);
    }
    // SAFETY: the span is as the chain gave it.
    unsafe { chain.dealloc(span) };
    largest_from(layout.scale, layout, chain)
}

fn largest_from<G: Geometry>(
    mut scale: Scale,
    layout: &mut Layout<G>,
    chain: &mut impl Parent,
) -> Option<Span> {
    loop {
        layout.set_scale(scale);
        let is_alone = chain.has(Traits::RESERVATIONS) || layout.size >= LEAST_SPARSE;
        let hints = if is_alone { Hints::SPARSE } else { Hints::SMALL_PAGES };
        if let Some(span) = chain.alloc(Request::new(layout.size, layout.align).with(hints)) {
            return Some(span);
        }
        scale = scale.halved()?;
    }
}
