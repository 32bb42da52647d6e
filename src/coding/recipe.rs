//! Computing some symbols of a block buffer from others.
//!
//! Encoding and decoding are both recipes, so there is one loop over bytes. A
//! recipe only ever writes a symbol's true value, and never one that was read.

use std::mem;

use super::kernel::{self, Multiplier};

/// Steps that share sources run on strips of the block about this large, so
/// that later steps find them in the processor's cache.
const STRIP_BYTES: usize = 256 << 10;
/// Below this much of each symbol, the calls cost more than the cache saves.
const MIN_PIECE_BYTES: usize = 4096;

/// `target` is the XOR of `sources`.
#[derive(Clone, Debug)]
pub(super) struct XorStep {
    pub target: usize,
    pub sources: Vec<usize>,
}

#[derive(Clone, Debug)]
pub(super) enum Recipe {
    Nothing,
    /// In order: a step may use the targets of earlier ones.
    Xor(Vec<XorStep>),
    Product {
        sources: Vec<usize>,
        targets: Vec<usize>,
        matrix: Multiplier,
    },
}

impl Recipe {
    pub fn apply(&self, symbols: usize, block: &mut [u8]) {
        let stride = block.len() / symbols;
        assert_eq!(stride * symbols, block.len(), "not a block buffer");
        match self {
            Recipe::Nothing => {}
            _ if stride == 0 => {}
            Recipe::Xor(steps) => apply_xor(steps, block.chunks_exact_mut(stride).collect()),
            Recipe::Product {
                sources,
                targets,
                matrix,
            } => {
                let mut symbols: Vec<_> = block.chunks_exact_mut(stride).collect();
                let take = |&target: &usize| mem::take(&mut symbols[target]);
                let mut outputs: Vec<_> = targets.iter().map(take).collect();
                let inputs: Vec<_> = sources.iter().map(|&source| &*symbols[source]).collect();
                matrix.apply(&inputs, &mut outputs);
            }
        }
    }
}

fn apply_xor(steps: &[XorStep], mut symbols: Vec<&mut [u8]>) {
    let stride = symbols[0].len();
    let piece_bytes = match steps {
        [_] => stride,
        _ => (STRIP_BYTES / symbols.len() + 1).next_multiple_of(MIN_PIECE_BYTES),
    };
    for start in (0..stride).step_by(piece_bytes) {
        let piece = start..stride.min(start + piece_bytes);
        for step in steps {
            let target = mem::take(&mut symbols[step.target]);
            let piece_of = |&source: &usize| &symbols[source][piece.clone()];
            let sources: Vec<_> = step.sources.iter().map(piece_of).collect();
            kernel::xor(&sources, &mut target[piece.clone()]);
            symbols[step.target] = target;
        }
    }
}
