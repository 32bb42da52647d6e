//! An open pool's use of the state directory. Nothing depends on it: a failure only warns.

use std::path::PathBuf;

use parking_lot::Mutex;

use crate::ids::PoolId;
use crate::meta::registry::{KnownPool, Registry};
use crate::meta::workspace::Workspace;

#[derive(Default)]
pub struct StateDir {
    /// `None` keeps the working database in memory, and remembers nothing.
    path: Option<PathBuf>,
    database_cache_bytes: u64,
    /// What was last given to the registry, and whether it took that.
    remembered: Mutex<Option<(KnownPool, bool)>>,
}

impl StateDir {
    pub fn new(path: Option<PathBuf>, database_cache_bytes: u64) -> StateDir {
        StateDir {
            path,
            database_cache_bytes,
            remembered: Mutex::default(),
        }
    }

    /// The place for a working database, if the directory can be used.
    pub fn workspace(&self, pool: PoolId, is_scratch: bool) -> Option<Workspace> {
        Workspace::claim(
            self.path.as_ref()?,
            pool,
            self.database_cache_bytes,
            is_scratch,
        )
        .inspect_err(|error| log::warn!("{error}; the working database is kept in memory instead"))
        .ok()
    }

    fn registry(&self) -> Option<Registry> {
        self.path.as_deref().map(Registry::in_dir)
    }

    /// It does I/O only after a change, or a failure.
    pub fn remember(&self, pool: KnownPool) {
        let (Some(registry), mut last) = (self.registry(), self.remembered.lock()) else {
            return;
        };
        let earlier = last.as_ref().filter(|(known, _)| *known == pool);
        if earlier.is_some_and(|(_, was_saved)| *was_saved) {
            return;
        }
        let saved = registry.save(&pool);
        if let (Err(error), None, Some(name)) = (&saved, earlier, pool.name) {
            log::warn!("{error}; the name {name} may not find all of the pool's drives");
        }
        *last = Some((pool, saved.is_ok()));
    }

    /// For drives that a commit is about to change. A crash may leave the old or the new.
    pub fn remember_also(&self, mut pool: KnownPool) {
        let last = self.remembered.lock().clone();
        let mut old = last.map_or(Vec::new(), |(known, _)| known.drives);
        old.retain(|drive| pool.drives.iter().all(|new| new.path != drive.path));
        pool.drives.extend(old);
        self.remember(pool);
    }

    /// For a pool that is only read, which may be a backup of the one that is known.
    pub fn remember_if_unknown(&self, pool: KnownPool) {
        if self
            .registry()
            .is_some_and(|registry| registry.get(pool.id).is_none())
        {
            self.remember(pool);
        }
    }
}
