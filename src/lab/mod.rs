//! The experiments behind `mendfs simulate`. They drive the code that pools use.
