//! The rebuild load between pairs of drives: what one supplies if the other is lost.

use std::collections::HashMap;
use std::sync::OnceLock;

use crate::coding::{self, Cell, Code, Mode, Reach, Redundancy, Scheme};
use crate::ids::DriveId;

/// Symbols supplied per block in Modes L, M and H, then groups shared. The last
/// is what a rebuild of two drives reads, and what the literature measures.
pub type Load = [u32; 4];

/// What each column of one group supplies to rebuild each other column.
///
/// It is that of redundancy 2, where the group is wide enough for that. The other levels read from
/// the same near neighbours, so an order that suits one suits all.
pub struct Reads {
    width: usize,
    loads: Vec<Load>,
}

impl Reads {
    /// The table for `width`, or `None` if no group can have that width.
    pub fn of(width: usize) -> Option<&'static Reads> {
        const WIDTHS: usize = Scheme::MAX_WIDTH + 1;
        static TABLES: [OnceLock<Option<Reads>>; WIDTHS] = [const { OnceLock::new() }; WIDTHS];
        TABLES
            .get(width)?
            .get_or_init(|| Reads::ask_planner(width))
            .as_ref()
    }

    fn ask_planner(width: usize) -> Option<Reads> {
        let mut loads = vec![[0, 0, 0, 1]; width * width];
        let redundancy = Redundancy::ALL[width.checked_sub(1)?.min(2)];
        let modes = Mode::ALL.into_iter().filter(|_| redundancy.survives(1));
        for (measure, mode) in modes.enumerate() {
            let scheme = Scheme::new(mode, Code::Rs, redundancy, width)?;
            for lost in 0..width {
                let reach = |cell: Cell| (cell.column != lost).then_some(Reach::Ready);
                for cell in coding::plan(scheme, &reach, &scheme.symbols_in(1 << lost))?.reads {
                    loads[lost * width + cell.column][measure] += 1;
                }
            }
        }
        Some(Reads { width, loads })
    }

    #[inline]
    pub fn load(&self, lost: usize, source: usize) -> Load {
        self.loads[lost * self.width + source]
    }

    /// Every (lost, source) pair of different columns, with its load.
    pub fn pairs(&self) -> impl Iterator<Item = (usize, usize, Load)> {
        let row =
            move |lost| (0..self.width).map(move |source| (lost, source, self.load(lost, source)));
        (0..self.width)
            .flat_map(row)
            .filter(|(lost, source, _)| lost != source)
    }
}

/// The rebuild load that a pool's groups put on each pair of drives.
#[derive(Clone, Debug, Default)]
pub struct Partners {
    /// By (lost, source).
    loads: HashMap<(DriveId, DriveId), Load>,
    /// How many P columns and Q columns each drive holds.
    parity: HashMap<DriveId, [u32; 2]>,
}

impl Partners {
    /// Counts a group, given its drives in column order.
    pub fn add(&mut self, columns: &[DriveId]) {
        self.update(columns, u32::saturating_add);
    }

    /// Forgets a group that was added with the same columns.
    pub fn remove(&mut self, columns: &[DriveId]) {
        self.update(columns, u32::saturating_sub);
    }

    /// What `source` supplies when `lost` is rebuilt: symbols per block in Modes
    /// L, M and H, summed over groups, then the number of groups they share.
    pub fn load(&self, lost: DriveId, source: DriveId) -> [u32; 4] {
        self.loads.get(&(lost, source)).copied().unwrap_or_default()
    }

    /// How evenly rebuilds spread over `drives`, for each measure of
    /// [`Partners::load`]: the mean load of a pair over the greatest. 1 is even.
    pub fn alpha(&self, drives: &[DriveId]) -> [f64; 4] {
        let pairs = drives.len() * drives.len().saturating_sub(1);
        std::array::from_fn(|measure| {
            let row = |&lost| {
                drives
                    .iter()
                    .map(move |&source| self.load(lost, source)[measure])
            };
            let loads = drives.iter().flat_map(row).map(f64::from);
            match loads.fold((0.0, 0.0), |(sum, most), load| (sum + load, load.max(most))) {
                (_, 0.0) => 1.0,
                (sum, most) => sum / pairs as f64 / most,
            }
        })
    }

    pub(super) fn parity(&self, drive: DriveId) -> [u32; 2] {
        self.parity.get(&drive).copied().unwrap_or_default()
    }

    fn update(&mut self, columns: &[DriveId], apply: fn(u32, u32) -> u32) {
        for (lost, source, load) in Reads::of(columns.len()).into_iter().flat_map(Reads::pairs) {
            let sums = self
                .loads
                .entry((columns[lost], columns[source]))
                .or_default();
            for (sum, symbols) in sums.iter_mut().zip(load) {
                *sum = apply(*sum, symbols);
            }
        }
        for (role, &drive) in columns.last_chunk::<2>().into_iter().flatten().enumerate() {
            let held = &mut self.parity.entry(drive).or_default()[role];
            *held = apply(*held, 1);
        }
    }
}
