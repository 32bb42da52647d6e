//! `replicate`, `send` and `receive`: which steps are taken, and the passing on of their packets.

use std::collections::BTreeSet;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::time::{Duration, Instant};

use serde::Serialize;

use super::description::{Sum, deleted_meanwhile};
use super::protocol::{Depth, End, Message, Received, Reply, Request, StepRequest, unexpected};
use super::standing::{SnapshotInfo, Standing};
use crate::error::{Error, Result};
use crate::ids::{Ino, SnapshotUid};
use crate::meta::Cursor;
use crate::pool::Watch;
use crate::units::{escape, json_path};

/// How many files a report names, of those that are lost and of those that differ.
const MAX_NAMED: usize = 1000;
/// A wait for the limit on the rate is looked up from this often.
const LOOK_UP_EVERY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default)]
pub struct Options {
    /// Whether to skip the snapshots between the common one and the newest.
    pub only_latest: bool,
    pub verify: Option<Depth>,
    pub bytes_per_second: Option<u64>,
    pub dry_run: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Replicated {
    /// The snapshot that both had at the start.
    #[serde(with = "json_path::option")]
    pub base: Option<OsString>,
    /// Those that were sent, by their names on the replica.
    #[serde(with = "json_path::list")]
    pub snapshots: Vec<OsString>,
    pub resumed: bool,
    pub sent_bytes: u64,
    pub shared_bytes: u64,
    pub verified: Option<Depth>,
    /// The files of the replica's newest snapshot that it can't read in full.
    #[serde(with = "json_path::list")]
    pub lost_files: Vec<OsString>,
    #[serde(with = "json_path::list")]
    pub differences: Vec<OsString>,
    pub dry_run: bool,
    /// Whether a snapshot was taken for this run, or in a dry run would be.
    pub new_snapshot: bool,
    /// The source is read-only, and has changes that are in no snapshot.
    pub changes_left: bool,
}

/// The newest snapshot of the source that the replica has too, and those after it.
fn split<'a>(
    source: &'a Standing,
    replica: &Standing,
) -> (Option<&'a SnapshotInfo>, &'a [SnapshotInfo]) {
    let place = source.snapshots.iter().rposition(|it| replica.has(it.uid));
    let (before, after) = source
        .snapshots
        .split_at(place.map_or(0, |place| place + 1));
    (before.last(), after)
}

/// The step that the replica has half of, if the source can still send it.
fn resumable<'a>(source: &'a Standing, replica: &Standing) -> Option<(&'a SnapshotInfo, Cursor)> {
    let (base, later) = split(source, replica);
    let half = replica
        .half_step
        .filter(|half| half.base == base.map(|it| it.uid))?;
    Some((
        later.iter().find(|it| it.uid == half.snapshot)?,
        half.cursor,
    ))
}

/// Whether the replica needs a step although the source hasn't changed: to get lost data again, or
/// because its newest snapshot is one of its own.
fn needs_step(source: &Standing, replica: &Standing) -> bool {
    let (base, later) = split(source, replica);
    let [base, newest] = [base, replica.snapshots.last()].map(|it| it.map(|it| it.uid));
    later.is_empty() && (!replica.lost.is_empty() || base != newest)
}

/// Refuses a run that would need a new snapshot, if the source can't take one.
fn check_can_catch_up(source: &Standing, replica: &Standing) -> Result<()> {
    let (base, later) = split(source, replica);
    if source.can_take_snapshot() || !later.is_empty() {
        return Ok(());
    }
    let [from, to] = [source.identity, replica.identity];
    let why = source.read_only.as_deref().unwrap_or("it is a replica");
    let Some((base, newest)) = base.zip(replica.snapshots.last()) else {
        return Err(Error::Refused(format!(
            "pool {from} has no snapshot to send, and can't take one: {why}"
        )));
    };
    // A replica that has had a later snapshot from elsewhere is only ahead.
    if newest.uid != base.uid && (replica.is_newest_own || source.has(newest.uid)) {
        let [newest, base] = [newest, base].map(|it| escape(it.name.as_bytes()));
        return Err(Error::Refused(format!(
            "pool {to} would keep the files of its snapshot '{newest}', as pool {from} can't take a later one: {why}; promote that pool or make it writable, or delete the snapshots that pool {to} has after '{base}'"
        )));
    }
    Ok(())
}

