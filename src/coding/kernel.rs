//! The arithmetic on bytes: XOR, and matrix products over GF(2^8) modulo 0x11d.
//!
//! The vector kernel (GFNI, AVX2, SSSE3 or NEON) is chosen once, at run time.
//! Without one, reed-solomon-erasure does the work. All give the same bytes.

use std::sync::LazyLock;

use reed_solomon_erasure::galois_8;
use rusty_erasure::kernel::Kernels;

/// `None` on a processor with no vector kernel.
static VECTOR: LazyLock<Option<Kernels>> = LazyLock::new(|| {
    Some(rusty_erasure::best_kernels()).filter(|best| best.name != Kernels::scalar().name)
});

/// The name of the kernel that Mode-H runs on here.
pub fn kernel_name() -> &'static str {
    VECTOR.map_or("portable", |kernels| kernels.name)
}

/// Sets `target` to the XOR of `sources`.
///
/// # Panics
/// If the lengths differ.
pub fn xor(sources: &[&[u8]], target: &mut [u8]) {
    match sources {
        [] => target.fill(0),
        [only] => target.copy_from_slice(only),
        _ => rusty_erasure::raid::xor_gen(sources, target).expect("symbols have one length"),
    }
}

/// A matrix, expanded once into the tables that its kernel multiplies by.
#[derive(Clone, Debug)]
pub(super) struct Multiplier {
    vector: Option<Kernels>,
    tables: Vec<u8>,
}

impl Multiplier {
    /// `coefficients` has a row for each target and a column for each source.
    pub fn new(coefficients: &[u8]) -> Multiplier {
        Multiplier::on(*VECTOR, coefficients)
    }

    fn on(vector: Option<Kernels>, coefficients: &[u8]) -> Multiplier {
        let tables = match vector {
            Some(kernels) => (kernels.init)(coefficients),
            None => coefficients.to_vec(),
        };
        Multiplier { vector, tables }
    }

    /// Overwrites `targets` with the product of the matrix and `sources`.
    pub fn apply(&self, sources: &[&[u8]], targets: &mut [&mut [u8]]) {
        if let Some(kernels) = &self.vector {
            return (kernels.encode)(&self.tables, sources, targets);
        }
        for (row, target) in self.tables.chunks_exact(sources.len()).zip(targets) {
            galois_8::mul_slice(row[0], sources[0], target);
            for (&coefficient, source) in row.iter().zip(sources).skip(1) {
                galois_8::mul_slice_xor(coefficient, source, target);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::coding::tests::random_bytes;

    #[test]
    fn every_kernel_this_processor_has_equals_the_portable_one() {
        let kernels = ["scalar", "ssse3", "avx2", "gfni", "neon"].map(rusty_erasure::kernels_named);
        for (sources, targets) in [(1, 2), (4, 1), (4, 2), (6, 2), (13, 5), (30, 2)] {
            for len_bytes in [1, 31, 64, 129, 4099] {
                let coefficients = random_bytes(1, sources * targets);
                let input = random_bytes(2, sources * len_bytes);
                let input: Vec<_> = input.chunks(len_bytes).collect();
                let product = |kernel| {
                    let mut output = vec![0xa5; targets * len_bytes];
                    let mut rows: Vec<_> = output.chunks_mut(len_bytes).collect();
                    Multiplier::on(kernel, &coefficients).apply(&input, &mut rows);
                    output
                };
                for kernel in kernels.into_iter().flatten() {
                    assert_eq!(product(Some(kernel)), product(None), "{}", kernel.name);
                }
            }
        }
    }
}
