//! Writing the drives' labels.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::drive::label::{Label, Tag};
use crate::drive::{DriveHandle, Features, Generation, PoolName, Request};
use crate::ids::PoolId;
use crate::meta::registry::{KnownDrive, KnownPool, Tiebreak};
use crate::pool::members::Member;
use crate::pool::state::State;
use crate::pool::state_dir::Roll;
use crate::seal::{Key, KeyBlock};

/// How far the epoch jumps when it must tell a drive from earlier copies of it. Each opening of a
/// copy raises that copy's epoch by one, even if it is cut short, so a small step could be matched.
const EPOCH_LEAP: u64 = 1 << 10;

/// What every label of the pool should say.
#[derive(Clone, Copy)]
pub struct Labels {
    pub(super) pool: PoolId,
    /// The highest epoch that the drives knew of, or this opening's once it writes.
    pub(super) epoch: u64,
    /// The oldest generation that may be taken for the newest log, however whole an older one
    /// seems.
    pub(super) floor: Generation,
    pub(super) features: Features,
    pub(super) name: Option<PoolName>,
    pub(super) state_key: Key,
    pub(super) keys: Option<KeyBlock>,
    /// `None` until this opening has committed an epoch. Till then each label keeps its own.
    pub(super) tag: Option<Tag>,
}

impl Labels {
    pub fn with_keys(self, block: KeyBlock) -> Labels {
        Labels {
            keys: Some(block),
            features: self.features.encrypted_if(true),
            ..self
        }
    }

    pub fn tag(&self) -> Tag {
        self.tag.unwrap_or(Tag::NONE)
    }

    pub fn of(&self, member: &Member) -> Label {
        Label {
            pool: self.pool,
            drive: member.id(),
            token: member.token(),
            epoch: self.epoch.max(member.epoch()),
            floor: self.floor,
            features: self.features,
            name: self.name,
            state_key: self.keys.is_none().then_some(self.state_key),
            keys: self.keys,
            tag: self.tag.unwrap_or(member.tag_at_opening()),
        }
    }

    /// What the machine should remember, to find these labels again.
    pub(super) fn roll(&self, state: &Mutex<State>) -> Roll {
        let drive = |member: &Member| KnownDrive {
            token: member.token(),
            path: member.path().into(),
        };
        let state = state.lock();
        let (present, absent): (Vec<&Member>, Vec<&Member>) =
            state.members.iter().partition(|it| it.readable().is_some());
        Roll {
            present: KnownPool {
                id: self.pool,
                name: self.name,
                drives: present.into_iter().map(drive).collect(),
                former: Vec::new(),
                tag: self.tag(),
                tiebreak: Tiebreak::default(),
            },
            absent: absent.into_iter().map(Member::token).collect(),
        }
    }

    /// Whether a drive has been given a later epoch than these labels have.
    pub fn is_behind(&self, member: &Member) -> bool {
        self.epoch < member.epoch()
    }

    /// These labels, with an epoch that none of `members` has had. That epoch tells each drive from
    /// the copies of it that were made before. No log's generation uses it.
    pub fn newer_than<'a>(self, members: impl Iterator<Item = &'a Member>) -> Labels {
        Labels {
            epoch: members.map(Member::epoch).fold(self.epoch, u64::max) + EPOCH_LEAP,
            ..self
        }
    }

    /// Labels the drives that `is_due` picks. Returns how many took their label. A drive
    /// that was given a later epoch keeps it.
    pub fn write(&self, state: &Mutex<State>, is_due: impl Fn(&Member) -> bool) -> usize {
        let label = |member: &Member| {
            let drive = member.readable().filter(|_| is_due(member))?;
            Some((drive.clone(), self.of(member)))
        };
        let labels: Vec<(Arc<DriveHandle>, Label)> =
            state.lock().members.iter().filter_map(label).collect();
        let mut requests: Vec<Request<()>> = Vec::new();
        for (drive, label) in labels {
            requests.push(drive.queue_write(move |drive| label.write(drive)));
        }
        let took = |request: Request<()>| {
            let drive = request.drive.clone();
            request.wait().ok().map(|()| drive)
        };
        let labelled: Vec<Arc<DriveHandle>> = requests.into_iter().filter_map(took).collect();
        let state = &mut *state.lock();
        for member in state.members.among(&labelled) {
            member.note_labelled(self.epoch, self.of(member).tag);
            state.damage.note_label(member.token(), false);
        }
        labelled.len()
    }
}
