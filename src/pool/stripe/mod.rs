//! Reading and writing one block's stripe: the same range of each of its columns.
//!
//! Nothing here takes a lock of the pool, or changes its metadata. A read starts from a
//! [`BlockLocation`] and a write from a [`Reservation`], and `space` gives out both.

mod column;
mod fetch;
mod load;
mod location;
mod salvage;
mod sequencer;
mod verify;
mod write;

pub use column::ColumnWriter;
pub use fetch::{Fault, Fetch, Spread};
pub use load::{Loading, PATIENCE, RUN_BYTES, Span};
pub use location::{BlockLocation, ColumnLocation, Pin};
pub use location::{place_in_ring, scheme_of, symbol_checksum};
pub use salvage::Salvage;
pub use sequencer::{Sequencer, Ticket};
pub use verify::{CheckedColumn, page_write, salvage_from};
pub use write::{Reservation, Written, as_slices, column_parts, write_columns};
