//! The tables. The log names a table by its place in [`TABLES`] and a field by
//! its place in the table, so both orders are part of the pool format. Indexes
//! are not.

use std::sync::LazyLock;

use super::inode::Inode;
use super::optional::Optional;
use crate::ids::SnapshotId;
use crate::wire::{Reader, Writer};

pub struct Table {
    pub name: &'static str,
    /// How many of the leading fields form the key.
    pub key_fields: usize,
    /// An integer, unless the name is marked with a leading `*` as bytes.
    fields: &'static str,
    /// Further fields, which the log leaves out where they are zero or empty. A field's number
    /// is its place here, so a new one goes at the end.
    optional: &'static [&'static str],
    /// It holds the old rows of another table, and has `died` as its last key field.
    is_old: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TableId {
    Counters,
    Settings,
    Drives,
    Groups,
    Blocks,
    Extents,
    Inodes,
    Entries,
    Xattrs,
    Snapshots,
    OldExtents,
    OldInodes,
    OldEntries,
    OldXattrs,
    Epochs,
    Datasets,
    Reservations,
    Sections,
    Peers,
}

impl TableId {
    /// The table of its old rows, if snapshots keep those. Such a row has the field `born`.
    pub fn old(self) -> Option<TableId> {
        Some(match self {
            TableId::Extents => TableId::OldExtents,
            TableId::Inodes => TableId::OldInodes,
            TableId::Entries => TableId::OldEntries,
            TableId::Xattrs => TableId::OldXattrs,
            _ => return None,
        })
    }

    pub fn name(self) -> &'static str {
        TABLES[self as usize].name
    }

    pub fn statements(self) -> &'static Statements {
        &STATEMENTS[self as usize]
    }
}

const fn table(name: &'static str, key_fields: usize, fields: &'static str) -> Table {
    Table {
        name,
        key_fields,
        fields,
        optional: &[],
        is_old: false,
    }
}

const EXTENTS: Table = table("extents", 2, "ino start len block position skip *frames")
    .with(&["codec", "born", "*seal"]);
const INODES: Table = table(
    "inodes",
    1,
    "ino mode uid gid nlink rdev size allocated parent atime atime_ns mtime mtime_ns ctime ctime_ns *target",
).with(&["btime_ns", "btime", "truncating", "born", "dataset", "treatment", "reserved"]);
const ENTRIES: Table = table("entries", 2, "parent cookie ino kind *name").with(&["born"]);
const XATTRS: Table = table("xattrs", 2, "ino *name *value").with(&["born"]);

pub const TABLES: [Table; 19] = [
    table("counters", 1, "id value"),
    table(
        "settings",
        1,
        "id width policy code column_bytes block_bytes log_slack_bytes",
    )
    .with(&[
        "compression",
        "tightest",
        "hourly",
        "daily",
        "weekly",
        "monthly",
        "yearly",
        "redundancy",
        "least_redundancy",
        "auto_width",
    ]),
    table(
        "drives",
        1,
        "id token role capacity_bytes read_errors write_errors checksum_errors *path",
    )
    .with(&[
        "foreign_path",
        "known_defects",
        "*device",
        "*model",
        "*serial",
        "*replaced",
        "size_bytes",
    ]),
    table(
        "groups",
        1,
        "id kind number code column_bytes missing used least raw live l m h *drives",
    )
    .with(&[
        "counted_in",
        "covered",
        "patched",
        "home",
        "patch_bytes",
        "patches",
        "redundancy",
        "pinned_l",
        "pinned_m",
        "pinned_h",
    ]),
    table(
        "blocks",
        1,
        "id grp position mode skipped missing payload logical live condition *checksums",
    )
    .with(&[
        "patch_at",
        "patch_checksum",
        "overlap",
        "held",
        "style",
        "sealed_by",
    ]),
    EXTENTS,
    INODES,
    ENTRIES,
    XATTRS,
    table("snapshots", 1, "id created scheduled deleted *name").with(&[
        "*uid",
        "transient",
        "received",
    ]),
    EXTENTS.old("old_extents"),
    INODES.old("old_inodes"),
    ENTRIES.old("old_entries"),
    XATTRS.old("old_xattrs"),
    table("epochs", 1, "epoch random seconds").with(&["*follows"]),
    table(
        "datasets",
        1,
        "id top parent quota skips compression policy used files",
    ),
    table("reservations", 2, "ino stop start"),
    table("sections", 1, "id *sealed"),
    table("peers", 1, "id *pool *name common in_flight since success"),
];

