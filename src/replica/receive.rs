//! Taking a step's stream, of which nothing is trusted.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use super::apply::Applier;
use super::check::{check_tree, settle_datasets};
use super::description::INO_LIMIT;
use super::packet::Unpacker;
use super::protocol::Received;
use super::record::{Header, Record, bad_stream};
use super::standing::{HalfStep, SnapshotInfo, Standing, find, find_in};
use crate::error::{Error, Result};
use crate::meta::{Counter, Cursor, Snapshot, Step};
use crate::pool::{MAX_DATASETS, MAX_SNAPSHOTS, Need, Pool, Replication, State, Watch};
use crate::units::escape;

/// The last day that can be shown, in the year 9999.
const LAST_DATE: u64 = 253_402_128_000;

enum Stage<'a> {
    Waiting,
    Applying(Box<Header>, Applier<'a>),
    Done(Received),
}

pub struct Receiver<'a> {
    pool: &'a Pool,
    watch: &'a dyn Watch,
    unpacker: Unpacker,
    stage: Stage<'a>,
}

impl<'a> Receiver<'a> {
    pub fn new(pool: &'a Pool, watch: &'a dyn Watch) -> Receiver<'a> {
        Receiver {
            pool,
            watch,
            unpacker: Unpacker::default(),
            stage: Stage::Waiting,
        }
    }

    /// `demoted` is called if the stream makes an empty pool a replica.
    pub fn take(&mut self, packet: &[u8], demoted: &dyn Fn()) -> Result<()> {
        self.unpacker.push(packet)?;
        let outcome = self.take_records(demoted);
        // A damaged packet is never applied, so the step can go on later. After a sound packet that
        // says something wrong, nothing that came before it can be trusted either.
        if let (Err(Error::Refused(_)), Stage::Applying(_, applier)) = (&outcome, &mut self.stage) {
            applier.step.snapshot = None;
            _ = applier.update(Need::Nothing, |_| Ok(()));
        }
        outcome
    }

    fn take_records(&mut self, demoted: &dyn Fn()) -> Result<()> {
        while let Some(record) = self.unpacker.pop()? {
            match (record, &mut self.stage) {
                (Record::Begin(header), Stage::Waiting) => {
                    let applier = self.begin(&header, demoted)?;
                    self.stage = Stage::Applying(header, applier);
                }
                (Record::End, Stage::Applying(header, applier)) if applier.is_between_inodes() => {
                    self.stage = Stage::Done(end(header, applier)?);
                }
                (record, Stage::Applying(_, applier)) => applier.apply(record)?,
                (_, Stage::Waiting) => return Err(bad_stream("it has no header")),
                (_, Stage::Done(_)) => {
                    return Err(Error::Refused("the stream goes on after its end".into()));
                }
            }
        }
        Ok(())
    }

    /// What has arrived, unless the stream has stopped short.
    pub fn finish(self) -> Result<Received> {
        match self.stage {
            Stage::Done(received) => Ok(received),
            _ => Err(Error::Refused(
                "the stream was cut short, so its snapshot hasn't arrived".into(),
            )),
        }
    }

    fn begin(&self, header: &Header, demoted: &dyn Fn()) -> Result<Applier<'a>> {
        let (pool, replication) = (self.pool, Replication(self.pool));
        if let Some(feature) = header.needs.first() {
            let feature = escape(feature.as_bytes());
            return Err(Error::Refused(format!(
                "the stream needs the feature '{feature}'; upgrade mendfs on the replica"
            )));
        } else if header.last_ino >= INO_LIMIT
            || header.datasets.len() > MAX_DATASETS
            || header.snapshot.uid.0 == 0
        {
            return Err(bad_stream("its header is out of range"));
        }
        if !pool.view(|state| state.db().is_replica()) {
            replication.demote(|state| choose_step(pool, state, header).map(drop))?;
            pool.commit()?;
            demoted();
        }
        let begun = replication.begin_step(Some(header.source), |state| {
            choose_step(pool, state, header)
        })?;
        let mut applier = Applier::new(pool, self.watch, begun);
        if applier.step.snapshot.is_none() {
            applier.undo()?;
            applier.step.snapshot = Some(header.snapshot.uid);
        }
        applier.update(Need::Rows, |graft| {
            graft.raise(Counter::LastIno, header.last_ino);
            Ok(())
        })?;
        while applier.update(Need::Little, |graft| graft.release_reserved())? {}
        replication.put_datasets(&header.datasets)?;
        Ok(applier)
    }
}

/// The name that the stream's snapshot gets, if the pool may have one more.
fn name_here(state: &State, header: &Header) -> Result<Vec<u8>> {
    let catalog = state.snapshots();
    let name = catalog.name_on_replica(header.snapshot.name.as_bytes());
    catalog.check_new(state.db(), Some(&name), MAX_SNAPSHOTS)?;
    Ok(name)
}

/// The step that a stream resumes, or else one that first takes the live tree back to its base.
fn choose_step(pool: &Pool, state: &State, header: &Header) -> Result<Step> {
    let (standing, uid) = (Standing::in_state(pool, state)?, header.snapshot.uid);
    if let Some(twin) = find_in(pool, state, uid).filter(|_| header.source.pool != pool.id()) {
        let (this, name) = (standing.identity, escape(&twin.name));
        return Err(Error::Refused(format!(
            "pool {this} has this snapshot already, as '{name}'"
        )));
    }
    standing.check_takes(header.source, header.base)?;
    name_here(state, header)?;
    let (base, cursor) = (header.base, header.cursor);
    let resumes = standing.half_step
        == Some(HalfStep {
            snapshot: uid,
            base,
            cursor,
        });
    if cursor != Cursor::START && !resumes {
        return Err(Error::Refused(
            "another replication into this pool is under way; wait for it".into(),
        ));
    }
    Ok(Step {
        snapshot: (cursor != Cursor::START).then_some(uid),
        base: base
            .and_then(|uid| find_in(pool, state, uid))
            .map(|it| it.id)
            .unwrap_or_default(),
        cursor,
    })
}

fn end(header: &Header, applier: &Applier<'_>) -> Result<Received> {
    let (pool, step) = (applier.pool, applier.step);
    check_tree(applier)?;
    // Only now, so that a step which is given up removes none.
    Replication(pool).retain_datasets(&header.datasets)?;
    Replication(pool).put_datasets(&header.datasets)?;
    settle_datasets(applier)?;
    let snapshot = Replication(pool).end_step((applier.turn, step), header.source, |state| {
        Ok(Snapshot {
            created: header.snapshot.created.min(LAST_DATE),
            is_scheduled: !header.snapshot.is_manual,
            is_received: true,
            name: name_here(state, header)?,
            uid: Some(header.snapshot.uid),
            ..Snapshot::default()
        })
    })?;
    Ok(Received {
        snapshot: SnapshotInfo::of(pool, &snapshot),
        base: header
            .base
            .and_then(|uid| find(pool, uid).ok())
            .map(|it| OsString::from_vec(it.name)),
        shared_bytes: applier.shared_bytes,
    })
}
