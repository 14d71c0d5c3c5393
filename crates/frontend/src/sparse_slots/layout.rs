//! Where everything lies in the reservation: the variables, then the links that lie apart and the
//! footprints, then the slots. Each part is ordered by area, then by class.

use super::geometry::{CACHE_LINE, Capacity, Classes, Geometry, MAX_CLASSES, alignment};
use super::slab::Area;
use super::{footprint, link};
use core::marker::PhantomData;
use rangeforge_ranges::MIB;

/// Slabs are cut below this only when one area is left.
const AMPLE_SLAB: usize = 256 * MIB;

/// A geometry at some scale. Offsets count from the start of the reservation.
///
/// It is too large for a small stack, so it is only ever changed in place.
pub(super) struct Layout<G> {
    pub scale: Scale,
    pub align: usize,
    pub size: usize,
    pub links: Part,
    pub slots: Part,
    geometry: PhantomData<fn() -> G>,
}

/// How far a geometry is scaled down.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Scale {
    pub areas: usize,
    /// No slab has more bytes.
    pub slab_limit: usize,
}

impl Scale {
    pub const fn whole<G: Geometry>() -> Self {
        Self { areas: G::AREAS, slab_limit: Classes::<G>::WIDEST }
    }

    /// The next smaller scale. The longest slabs lose slots first.
    pub fn halved(self) -> Option<Self> {
        if self.areas > 1 && self.slab_limit <= AMPLE_SLAB {
            return Some(Self { areas: self.areas / 2, ..self });
        }
        let slab_limit = self.slab_limit / 2;
        (slab_limit >= CACHE_LINE).then_some(Self { slab_limit, ..self })
    }
}

/// One stretch for each slab.
pub(super) struct Part {
    pub start: usize,
    /// Where each class starts within its area.
    classes: [usize; MAX_CLASSES],
    /// The first area also has the classes that all threads share.
    first_area: usize,
    other_area: usize,
}

impl<G: Geometry> Layout<G> {
    pub const EMPTY: Self = Self {
        scale: Scale { areas: 0, slab_limit: 0 },
        align: 0,
        size: 0,
        links: Part::EMPTY,
        slots: Part::EMPTY,
        geometry: PhantomData,
    };

    #[inline(never)]
    pub fn set_scale(&mut self, scale: Scale) {
        let Scale { areas, slab_limit } = scale;
        let slots = |size| Classes::<G>::slots(size, slab_limit);
        let slab_align = |size| if slots(size) > 0 { alignment(size) } else { 1 };
        self.links.lay_out::<G>(areas * size_of::<Area<G>>(), |size| {
            let words = usize::from(link::lies_apart(size)) + usize::from(size >= footprint::FROM);
            (slots(size) * words * link::SIZE, 1)
        });
        self.slots.lay_out::<G>(self.links.end(areas), |size| match G::CAPACITY {
            Capacity::Slots(_) => (slots(size) * size, slab_align(size)),
            Capacity::Bytes(_) => (slab_limit, slab_align(size)),
        });
        self.align = G::SIZES.iter().map(|&size| slab_align(size)).fold(CACHE_LINE, usize::max);
        self.size = self.slots.end(areas);
        self.scale = scale;
    }

    /// How many slots an area has of a class.
    pub fn slots_in(&self, area: usize, class: usize) -> usize {
        let classes = if area == 0 { Classes::<G>::COUNT } else { Classes::<G>::PER_AREA };
        if class < classes {
            Classes::<G>::slots(G::SIZES[class], self.scale.slab_limit)
        } else {
            0
        }
    }
}

impl Part {
    const EMPTY: Self = Self { start: 0, classes: [0; MAX_CLASSES], first_area: 0, other_area: 0 };

    /// `stretch` gives the length and alignment for a slot size.
    fn lay_out<G: Geometry>(&mut self, after: usize, stretch: impl Fn(usize) -> (usize, usize)) {
        self.classes.fill(usize::MAX);
        let (mut end, mut align) = (0usize, CACHE_LINE);
        let (mut other_end, mut other_align) = (end, align);
        for (class, &size) in G::SIZES.iter().enumerate() {
            let (length, needed) = stretch(size);
            self.classes[class] = end.next_multiple_of(needed.max(CACHE_LINE));
            (end, align) = (self.classes[class] + length, align.max(needed));
            if class < Classes::<G>::PER_AREA {
                (other_end, other_align) = (end, align);
            }
        }
        self.start = after.next_multiple_of(align);
        self.first_area = end.next_multiple_of(other_align);
        self.other_area = other_end.next_multiple_of(other_align);
    }

    /// Where the stretch of a slab that the area has starts.
    pub fn offset(&self, area: usize, class: usize) -> usize {
        self.end(area) + self.classes[class]
    }

    /// The area and class of the stretch around the byte that lies `into` the part.
    #[inline(always)]
    pub fn locate(&self, into: usize) -> (usize, usize) {
        let (area, within) = match into.checked_sub(self.first_area) {
            Some(rest) => (1 + rest / self.other_area.max(1), rest % self.other_area.max(1)),
            None => (0, into),
        };
        (area, self.classes.partition_point(|&start| start <= within) - 1)
    }

    /// Where the first so many areas end.
    fn end(&self, areas: usize) -> usize {
        let others = areas.checked_sub(1);
        self.start + others.map_or(0, |others| self.first_area + others * self.other_area)
    }
}
