//! Computing a block's parity. Each code's own recipe is in its module.

use super::recipe::Recipe;
use super::{Code, Mode, Scheme, patch, rdp, reed_solomon, ring};

/// Overwrites the parity symbols of a block buffer from its data symbols.
///
/// # Panics
/// If the buffer is not a whole number of bytes per symbol.
pub fn encode(scheme: Scheme, block: &mut [u8]) {
    debug_assert_eq!(scheme.patched(), None);
    let mut apply = |recipe: &Recipe| recipe.apply(scheme.symbols(), block);
    match (scheme.mode(), scheme.code()) {
        _ if scheme.symbols() == scheme.data_symbols() => {}
        (Mode::M, _) if scheme.parities() == 1 => {
            apply(&ring::from_the_rest(scheme, scheme.width() - 1))
        }
        (Mode::H, Code::Rdp) => apply(rdp::encoder(scheme)),
        _ => apply(reed_solomon::encoder(scheme)),
    }
}

/// Overwrites a mixed patch in a block buffer, from the symbols of the column that it is for.
pub fn encode_patch(scheme: Scheme, block: &mut [u8]) {
    if let Some(recipe) = patch::encoder(scheme) {
        recipe.apply(scheme.symbols(), block);
    }
}
