//! Which of two jobs of a mounted pool goes first.
//!
//! One runs at a time. A scrub pauses while a rebuild runs, and a job that the daemon began by
//! itself makes way for one that the owner asks for. Filling in is a job too, so that it can be
//! stopped, but it makes way for any other and nobody is told of it.

use crate::pool::{DriveChange, State, Wish};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    Upkeep,
    Scrub,
    Ordinary,
    Rebuild,
}

/// Who a job belongs to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Owner {
    /// It stops when its command does.
    Command,
    /// A command asked for it, and left.
    Detached,
    /// Nobody asked: the daemon began it, or went on with it.
    Daemon,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    /// The command that does such a job.
    pub kind: &'static str,
    pub urgency: Urgency,
    pub owner: Owner,
}

impl Ticket {
    pub fn new(kind: &'static str, urgency: Urgency, owner: Owner) -> Ticket {
        Ticket {
            kind,
            urgency,
            owner,
        }
    }

    /// That of the daemon's own job for a wish.
    pub(super) fn for_wish(state: &State, wish: Wish) -> Ticket {
        let (kind, urgency) = match (wish, state.jobs().change) {
            (Wish::FillIn, _) => ("repair", Urgency::Upkeep),
            (Wish::Scrub, _) => ("scrub", Urgency::Scrub),
            (Wish::Change, Some(DriveChange::Rebalance { .. })) => ("rebalance", Urgency::Ordinary),
            (Wish::Change, Some(DriveChange::Redundancy(_))) => ("set", Urgency::Ordinary),
            (Wish::Change, Some(DriveChange::Add(_))) => ("add-drive", Urgency::Ordinary),
            (Wish::Change, Some(DriveChange::Remove(_))) => ("remove-drive", Urgency::Ordinary),
            (Wish::Rebuild | Wish::Protect | Wish::Change, _) => ("repair", Urgency::Rebuild),
        };
        Ticket::new(kind, urgency, Owner::Daemon)
    }
}

/// What becomes of a job that meets one that is running.
#[derive(Debug, PartialEq, Eq)]
pub enum Precedence {
    /// The one that is a scrub pauses.
    Both,
    PreEmpts,
    Refused,
}

pub fn meet(new: Ticket, old: Ticket) -> Precedence {
    use Urgency::{Rebuild, Scrub, Upkeep};
    let (is_own, meets_own) = (new.owner == Owner::Daemon, old.owner == Owner::Daemon);
    match (new.urgency, old.urgency) {
        (Upkeep, _) => Precedence::Refused,
        (_, Upkeep) => Precedence::PreEmpts,
        (Rebuild, Scrub) => Precedence::Both,
        (Scrub, Rebuild) if is_own || meets_own => Precedence::Both,
        // Any repair begins with what is left to rebuild.
        (_, Rebuild) if meets_own && !is_own && new.kind == old.kind => Precedence::PreEmpts,
        (_, Rebuild) => Precedence::Refused,
        (Rebuild, _) if is_own => Precedence::PreEmpts,
        _ if meets_own && !is_own => Precedence::PreEmpts,
        _ => Precedence::Refused,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ticket(kind: &'static str, owner: Owner) -> Ticket {
        let urgency = match kind {
            "scrub" => Urgency::Scrub,
            "repair" => Urgency::Rebuild,
            _ => Urgency::Ordinary,
        };
        Ticket::new(kind, urgency, owner)
    }

    #[test]
    fn a_rebuild_goes_first_and_the_daemons_other_jobs_make_way() {
        use Owner::{Command, Daemon, Detached};
        for (new, old, expected) in [
            (("repair", Command), ("scrub", Detached), Precedence::Both),
            (("scrub", Command), ("repair", Daemon), Precedence::Both),
            (("scrub", Command), ("repair", Command), Precedence::Refused),
            (("scrub", Command), ("scrub", Daemon), Precedence::PreEmpts),
            (("scrub", Command), ("scrub", Detached), Precedence::Refused),
            (
                ("repair", Command),
                ("repair", Daemon),
                Precedence::PreEmpts,
            ),
            (
                ("rebalance", Command),
                ("repair", Daemon),
                Precedence::Refused,
            ),
            (
                ("repair", Daemon),
                ("rebalance", Command),
                Precedence::PreEmpts,
            ),
            (("repair", Daemon), ("repair", Command), Precedence::Refused),
            (
                ("rebalance", Daemon),
                ("scrub", Daemon),
                Precedence::Refused,
            ),
        ] {
            let found = meet(ticket(new.0, new.1), ticket(old.0, old.1));
            assert_eq!(found, expected, "{new:?} meets {old:?}");
        }
    }
}
