//! Where things go: policy, free space, placement. Pure: nothing here does I/O.
