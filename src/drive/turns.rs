//! Sharing a drive's time between its users and the pool's own work.
//!
//! A head that serves both at once spends most of its time seeking. So while both want a
//! drive, each has it for a slice of time in turn. The slices are the same on every drive,
//! because a block is read from several.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

pub const SLICE: Duration = Duration::from_millis(400);
/// A side whose last request ended this recently is expected to make another.
const LINGER: Duration = Duration::from_millis(40);
const POLL: Duration = Duration::from_millis(2);
/// With fewer reads than this in their last slice, users never wait for a turn.
const STEADY_READS: u32 = 4;

static START: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Whom a drive works for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Client {
    User,
    /// It takes turns with the users.
    Rebuild,
    /// It leaves the users their turns, and shares its own with them.
    Upkeep,
}

#[derive(Clone, Copy, Default)]
struct Demand {
    /// Requests that are being served, or wait for their turn.
    requests: u32,
    last_end: Option<Instant>,
}

impl Demand {
    fn is_there(&self) -> bool {
        self.requests > 0 || self.last_end.is_some_and(|end| end.elapsed() < LINGER)
    }
}

#[derive(Default)]
struct Demands {
    of: [Demand; 3],
    /// The users' latest slice with any read, and how many it had.
    user_reads: (u128, u32),
}

fn is_users(slice: u128) -> bool {
    slice.is_multiple_of(2)
}

impl Demands {
    fn must_wait(&self, client: Client, slice: u128) -> bool {
        match client {
            Client::User => {
                let (last, reads) = self.user_reads;
                let is_steady = last + 1 == slice && reads >= STEADY_READS;
                is_steady && self.of[Client::Rebuild as usize].is_there()
            }
            _ => is_users(slice) && self.of[Client::User as usize].is_there(),
        }
    }
}

#[derive(Default)]
pub struct Turns(Mutex<Demands>);

/// One request. Its client wants the drive until this is dropped.
pub struct Turn<'a>(&'a Turns, Client);

impl Turns {
    /// For a request that doesn't wait, such as a write.
    pub fn claim(&self, client: Client) -> Turn<'_> {
        self.0.lock().of[client as usize].requests += 1;
        Turn(self, client)
    }

    /// Waits until the client may read, which is one slice at most.
    pub fn wait(&self, client: Client) -> Turn<'_> {
        let turn = self.claim(client);
        loop {
            let (mut demands, slice) =
                (self.0.lock(), START.elapsed().as_nanos() / SLICE.as_nanos());
            if !demands.must_wait(client, slice) {
                if client == Client::User && is_users(slice) {
                    let (last, reads) = demands.user_reads;
                    demands.user_reads = (slice, if last == slice { reads + 1 } else { 1 });
                }
                return turn;
            }
            drop(demands);
            std::thread::sleep(POLL);
        }
    }

    /// Whether a user's read may have to wait for its turn.
    pub fn is_rebuilding(&self) -> bool {
        self.0.lock().of[Client::Rebuild as usize].is_there()
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let demand = &mut self.0.0.lock().of[self.1 as usize];
        demand.requests -= 1;
        demand.last_end = Some(Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Who would wait, of user, rebuild and upkeep, in the slice of the users and the next.
    fn waiting(wanting: &[Client], user_reads: u32) -> [[bool; 3]; 2] {
        let mut demands = Demands {
            user_reads: (10, user_reads),
            ..Demands::default()
        };
        wanting
            .iter()
            .for_each(|client| demands.of[*client as usize].requests = 1);
        let clients = [Client::User, Client::Rebuild, Client::Upkeep];
        [10, 11].map(|slice| clients.map(|client| demands.must_wait(client, slice)))
    }

    #[test]
    fn a_steady_reader_and_a_rebuild_take_turns() {
        let expected = [[false, true, true], [true, false, false]];
        assert_eq!(waiting(&[Client::User, Client::Rebuild], 20), expected);
    }

    #[test]
    fn nobody_waits_for_a_side_that_wants_nothing() {
        assert_eq!(waiting(&[], 20), [[false; 3]; 2]);
    }

    #[test]
    fn users_never_wait_for_upkeep_and_an_occasional_one_not_even_for_a_rebuild() {
        assert!(!waiting(&[Client::User, Client::Upkeep], 20)[1][0]);
        assert!(!waiting(&[Client::User, Client::Rebuild], 1)[1][0]);
    }
}
