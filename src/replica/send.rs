//! Making a step's stream: the plan's records, with the data that they call for.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;

use super::description::{NOTHING, look};
use super::packet::{MAX_PACKET_BYTES, Packer};
use super::plan::{Item, Plan};
use super::protocol::StepRequest;
use super::record::{Fill, Header, Record};
use super::standing::{SnapshotInfo, find, identity};
use crate::error::{Error, Result};
use crate::ids::Ino;
use crate::meta::{Content, Counter, DatasetSettings, Extent, Version};
use crate::pool::{InUse, Pool, Watch, read_extents};

/// How many items are planned ahead, among which small files that lie together are looked for.
const ITEMS_AHEAD: usize = 2048;
/// How much memory those may take.
const BYTES_AHEAD: usize = 16 << 20;
/// How many times the plan may advance for that. It finds nothing in a file that hasn't changed.
const ADVANCES_AHEAD: usize = 4 * ITEMS_AHEAD;
/// A read of less than this costs mostly the request, so neighbours share one.
const SMALL_BYTES: usize = 64 << 10;

/// The bytes of a range of a snapshot's file. `None` if some are beyond repair.
pub fn read_range(
    pool: &Pool,
    version: Version,
    (ino, size_bytes): (Ino, u64),
    range: Range<u64>,
) -> Result<Option<Bytes>> {
    let (mut parts, mut left) = (Vec::<Bytes>::new(), range.start..range.end.min(size_bytes));
    while !left.is_empty() {
        let len_bytes = (left.end - left.start) as usize;
        let part = match pool.read(version, (ino, left.start), len_bytes, |_| Ok(size_bytes)) {
            Err(Error::BeyondRepair(_) | Error::NeverArrived) => return Ok(None),
            part => part?,
        };
        left.start += part.len() as u64;
        parts.push(part);
    }
    Ok(Some(if parts.len() == 1 {
        parts.remove(0)
    } else {
        parts.concat().into()
    }))
}

pub struct Sender<'a> {
    pool: &'a Pool,
    version: Version,
    /// `None` once it has given its last item.
    plan: Option<Plan<'a>>,
    items: VecDeque<Item>,
    packer: Packer,
    packet_bytes: usize,
    /// Keeps the snapshots from expiring, unless a peer's hold does.
    _in_use: Vec<InUse>,
}

/// The datasets that a snapshot has the directories of. Only the live pool has their settings, but
/// whether one skips snapshots must be as it was, since the snapshot shows it empty or not.
fn datasets_in(pool: &Pool, version: Version) -> Result<Vec<(Ino, DatasetSettings)>> {
    let mut found: Vec<(Ino, DatasetSettings)> = Vec::new();
    for mut dataset in pool.view(|state| Vec::from_iter(state.datasets().iter().copied())) {
        if let Some(top) = look(pool, [version; 2], |db| db.at(version).inode(dataset.top))? {
            dataset.settings.skips_snapshots = top.treatment.skips_snapshots;
            found.push((dataset.top, dataset.settings));
        }
    }
    Ok(found)
}

