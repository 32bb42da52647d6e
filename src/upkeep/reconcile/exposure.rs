//! Which groups the loss of some drives leaves exposed, and whether there is room to cover them.

use crate::coding::Mode;
use crate::error::{Error, Result};
use crate::ids::DriveId;
use crate::meta::{DriveRow, Group, Protection, Role, Settings};
use crate::pool::State;
use crate::units::format_size;

/// An estimate is raised by this share, as running out halfway leaves a full pool for nothing.
const MARGIN: f64 = 1.0 / 16.0;

/// The drives that the pool can't count on: those that are down, and replacements that are full.
fn unreliable(state: &State) -> Vec<DriveId> {
    [state.members().down_ids(), state.full_replacements()].concat()
}

/// Those of them that the pool is meant to be safe without, unless a job is emptying them anyway.
pub fn drives_to_protect(state: &State) -> Vec<DriveId> {
    let (members, mut drives) = (state.members(), unreliable(state));
    drives.retain(|id| members.protection(*id) != Protection::None && !members.is_leaving(*id));
    drives
}

/// Whether the pool isn't yet safe without such a drive.
pub fn needs_protection(state: &State, drive: DriveId) -> bool {
    state.members().protection(drive) != Protection::Done
        || state.groups().on_drive(drive).needed_files > 0
}

/// The drives that `repair --protect` would make the pool safe without, or why it can't.
pub fn validate_protect(state: &State) -> Result<Vec<DriveId>> {
    let drives = unreliable(state);
    if !drives.is_empty() {
        state.members().check_quorum()?;
        check_room(state, &drives)?;
    }
    Ok(drives)
}

/// The mask of the columns that a group's blocks must leave or get patches for. A replacement that
/// is full keeps the columns that it has been given.
pub fn exposed_columns(state: &State, group: &Group, drives: &[DriveId]) -> u32 {
    let unbuilt = group.columns_where(|drive| drives.contains(&drive)) & group.to_rebuild();
    let gives_nothing = |drive: DriveId| {
        drives.contains(&drive)
            && (state.members().is_down(drive)
                || group.columns_where(|it| it == drive) & unbuilt != 0)
    };
    let is_up = |drive: DriveId| !state.members().is_down(drive);
    group.exposure(gives_nothing).columns_to_cover() | unbuilt & group.columns_where(is_up)
}

/// What a byte of a full block takes of each column, in the densest mode.
fn column_share(settings: &Settings, width: usize) -> f64 {
    let scheme = settings.scheme(
        settings.densest_mode(),
        width.max(settings.redundancy.copies()),
    );
    let column_bytes = scheme.map_or(0, |scheme| scheme.column_bytes(settings.block_bytes));
    column_bytes as f64 / settings.block_bytes as f64
}

/// About how much of the room that `df` shows it takes to re-encode a group without some columns.
fn growth_bytes(settings: &Settings, group: &Group, exposed: u32) -> f64 {
    let (usage, width) = (group.usage, group.drives.len());
    let left = width - exposed.count_ones() as usize;
    let skipped_bytes = (usage.used_bytes * width as u64).saturating_sub(usage.raw_bytes);
    let exposed_bytes = usage.used_bytes * u64::from(exposed.count_ones());
    let share = 1.0 - (skipped_bytes as f64 / exposed_bytes.max(1) as f64).min(1.0);
    // That room already assumes that blocks in lighter modes will be narrow, but not padded.
    let dense_bytes = usage.payload_bytes[settings.densest_mode().index()];
    let lighter_bytes = usage.payload_bytes.iter().sum::<u64>() - dense_bytes;
    // A group that would be left too narrow takes no blocks, so `df` has none of its room, and its
    // blocks need all of theirs elsewhere.
    if !group.redundancy.is_met_by(left) {
        return usage.payload_bytes.iter().sum::<u64>() as f64;
    }
    let narrow = column_share(settings, left);
    let unpadded = 1.0 / group.redundancy.data_columns(left).max(1) as f64;
    let padding_bytes = match settings.densest_mode() {
        Mode::H => lighter_bytes as f64 * (1.0 - unpadded / narrow),
        Mode::L | Mode::M => 0.0,
    };
    (dense_bytes as f64 * (1.0 - column_share(settings, width) / narrow) + padding_bytes) * share
}

pub fn exposed<'a>(
    state: &'a State,
    drives: &'a [DriveId],
) -> impl Iterator<Item = (&'a Group, u32)> {
    let groups = state.groups().rows();
    let all = groups.map(|group| (group, exposed_columns(state, group, drives)));
    all.filter(|(_, columns)| *columns != 0)
}

fn needed_bytes(state: &State, drives: &[DriveId]) -> u64 {
    let settings = state.settings();
    let each =
        exposed(state, drives).map(|(group, columns)| growth_bytes(&settings, group, columns));
    // Longer stripes leave the ends of columns unused, which matters where those are short.
    let ends = settings.block_bytes as f64 / settings.column_bytes as f64 / 2.0;
    (each.sum::<f64>() * (1.0 + MARGIN + ends)) as u64
}

fn no_room(lacking_bytes: u64) -> Error {
    Error::Refused(format!(
        "the pool lacks about {} of the room to protect itself; delete that much, or rebuild onto a new disk with `mendfs repair` and --onto",
        format_size(lacking_bytes)
    ))
}

/// Refuses unless all can be patched, or all can be re-encoded.
pub fn check_room(state: &State, drives: &[DriveId]) -> Result<()> {
    let (members, redundancy) = (state.members(), state.settings().redundancy);
    let stays = |row: &DriveRow| {
        row.role != Role::Cache && !members.is_down(row.id) && !drives.contains(&row.id)
    };
    let left = members.rows().into_iter().filter(stays).count();
    if !drives.is_empty() && !redundancy.is_met_by(left) {
        return Err(Error::Refused(format!(
            "a redundancy of {redundancy} needs {} data drives, and too few are left; rebuild onto a new disk with `mendfs repair` and --onto",
            redundancy.copies()
        )));
    }
    let available_bytes = state.room().available_bytes;
    match needed_bytes(state, drives).saturating_sub(available_bytes) {
        0 => Ok(()),
        _ if state.patch_homes().would_serve(exposed(state, drives)) => Ok(()),
        lacking_bytes => Err(no_room(lacking_bytes)),
    }
}

/// The error for a job that has found no more room, whatever `df` may still show.
pub fn ran_out(state: &State, drives: &[DriveId]) -> Error {
    no_room(needed_bytes(state, drives) + state.settings().block_bytes as u64)
}
