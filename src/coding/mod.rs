//! Frames, modes and codes. Pure: nothing here does I/O.