impl<'a> Sender<'a> {
    pub fn new(pool: &'a Pool, request: &StepRequest) -> Result<Sender<'a>> {
        // A scheduled snapshot may not be durable yet, and a crash must not take back what was sent.
        if pool.read_only().is_none() {
            pool.commit()?;
        }
        let snapshot = find(pool, request.snapshot)?;
        let base = request
            .base
            .map(|uid| find(pool, uid))
            .transpose()?
            .map(|it| it.id);
        if base >= Some(snapshot.id) {
            return Err(Error::Refused(
                "a step must start from an earlier snapshot than the one that it sends".into(),
            ));
        }
        let versions = [
            base.map_or(NOTHING, Version::Snapshot),
            Version::Snapshot(snapshot.id),
        ];
        let (peers, last_ino, block_bytes) = pool.view(|state| {
            (
                state.db().peers(),
                state.db().counter(Counter::LastIno),
                state.settings().block_bytes,
            )
        });
        let (peers, ids) = (peers?, base.into_iter().chain([snapshot.id]));
        let unheld = ids.filter(|id| !peers.iter().any(|peer| peer.holds(*id)));
        let in_use: Vec<InUse> = unheld.map(|id| pool.snapshots().hold(id)).collect();
        let mut packer = Packer::default();
        packer.push(&Record::Begin(Box::new(Header {
            needs: Vec::new(),
            source: identity(pool)?,
            snapshot: SnapshotInfo::of(pool, &snapshot),
            base: request.base,
            cursor: request.cursor,
            last_ino,
            datasets: datasets_in(pool, versions[1])?,
        })));
        Ok(Sender {
            pool,
            version: versions[1],
            plan: Some(Plan::new(pool, versions, request.cursor, &request.lost)?),
            items: VecDeque::new(),
            packer,
            packet_bytes: (block_bytes / 4).clamp(1, MAX_PACKET_BYTES),
            _in_use: in_use,
        })
    }

    /// `None` after the last.
    pub fn next_packet(&mut self, watch: &dyn Watch) -> Result<Option<Vec<u8>>> {
        while self.packer.waiting_bytes() < self.packet_bytes {
            match self.items.pop_front() {
                Some(Item::Record(record)) => self.packer.push(&record),
                Some(Item::Read(extent, size_bytes)) => self.send_data(&extent, size_bytes)?,
                None if self.plan.is_none() => break,
                None => {
                    watch.report("sending", 0, 0)?;
                    self.plan_ahead()?;
                    self.read_small_files()?;
                }
            }
        }
        Ok(self.packer.pack(self.packet_bytes))
    }

    fn plan_ahead(&mut self) -> Result<()> {
        let (mut seen, mut ahead_bytes): (usize, usize) = (0, 0);
        for _ in 0..ADVANCES_AHEAD {
            let Some(plan) = self
                .plan
                .as_mut()
                .filter(|_| seen < ITEMS_AHEAD && ahead_bytes < BYTES_AHEAD)
            else {
                break;
            };
            if !plan.advance(&mut self.items)? {
                self.items.push_back(Item::Record(Record::End));
                self.plan = None;
            }
            ahead_bytes += self.items.range(seen..).map(weight_bytes).sum::<usize>();
            seen = self.items.len();
        }
        Ok(())
    }

    /// Reads each run of small extents that follow one another in a block with one request. What
    /// that fails to give is left to [`Sender::send_data`].
    fn read_small_files(&mut self) -> Result<()> {
        let mut runs: Vec<(Extent, Vec<usize>)> = Vec::new();
        for (index, item) in self.items.iter().enumerate() {
            match (item, runs.last_mut()) {
                (Item::Read(extent, _), _) if extent.len_bytes >= SMALL_BYTES => {}
                (Item::Read(extent, _), Some((run, members))) if follows(run, extent) => {
                    run.append(extent);
                    members.push(index);
                }
                (Item::Read(extent, _), _) => runs.push((extent.clone(), vec![index])),
                (Item::Record(_), _) => {}
            }
        }
        let (extents, members): (Vec<Extent>, Vec<Vec<usize>>) = runs
            .into_iter()
            .filter(|(_, members)| members.len() > 1)
            .unzip();
        let found = match read_extents(self.pool, &extents) {
            Err(Error::BeyondRepair(_)) => None,
            found => found?,
        };
        for (mut bytes, members) in found.into_iter().flatten().zip(members) {
            for index in members {
                if let Item::Read(extent, _) = &self.items[index] {
                    let data = Fill::Data(bytes.split_to(extent.len_bytes));
                    self.items[index] =
                        Item::Record(Record::Range(extent.start..extent.end(), data));
                }
            }
        }
        Ok(())
    }

    /// Refuses to call data lost while the pool is out of reach as a whole, as when its enclosure
    /// is unplugged. The replica would get a snapshot of nothing but lost files.
    fn check_drives(&self) -> Result<()> {
        self.pool.drives().check();
        if self.pool.view(|state| state.members().has_lost_too_many()) {
            return Err(Error::Refused(
                "too many of the pool's drives are away for its data to be sent; bring them back, and run the command again".into(),
            ));
        }
        Ok(())
    }

    /// One bad frame costs only its own bytes, and doesn't stop the step.
    fn send_data(&mut self, extent: &Extent, size_bytes: u64) -> Result<()> {
        let range = extent.start..extent.end();
        let fill = match read_range(
            self.pool,
            self.version,
            (extent.ino, size_bytes),
            range.clone(),
        )? {
            Some(data) => Fill::Data(data),
            None if extent.frames().len() > 1 => {
                return extent
                    .by_frame()
                    .iter()
                    .try_for_each(|frame| self.send_data(frame, size_bytes));
            }
            None => self.check_drives().map(|()| Fill::Lost)?,
        };
        self.packer.push(&Record::Range(range, fill));
        Ok(())
    }
}

/// About the memory that an item takes beyond its fixed size, once small files have been read.
fn weight_bytes(item: &Item) -> usize {
    match item {
        Item::Read(extent, _)
            if extent.len_bytes < SMALL_BYTES || extent.block() == Extent::INLINE =>
        {
            extent.len_bytes
        }
        Item::Record(Record::Inode { description, .. }) => {
            let names = description
                .names
                .iter()
                .map(|it| size_of_val(it) + it.name.len());
            let xattrs = description
                .xattrs
                .iter()
                .map(|it| size_of_val(it) + it.value.len());
            names.chain(xattrs).sum()
        }
        _ => 0,
    }
}

/// Whether an extent's frames go on where those of `run` end, and are opened in the same way.
fn follows(run: &Extent, next: &Extent) -> bool {
    let coding = |extent: &Extent| match extent.content {
        Content::Frames {
            block, codec, seal, ..
        } => Some((block, codec, seal)),
        _ => None,
    };
    let ends_frame = run
        .end_address()
        .zip(run.frames().last())
        .is_some_and(|(end, last)| end.offset == last.raw_bytes as usize);
    let starts_next = next
        .address()
        .is_some_and(|first| (first.position, first.offset) == (run.stored_range().end, 0));
    ends_frame && starts_next && coding(run) == coding(next)
}