struct Run<'a> {
    from: &'a mut dyn End,
    to: &'a mut dyn End,
    options: Options,
    watch: &'a dyn Watch,
    began: Instant,
    report: Replicated,
}

/// Brings the pool at `to` up to date with the one at `from`.
pub fn replicate(
    from: &mut dyn End,
    to: &mut dyn End,
    options: Options,
    watch: &dyn Watch,
) -> Result<Replicated> {
    let [mut source, mut replica] = [from.standing()?, to.standing()?];
    for side in [&mut source, &mut replica] {
        // A dry run opens an unmounted pool only to read it.
        let is_for_this_run = options.dry_run && !side.is_mounted;
        side.read_only.take_if(|_| is_for_this_run);
    }
    // The step that has filled the replica may have files that a later snapshot lacks.
    replica
        .half_step
        .take_if(|_| options.only_latest && replica.is_full);
    let base = split(&source, &replica).0;
    let report = Replicated {
        base: base.map(|it| it.name.clone()),
        resumed: resumable(&source, &replica).is_some_and(|(_, cursor)| cursor != Cursor::START),
        dry_run: options.dry_run,
        ..Replicated::default()
    };
    if source.is_replica && !replica.is_replica && !replica.is_blank {
        let [from, to] = [source.identity, replica.identity];
        return Err(Error::Refused(format!(
            "pool {from} is a replica, and pool {to} isn't; check which is FROM and which is TO, as only `mendfs replica demote` lets a pool with files follow another"
        )));
    }
    replica.check_takes(source.identity, base.map(|it| it.uid))?;
    replica.check_goes_forward(&source, base.map(|it| it.uid))?;
    check_can_catch_up(&source, &replica)?;
    if options.dry_run {
        return Ok(forecast(&source, &replica, options, report));
    }
    let mut run = Run {
        from,
        to,
        options,
        watch,
        began: Instant::now(),
        report,
    };
    let (newest, lost) = run.catch_up([source, replica])?;
    run.report.lost_files = paths(&mut [run.to], newest, lost)?;
    if let Some(depth) = options.verify {
        let differing = run.compare(newest, depth)?;
        run.report.differences = paths(&mut [run.from, run.to], newest, differing)?;
        run.report.verified = Some(depth);
    }
    Ok(run.report)
}

fn forecast(
    source: &Standing,
    replica: &Standing,
    options: Options,
    report: Replicated,
) -> Replicated {
    let new_snapshot =
        source.can_take_snapshot() && (source.has_changed || needs_step(source, replica));
    let later = split(source, replica).1;
    let resumed = resumable(source, replica)
        .and_then(|(half, _)| later.iter().position(|it| it.uid == half.uid));
    let is_sent = |place: &usize| {
        let is_newest = place + 1 == later.len() && !new_snapshot;
        Some(*place) == resumed || is_newest || (Some(*place) > resumed && !options.only_latest)
    };
    let snapshots = (0..later.len())
        .filter(is_sent)
        .map(|place| later[place].name.clone())
        .collect();
    Replicated {
        snapshots,
        new_snapshot,
        changes_left: source.leaves_changes(),
        ..report
    }
}

