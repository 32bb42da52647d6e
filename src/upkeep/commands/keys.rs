//! `encrypt`, and the commands that change a pool's keys.

use crate::error::{Error, Result};
use crate::pool::{Encryption, EncryptionStatus, NewKeys, Pool, Watch};
use crate::units::format_size;
use crate::upkeep::reconcile::Run;

/// Seals all that is plain or under an older master key. If it is interrupted, the mounted pool goes on.
pub fn reseal(pool: &Pool, watch: &dyn Watch) -> Result<Option<EncryptionStatus>> {
    Run::new(pool, watch).reseal()?;
    match pool.status().encryption {
        Some(left) if left.locked => Err(Error::Locked),
        Some(left) if left.resealing && pool.view(|state| state.members().down_count()) > 0 => Err(Error::Refused(
            "it needs every drive to finish; bring back or replace those that `mendfs status` names, and run `mendfs encrypt` again".into(),
        )),
        Some(left) if left.resealing => Err(Error::Refused(format!(
            "{} is still plain or under an older key, as it is beyond repair or there is no room to move it; delete the files that `mendfs repair` names, or some others, and run `mendfs encrypt` again",
            format_size(left.old_key_bytes)
        ))),
        done => Ok(done),
    }
}

pub fn put_keys(pool: &Pool, new: &NewKeys) -> Result<Option<EncryptionStatus>> {
    Encryption(pool).put_keys(new)?;
    Ok(pool.status().encryption)
}
