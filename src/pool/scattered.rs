//! The files that were written out of order, and which of them upkeep should look at next.
//!
//! A file is looked at once it has stopped changing. Each time that some of it has had to be
//! rewritten, it must rest eight times as long before the next, so that a disk image in daily use
//! isn't rewritten for ever. Times are measured within one opening, and never by the date.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::error::Result;
use crate::ids::Ino;
use crate::meta::Db;

const FIRST_REST: Duration = Duration::from_secs(30);
const MAX_ROUNDS: u32 = 7;
const MAX_FILES: usize = 4096;

#[derive(Clone, Copy, Default)]
struct File {
    /// Whether it has been written out of order since it was last looked at.
    is_pending: bool,
    /// How many passes through it have rewritten something.
    rounds: u32,
    last_write: Duration,
    /// How far the present pass has come, and whether that has rewritten anything.
    pass: Option<(u64, bool)>,
}

impl File {
    fn stored(&self) -> u64 {
        u64::from(self.rounds) << 1 | u64::from(self.is_pending)
    }
}

#[derive(Default)]
pub struct Scattered(BTreeMap<Ino, File>);

impl Scattered {
    pub fn load(db: &Db, now: Duration) -> Result<Scattered> {
        let file = |(ino, stored): (Ino, u64)| {
            let rounds = (stored >> 1).min(MAX_ROUNDS.into()) as u32;
            (
                ino,
                File {
                    is_pending: stored & 1 == 1,
                    rounds,
                    last_write: now,
                    pass: None,
                },
            )
        };
        Ok(Scattered(
            db.scattered_files(MAX_FILES)?
                .into_iter()
                .map(file)
                .collect(),
        ))
    }

    pub fn note_write(&mut self, ino: Ino, now: Duration) {
        if let Some(file) = self.0.get_mut(&ino) {
            (file.last_write, file.pass) = (now, None);
        }
    }

    /// Notes that a file has been written out of order. If too many are known, one that is in
    /// order is forgotten, or else this one isn't noted.
    pub fn mark(&mut self, db: &mut Db, ino: Ino, now: Duration) -> Result<()> {
        if self.0.len() >= MAX_FILES && !self.0.contains_key(&ino) {
            match self.0.iter().find(|(_, file)| !file.is_pending) {
                Some((&other, _)) => self.forget(db, other)?,
                None => return Ok(()),
            }
        }
        let file = self.0.entry(ino).or_default();
        (file.last_write, file.pass) = (now, None);
        if !std::mem::replace(&mut file.is_pending, true) {
            db.put_scattered(ino, file.stored())?;
        }
        Ok(())
    }

    pub fn forget(&mut self, db: &mut Db, ino: Ino) -> Result<()> {
        self.0
            .remove(&ino)
            .map_or(Ok(()), |_| db.put_scattered(ino, 0))
    }

    /// A file that has rested long enough, and the offset at which its pass goes on.
    pub fn due(&self, now: Duration) -> Option<(Ino, u64)> {
        let has_rested = |it: &File| now >= it.last_write + FIRST_REST * 8_u32.pow(it.rounds);
        let is_due =
            |(_, it): &(&Ino, &File)| it.pass.is_some() || (it.is_pending && has_rested(it));
        let (ino, file) = self.0.iter().find(is_due)?;
        Some((*ino, file.pass.map_or(0, |(offset, _)| offset)))
    }

    /// Notes that a pass which began at `began` has come to `next`, or with `None` to the file's end.
    pub fn note_step(
        &mut self,
        db: &mut Db,
        ino: Ino,
        began: Duration,
        next: Option<u64>,
        has_rewritten: bool,
    ) -> Result<()> {
        let Some(file) = self.0.get_mut(&ino) else {
            return Ok(());
        };
        let (before, had_rewritten) = (file.stored(), file.pass.is_some_and(|(_, it)| it));
        file.rounds = MAX_ROUNDS.min(file.rounds + u32::from(has_rewritten && !had_rewritten));
        if file.last_write < began {
            file.pass = next.map(|offset| (offset, had_rewritten || has_rewritten));
            file.is_pending = next.is_some();
        }
        match file.stored() {
            0 => self.forget(db, ino),
            stored if stored != before => db.put_scattered(ino, stored),
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FILE: Ino = Ino(2);

    #[test]
    fn a_file_that_changes_every_day_is_rewritten_only_a_few_times_also_across_mounts() {
        let (mut db, mut rewrites) = (Db::in_memory().unwrap(), 0);
        for _ in 0..100 {
            let mut scattered = Scattered::load(&db, Duration::ZERO).unwrap();
            scattered.mark(&mut db, FILE, Duration::ZERO).unwrap();
            assert_eq!(scattered.due(FIRST_REST / 2), None);
            let evening = Duration::from_hours(23);
            while let Some((ino, offset)) = scattered.due(evening) {
                let next = (offset == 0).then_some(1);
                scattered
                    .note_step(&mut db, ino, evening, next, true)
                    .unwrap();
                rewrites += usize::from(offset == 0);
            }
        }
        assert_eq!(rewrites, 4);
    }

    #[test]
    fn a_file_that_was_in_order_after_all_leaves_no_row() {
        let (mut db, mut scattered) = (Db::in_memory().unwrap(), Scattered::default());
        scattered.mark(&mut db, FILE, Duration::ZERO).unwrap();
        scattered
            .note_step(&mut db, FILE, FIRST_REST, None, false)
            .unwrap();
        assert_eq!(db.scattered_files(1).unwrap(), []);
    }
}