impl Run<'_> {
    /// Returns the snapshot that both have in the end, and its files that the replica can't read.
    ///
    /// The source's own snapshot is taken only once all else has been sent, so that a replica which
    /// keeps failing doesn't make them pile up.
    fn catch_up(
        &mut self,
        [mut source, mut replica]: [Standing; 2],
    ) -> Result<(SnapshotUid, Vec<Ino>)> {
        let (mut may_take, mut last) = (source.can_take_snapshot(), None::<SnapshotUid>);
        loop {
            let (base, mut later) = split(&source, &replica);
            let base = base.map(|it| it.uid);
            if let Some(last) = last {
                // Snapshots that are taken meanwhile wait for the next run, or a slow link might
                // never catch up.
                let place = later.iter().position(|it| it.uid == last);
                later = &later[..place.map_or(0, |place| place + 1)];
            }
            let wanted = if self.options.only_latest {
                later.last().filter(|_| !may_take)
            } else {
                later.first()
            };
            if let Some((next, cursor)) =
                resumable(&source, &replica).or(wanted.map(|it| (it, Cursor::START)))
            {
                self.hold(&source, &replica, base, Some(next.uid))?;
                let lost = replica.lost.clone();
                self.step(StepRequest {
                    snapshot: next.uid,
                    base,
                    cursor,
                    lost,
                })?;
                let arrived = next.uid;
                [source, replica] = [self.from.standing()?, self.to.standing()?];
                if !replica.has(arrived) {
                    return Err(unexpected());
                }
            } else if std::mem::take(&mut may_take) {
                let is_forced = self.report.snapshots.is_empty() && needs_step(&source, &replica);
                let before = source.snapshots.last().map(|it| it.uid);
                self.from.ask(Request::TakeSnapshot { is_forced })?;
                source = self.from.standing()?;
                last = source.snapshots.last().map(|it| it.uid);
                self.report.new_snapshot = last != before;
            } else if source.can_take_snapshot() && !last.is_some_and(|uid| replica.has(uid)) {
                return Err(deleted_meanwhile());
            } else {
                let newest = base.ok_or_else(deleted_meanwhile)?;
                self.hold(&source, &replica, base, None)?;
                self.report.changes_left = source.leaves_changes();
                // A step has told the replica already that all is well.
                if self.report.snapshots.is_empty() && !self.report.changes_left {
                    self.to.ask(Request::Hold {
                        peer: source.identity,
                        common: base,
                        next: None,
                    })?;
                }
                return Ok((newest, replica.lost.iter().map(|(ino, _)| *ino).collect()));
            }
        }
    }

    /// A pool that is read-only sends without holds.
    fn hold(
        &mut self,
        source: &Standing,
        replica: &Standing,
        common: Option<SnapshotUid>,
        next: Option<SnapshotUid>,
    ) -> Result<()> {
        if source.read_only.is_none() {
            self.from.ask(Request::Hold {
                peer: replica.identity,
                common,
                next,
            })?;
        }
        Ok(())
    }

    fn step(&mut self, request: StepRequest) -> Result<()> {
        self.from.tell(Message::Request(Request::Send(request)))?;
        while let Some(packet) = self.from.next_packet()? {
            self.report.sent_bytes += packet.len() as u64;
            self.pace()?;
            self.to.tell(Message::Packet(packet))?;
        }
        let received = finish(self.to)?;
        self.report.snapshots.push(received.snapshot.name);
        self.report.shared_bytes = self
            .report
            .shared_bytes
            .saturating_add(received.shared_bytes);
        Ok(())
    }

    /// Reports progress, and waits until the bytes so far are within the limit.
    fn pace(&mut self) -> Result<()> {
        let sent_bytes = self.report.sent_bytes;
        let seconds = self
            .options
            .bytes_per_second
            .map_or(0.0, |rate| sent_bytes as f64 / rate as f64);
        let due = Duration::from_secs_f64(seconds);
        // Time in which nothing was sent mustn't be made up for with a burst.
        self.began += self.began.elapsed().saturating_sub(due + LOOK_UP_EVERY);
        loop {
            self.watch.report("sending", sent_bytes, 0)?;
            match due.checked_sub(self.began.elapsed()) {
                Some(left) => std::thread::sleep(left.min(LOOK_UP_EVERY)),
                None => return Ok(()),
            }
        }
    }

    /// The first inodes of a snapshot that the two pools don't have alike. Both work at once.
    fn compare(&mut self, snapshot: SnapshotUid, depth: Depth) -> Result<Vec<Ino>> {
        let mut sides = [
            Sums::new(self.from, snapshot, depth)?,
            Sums::new(self.to, snapshot, depth)?,
        ];
        let mut differing: Vec<Ino> = Vec::new();
        while let Some(ino) = [sides[0].next_ino()?, sides[1].next_ino()?]
            .into_iter()
            .flatten()
            .min()
        {
            let [ours, theirs] = sides.each_mut().map(|side| side.take(ino));
            if (ours != theirs || ours.is_none()) && differing.len() < MAX_NAMED {
                differing.push(ino);
            }
            self.watch.report("verifying", 0, 0)?;
        }
        Ok(differing)
    }
}

