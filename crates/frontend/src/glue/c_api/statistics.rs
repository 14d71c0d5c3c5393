//! A heap's report, in the forms that glibc gives its own.

use super::EINVAL;
use crate::Report;
use crate::glue::access::Access;
use core::ffi::{c_int, c_void};
use core::fmt::{self, Write};
use rangeforge_pal::{CStream, set_errno};

/// The fields of glibc's `mallinfo`, which are `int`, and of its `mallinfo2`, which are `size_t`.
#[derive(Default)]
#[repr(C)]
pub struct Mallinfo<Number> {
    arena: Number,
    ordblks: Number,
    smblks: Number,
    hblks: Number,
    hblkhd: Number,
    usmblks: Number,
    fsmblks: Number,
    uordblks: Number,
    fordblks: Number,
    keepcost: Number,
}

/// The bytes that the heap has from the system. Objects that were never touched count too.
fn system_bytes(report: &Report) -> usize {
    report.committed().max(report.in_use())
}

fn info<Number: Default>(heap: impl Access, convert: fn(usize) -> Number) -> Mallinfo<Number> {
    let report = heap.report();
    let (system, in_use) = (system_bytes(&report), report.in_use());
    let [arena, uordblks, fordblks] = [system, in_use, system - in_use].map(convert);
    Mallinfo { arena, uordblks, fordblks, ..Mallinfo::default() }
}

pub fn mallinfo2(heap: impl Access) -> Mallinfo<usize> {
    info(heap, |bytes| bytes)
}

/// A figure that does not fit stays at the largest that does.
pub fn mallinfo(heap: impl Access) -> Mallinfo<c_int> {
    info(heap, |bytes| bytes.try_into().unwrap_or(c_int::MAX))
}

/// The first lines are glibc's last, which scripts look for.
pub fn malloc_stats(heap: impl Access) {
    let report = heap.report();
    let (system, in_use) = (system_bytes(&report), report.in_use());
    // The function has no way to tell of a failure.
    let _ = writeln!(
        CStream::stderr(),
        "Total (incl. mmap):\nsystem bytes     = {system:10}\nin use bytes     = {in_use:10}\n\n{report}"
    );
}

pub unsafe fn malloc_info(heap: impl Access, options: c_int, stream: *mut c_void) -> c_int {
    // SAFETY: the caller passes an open stream.
    let Some(stream) = unsafe { CStream::new(stream) }.filter(|_| options == 0) else {
        set_errno(EINVAL);
        return -1;
    };
    // The report is whole before anything is written, for the stream may allocate.
    write_xml(stream, &heap.report()).map_or(-1, |()| 0)
}

/// glibc's elements for one heap, and then the same as totals.
fn write_xml(mut out: CStream, report: &Report) -> fmt::Result {
    let system = system_bytes(report);
    let (free, peak) = (system - report.in_use(), report.peak().max(system));
    let reserved = report.reserved().max(system);
    let sizes = format_args!(
        r#"<total type="fast" count="0" size="0"/>
<total type="rest" count="0" size="{free}"/>
<total type="mmap" count="0" size="0"/>
<system type="current" size="{system}"/>
<system type="max" size="{peak}"/>
<aspace type="total" size="{reserved}"/>
<aspace type="mprotect" size="{system}"/>"#
    );
    writeln!(out, "<malloc version=\"1\">\n<heap nr=\"0\">\n<sizes>\n</sizes>\n{sizes}\n</heap>")?;
    writeln!(out, "{sizes}\n</malloc>")
}
