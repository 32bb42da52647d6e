//! Where things go: policy, free space, placement. Pure: nothing here does I/O.

pub mod buffers;
pub mod extents;
pub mod growth;
pub mod pairing;
pub mod placement;
pub mod policy;