/// None is unique: a commit's changes must apply in any order.
const INDEXES: &str = "
    CREATE INDEX blocks_by_place ON blocks (grp, position);
    CREATE INDEX blocks_by_condition ON blocks (condition) WHERE condition != 0;
    CREATE INDEX extents_by_block ON extents (block, position, skip, len DESC, ino DESC, start DESC);
    CREATE INDEX orphans ON inodes (nlink) WHERE nlink = 0;
    CREATE INDEX truncated ON inodes (truncating) WHERE truncating != 0;
    CREATE INDEX entries_by_name ON entries (parent, name, ino, kind);
    CREATE INDEX entries_by_ino ON entries (ino);
    CREATE INDEX inodes_by_born ON inodes (born) WHERE born != 0;
    CREATE INDEX old_extents_by_block ON old_extents
        (block, position, skip, len DESC, ino DESC, start DESC, died DESC);
    CREATE INDEX old_entries_by_name ON old_entries (parent, name, died);
    CREATE INDEX old_entries_by_ino ON old_entries (ino);
    CREATE INDEX old_inodes_by_born ON old_inodes (born) WHERE born != 0;
    CREATE INDEX old_extents_by_died ON old_extents (died, born);
    CREATE INDEX old_inodes_by_died ON old_inodes (died, born);
    CREATE INDEX old_entries_by_died ON old_entries (died, born);
    CREATE INDEX old_xattrs_by_died ON old_xattrs (died, born);";

/// What the one logging mechanism needs to know of a table.
pub struct Statements {
    /// For each field but the optional ones.
    pub is_bytes: Vec<bool>,
    /// The same for the optional ones.
    pub optional_is_bytes: Vec<bool>,
    /// The number of the optional field `born`, in a table whose rows snapshots keep.
    pub born: Option<usize>,
    pub put: String,
    pub delete: String,
    pub dump: String,
    /// The row with a key, if it was born before a snapshot.
    pub born_before: String,
    /// Lists of the fields' names.
    pub fields: String,
    pub key: String,
    create: String,
}

impl Table {
    const fn with(self, optional: &'static [&'static str]) -> Table {
        Table { optional, ..self }
    }

    const fn old(self, name: &'static str) -> Table {
        Table {
            name,
            key_fields: self.key_fields + 1,
            is_old: true,
            ..self
        }
    }

    fn statements(&self) -> Statements {
        let mut fixed: Vec<&str> = self.fields.split(' ').collect();
        if self.is_old {
            fixed.insert(self.key_fields - 1, "died");
        }
        let is_bytes = |field: &str| field.starts_with('*');
        let fields = || fixed.iter().chain(self.optional).copied();
        let names: Vec<&str> = fields()
            .map(|field| field.trim_start_matches('*'))
            .collect();
        let column = |(name, field): (&&str, &str)| {
            if is_bytes(field) {
                format!("{name} BLOB NOT NULL")
            } else {
                format!("{name} INTEGER NOT NULL")
            }
        };
        let columns: Vec<String> = names.iter().zip(fields()).map(column).collect();
        let marks = |count: usize| vec!["?"; count].join(",");
        let (name, key, key_marks) = (
            self.name,
            names[..self.key_fields].join(","),
            marks(self.key_fields),
        );
        let storage = if self.key_fields == 1 {
            ""
        } else {
            "WITHOUT ROWID"
        };
        Statements {
            put: format!("REPLACE INTO {name} VALUES ({})", marks(names.len())),
            delete: format!("DELETE FROM {name} WHERE ({key}) = ({key_marks})"),
            dump: format!("SELECT * FROM {name} WHERE ({key}) > ({key_marks}) ORDER BY {key}"),
            create: format!(
                "CREATE TABLE {name} ({}, PRIMARY KEY ({key})) {storage};",
                columns.join(",")
            ),
            born_before: format!("SELECT * FROM {name} WHERE ({key}) = ({key_marks}) AND born < ?"),
            fields: names.join(","),
            key,
            is_bytes: fixed.iter().copied().map(is_bytes).collect(),
            optional_is_bytes: self.optional.iter().copied().map(is_bytes).collect(),
            born: self.optional.iter().position(|field| *field == "born"),
        }
    }
}