/// The paths of the first of some inodes of a snapshot, each from the first pool that has it.
fn paths(
    ends: &mut [&mut dyn End],
    snapshot: SnapshotUid,
    inos: impl IntoIterator<Item = Ino>,
) -> Result<Vec<OsString>> {
    let mut left: Vec<Ino> = BTreeSet::from_iter(inos)
        .into_iter()
        .take(MAX_NAMED)
        .collect();
    let mut paths: Vec<OsString> = Vec::new();
    for end in ends {
        let Reply::Paths(found) = end.ask(Request::Paths(snapshot, left.clone()))? else {
            return Err(unexpected());
        };
        let mut is_found = found.iter().map(Option::is_some);
        left.retain(|_| is_found.next() != Some(true));
        paths.extend(found.into_iter().flatten());
    }
    paths.extend(left.iter().map(|ino| format!("(inode {ino})").into()));
    paths.sort();
    Ok(paths)
}

/// One side's digests, as they come.
struct Sums<'a> {
    /// `None` once it has given its last.
    end: Option<&'a mut dyn End>,
    /// The next one last.
    page: Vec<(Ino, Option<Sum>)>,
}

impl<'a> Sums<'a> {
    fn new(end: &'a mut dyn End, snapshot: SnapshotUid, depth: Depth) -> Result<Sums<'a>> {
        end.tell(Message::Request(Request::Verify(snapshot, depth)))?;
        Ok(Sums {
            end: Some(end),
            page: Vec::new(),
        })
    }

    fn next_ino(&mut self) -> Result<Option<Ino>> {
        while self.page.is_empty()
            && let Some(end) = &mut self.end
        {
            match end.hear()? {
                Message::Reply(Reply::Sums(page)) => self.page.extend(page.into_iter().rev()),
                Message::Reply(Reply::Done) => self.end = None,
                _ => return Err(unexpected()),
            }
        }
        Ok(self.page.last().map(|(ino, _)| *ino))
    }

    /// `None` if this side lacks the inode, or can't read it.
    fn take(&mut self, ino: Ino) -> Option<Sum> {
        self.page.pop_if(|(next, _)| *next == ino)?.1
    }
}

fn finish(to: &mut dyn End) -> Result<Received> {
    match to.ask(Request::Finish)? {
        Reply::Received(received) => Ok(received),
        _ => Err(unexpected()),
    }
}

/// Gives the packets of one step to `write`.
pub fn send(
    from: &mut dyn End,
    (name, base): (&OsStr, Option<&OsStr>),
    mut write: impl FnMut(Vec<u8>) -> Result<()>,
    watch: &dyn Watch,
) -> Result<Replicated> {
    let standing = from.standing()?;
    let named = |name: &OsStr| {
        let found = standing
            .snapshots
            .iter()
            .find(|it| it.name == name)
            .map(|it| it.uid);
        let name = escape(name.as_encoded_bytes());
        found.ok_or_else(|| {
            Error::Refused(format!(
                "there is no snapshot '{name}'; `mendfs snapshot list` names them"
            ))
        })
    };
    from.tell(Message::Request(Request::Send(StepRequest {
        snapshot: named(name)?,
        base: base.map(named).transpose()?,
        cursor: Cursor::START,
        lost: Vec::new(),
    })))?;
    let mut report = Replicated {
        base: base.map(OsString::from),
        snapshots: vec![name.into()],
        ..Replicated::default()
    };
    while let Some(packet) = from.next_packet()? {
        report.sent_bytes += packet.len() as u64;
        watch.report("sending", report.sent_bytes, 0)?;
        write(packet)?;
    }
    Ok(report)
}

/// Gives a pool the packets of one step, as `read` gives them.
pub fn receive(
    to: &mut dyn End,
    mut read: impl FnMut() -> Result<Option<Vec<u8>>>,
    watch: &dyn Watch,
) -> Result<Replicated> {
    let mut report = Replicated::default();
    while let Some(packet) = read()? {
        report.sent_bytes += packet.len() as u64;
        watch.report("receiving", report.sent_bytes, 0)?;
        to.tell(Message::Packet(packet))?;
    }
    let Received {
        snapshot,
        base,
        shared_bytes,
    } = finish(to)?;
    let lost = to.standing()?.lost.into_iter().map(|(ino, _)| ino);
    report.lost_files = paths(&mut [to], snapshot.uid, lost)?;
    Ok(Replicated {
        base,
        snapshots: vec![snapshot.name],
        shared_bytes,
        ..report
    })
}
