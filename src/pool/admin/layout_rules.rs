//! Which redundancy and width go with which drives and settings. Making a pool and changing one are
//! both judged here.

use crate::coding::{Code, Redundancy, Scheme};
use crate::error::Result;
use crate::layout::CLASSIC_WIDTHS;
use crate::layout::policy::Policy;
use crate::layout::width::Width;
use crate::meta::{Role, Settings};
use crate::pool::members::{Members, refuse};

pub(super) const NO_CACHE_WITHOUT_REDUNDANCY: &str =
    "a pool with redundancy 0 can't have cache drives, as the loss of one would lose the pool";

/// A layout that the owner asks for, and the drives that it would be on.
#[derive(Clone, Copy)]
pub struct Proposal {
    pub redundancy: Redundancy,
    pub width: Width,
    pub policy: Policy,
    pub code: Code,
    pub dedicated_parity: bool,
    pub data_drives: usize,
    pub has_caches: bool,
}

impl Proposal {
    /// For a pool that has these members, if `data_drives` of them are to hold its data.
    pub fn of(settings: &Settings, members: &Members, data_drives: usize) -> Proposal {
        Proposal {
            redundancy: settings.redundancy,
            width: if settings.has_auto_width {
                Width::Auto
            } else {
                Width::Fixed(settings.width)
            },
            policy: settings.policy,
            code: settings.code,
            dedicated_parity: members.dedicated().is_some(),
            data_drives,
            has_caches: members.iter().any(|it| it.role() == Role::Cache),
        }
    }

    /// The feature that ties it to two parities and a fixed width, if any does.
    pub fn classic_feature(&self) -> Option<&'static str> {
        let features = [
            (self.code == Code::Rdp, "the code rdp"),
            (self.policy == Policy::Paper, "the policy paper"),
            (self.dedicated_parity, "dedicated parity"),
        ];
        features
            .into_iter()
            .find_map(|(is_used, name)| is_used.then_some(name))
    }

    pub fn check(&self) -> Result<()> {
        let (redundancy, classic) = (self.redundancy, self.classic_feature());
        let least = classic.map_or(redundancy.copies(), |_| *CLASSIC_WIDTHS.start());
        let drives = self.data_drives;
        refuse(match (self.width, classic) {
            (_, Some(feature)) if self.data_drives < least => {
                format!(
                    "{feature} needs at least {least} data drives, and the pool would have {drives}; add a drive first"
                )
            }
            (_, Some(feature)) if redundancy != Redundancy::TWO => {
                format!("{feature} needs a redundancy of 2")
            }
            (Width::Auto, Some(feature)) => format!("{feature} needs a fixed width"),
            _ if self.data_drives < least => format!(
                "a redundancy of {redundancy} needs at least {least} data drives, and the pool would have {drives}; add drives, or choose a lower one"
            ),
            _ if self.has_caches && !redundancy.survives(1) => NO_CACHE_WITHOUT_REDUNDANCY.into(),
            (Width::Fixed(width), _) if !(least..=Scheme::MAX_WIDTH).contains(&width) => format!(
                "the width must be from {least} to {}{}, not {width}",
                Scheme::MAX_WIDTH,
                classic.map_or(
                    format!(" at a redundancy of {redundancy}, or auto"),
                    |it| format!(" with {it}")
                ),
            ),
            (Width::Fixed(width), _) if width > self.data_drives => format!(
                "width {width} needs at least {width} data drives, and the pool would have {drives}; add drives first"
            ),
            _ => return Ok(()),
        })
    }
}
