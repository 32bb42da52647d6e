//! Where RDP's columns and symbols stand among its positions and diagonals.

use crate::coding::Scheme;

/// Where a data column or P stands among the p positions.
pub(super) fn position(scheme: Scheme, column: usize) -> usize {
    if column == scheme.width() - 2 {
        scheme.rows()
    } else {
        column
    }
}

/// The diagonal through a symbol of a data column or of P.
pub(super) fn diagonal(scheme: Scheme, symbol: usize) -> usize {
    let (rows, prime) = (scheme.rows(), scheme.rows() + 1);
    (position(scheme, symbol / rows) + prime - symbol % rows) % prime
}
