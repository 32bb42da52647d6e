//! All drive I/O.