pub static STATEMENTS: LazyLock<Vec<Statements>> =
    LazyLock::new(|| TABLES.iter().map(Table::statements).collect());

pub fn create_all() -> String {
    let tables = STATEMENTS.iter().map(|table| table.create.as_str());
    tables.chain([INDEXES]).collect()
}

/// Which snapshots see a row: those after `born`, up to and including `died`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Life {
    /// The newest snapshot when the row was written, or 0. [`SnapshotId::NEVER`] hides it from all.
    pub born: SnapshotId,
    /// The newest when it was replaced or deleted. `None` while the live tree has it.
    pub died: Option<SnapshotId>,
}

impl Life {
    /// That of a live row in a dataset without snapshots.
    pub const HIDDEN: Life = Life {
        born: SnapshotId::NEVER,
        died: None,
    };

    pub fn is_seen_by(self, snapshot: SnapshotId) -> bool {
        self.born < snapshot && self.died.is_none_or(|died| snapshot <= died)
    }
}

/// A row of one table.
pub trait Row: Sized {
    const TABLE: TableId;
    /// Writes every field but the optional ones, in the table's order.
    fn write(&self, out: &mut Writer);
    /// Writes the optional fields, except `born`.
    fn write_optional(&self, _out: &mut Optional<'_>) {}
    /// `None` if a field is out of range.
    fn read(fields: &mut Fields<'_>) -> Option<Self>;
    /// For a row that says itself which snapshots see it.
    fn life(&self) -> Option<Life> {
        None
    }

    /// Inodes are used so often that the latest few are kept decoded.
    fn as_inode(&self) -> Option<&Inode> {
        None
    }
}

/// The fields of a query's result, taken in order.
pub struct Fields<'a> {
    row: &'a rusqlite::Row<'a>,
    next: usize,
}

impl<'a> Fields<'a> {
    pub fn of(row: &'a rusqlite::Row<'a>) -> Fields<'a> {
        Fields { row, next: 0 }
    }

    fn value(&mut self) -> Option<rusqlite::types::ValueRef<'a>> {
        self.next += 1;
        self.row.get_ref(self.next - 1).ok()
    }

    /// SQLite's integers are signed; these are the same 64 bits.
    pub fn int<T: TryFrom<u64>>(&mut self) -> Option<T> {
        T::try_from(self.value()?.as_i64().ok()? as u64).ok()
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        self.value()?.as_blob().ok()
    }

    /// An enum, stored as its place in `all`.
    pub fn one_of<T: Copy>(&mut self, all: &[T]) -> Option<T> {
        all.get(self.int::<usize>()?).copied()
    }
}

/// The number that [`Fields::one_of`] reads back.
pub fn place_in<T: PartialEq>(all: &[T], value: T) -> u64 {
    all.iter().take_while(|other| **other != value).count() as u64
}

/// Reads items until `bytes` ends.
pub fn list<T>(bytes: &[u8], read: impl Fn(&mut Reader<'_>) -> Option<T>) -> Option<Vec<T>> {
    let mut reader = Reader(bytes);
    std::iter::from_fn(|| (!reader.is_empty()).then(|| read(&mut reader))).collect()
}

/// Converts a number for SQLite, saturating. No key exceeds `i64::MAX`, but a range's end may.
pub fn sql(value: impl TryInto<i64>) -> i64 {
    value.try_into().unwrap_or(i64::MAX)
}
