//! The last change for which no room could be made, so that the next is refused without a commit.

use std::time::Duration;

use super::Need;
use crate::ids::DriveId;
use crate::meta::{Settings, Usage};

/// Others may free room on the hosts, some of which tell of it only when they are synced.
const HOLDS_FOR: Duration = Duration::from_secs(5);

/// All that making room has to work with. Empty files and names are no part of it.
#[derive(PartialEq, Eq)]
pub struct Prospects {
    pub usage: Usage,
    pub settings: Settings,
    pub dirty_bytes: usize,
    /// Inline, shared and old bytes.
    pub other_bytes: [u64; 3],
    pub snapshots: usize,
    /// How many there are, are down, and have come back.
    pub drives: (usize, usize, u64),
    /// The drives that take new blocks.
    pub usable: Vec<DriveId>,
}

#[derive(Default)]
pub struct Refusal(Option<(Need, Prospects, Duration)>);

impl Refusal {
    pub fn note(&mut self, need: Need, prospects: Prospects, now: Duration) {
        self.0 = Some((need, prospects, now));
    }

    /// Whether data has been refused, and nothing has changed that making room could work with.
    pub fn is_final(&self, prospects: Prospects) -> bool {
        self.0
            .as_ref()
            .is_some_and(|(_, then, _)| *then == prospects)
    }

    /// Whether making room would end as it did then.
    pub fn stands(&self, need: Need, prospects: Prospects, now: Duration) -> bool {
        self.0.as_ref().is_some_and(|&(refused, ref then, at)| {
            let is_as_hard =
                matches!(need, Need::Data(_)) || need == refused || refused == Need::Little;
            is_as_hard && *then == prospects && now < at + HOLDS_FOR
        })
    }
}
