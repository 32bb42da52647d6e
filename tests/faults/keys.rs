//! Encrypting a pool, changing its keys, and looking after it without them.

use std::sync::Arc;

use mendfs::error::{Error, Result};
use mendfs::pool::{Access, Pool};
use mendfs::upkeep;

use crate::secrets::{SECRETS, next_keys};
use crate::snapshots::Commits;
use crate::world::World;

impl World {
    fn is_encrypted(&self) -> bool {
        self.fs()
            .pool()
            .view(|state| state.db().keys().block().is_some())
    }

    /// Until it has returned, either secret may be the pool's. Returns whether it has.
    fn put_keys(&mut self, rotates: bool) -> Result<bool> {
        let (pool, number) = (self.fs().pool().clone(), self.rng.u8(SECRETS));
        let Some(keys) = next_keys(&pool, number, rotates) else {
            return Ok(false);
        };
        self.rig.secrets.push(number);
        if self.rng.u8(..3) == 0 {
            self.halt_soon();
        }
        match upkeep::put_keys(&pool, &keys) {
            _ if !self.is_running() => return Ok(false),
            Ok(_) => self.promise_durable(),
            Err(Error::Refused(why)) if why.contains("every drive") && !self.faulty.is_empty() => {
                return Ok(false);
            }
            Err(Error::Unwritable(why))
                if why.contains("took no new keys") && !self.faulty.is_empty() =>
            {
                self.rig.machine.halt_after(0);
                return Ok(false);
            }
            Err(error) => return Err(error),
        }
        self.rig.secrets = vec![number];
        Ok(true)
    }

    pub fn change_secret(&mut self) -> Result<()> {
        if self.is_encrypted() {
            let is_done = self.put_keys(false)?;
            self.rig.machine.count("secret changed", is_done.into());
            self.rig
                .machine
                .count("halt while the secret changed", (!self.is_running()).into());
        }
        Ok(())
    }

    /// Now and then the rest is left to upkeep.
    pub fn rotate_key(&mut self) -> Result<()> {
        let (was_encrypted, pool) = (self.is_encrypted(), self.fs().pool().clone());
        if !self.put_keys(true)? || self.rng.u8(..4) == 0 {
            return Ok(());
        }
        match upkeep::reseal(&pool, &Commits(pool.clone())) {
            _ if !self.is_running() => self.count("halt while the data got a new key"),
            Ok(status) => {
                assert_eq!(
                    status.map(|it| (it.old_key_bytes, it.resealing)),
                    Some((0, false))
                );
                self.count(if was_encrypted {
                    "master key retired"
                } else {
                    "pool encrypted in place"
                });
            }
            Err(Error::Interrupted) => pool.commit()?,
            Err(Error::Refused(why))
                if (why.contains("no room") || why.contains("every drive"))
                    && (self.may_be_full || !self.faulty.is_empty()) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }

    /// The next mount finds out whether that has lost anything.
    pub fn work_locked(&mut self) -> Result<()> {
        if !self.is_encrypted() {
            return Ok(());
        } else if self.rng.bool() {
            self.unmount()?;
        } else {
            self.rig.cut_power(self.mounted.take());
        }
        if self.rng.u8(..3) == 0 {
            self.halt_soon();
        }
        let (checkpoints, is_sound) = (self.rng.bool(), self.faulty.is_empty());
        let job = |pool: &Arc<Pool>| {
            assert!(pool.status().files.is_none());
            if checkpoints {
                return pool.checkpoint().map(|()| None);
            }
            upkeep::scrub(pool, &()).map(|report| report.locked_lost_blocks)
        };
        let lost_blocks = self
            .rig
            .without_key(|rig| rig.offline(Access::Repair, job))?;
        assert!(checkpoints || lost_blocks == Some(0) || !is_sound || !self.is_running());
        self.count(if checkpoints {
            "locked pool's log written anew"
        } else {
            "locked pool scrubbed"
        });
        Ok(())
    }
}
