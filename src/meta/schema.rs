//! The tables. The log names a table by its place in [`TABLES`] and a field by
//! its place in the table, so both orders are part of the pool format. Indexes
//! are not.

use std::sync::LazyLock;

use crate::wire::Writer;

pub struct Table {
    pub name: &'static str,
    /// How many of the leading fields form the key: one or two.
    pub key_fields: usize,
    /// An integer, unless the name is marked with a leading `*` as bytes.
    fields: &'static str,
    /// Further integers, which the log leaves out where they are zero. They are all zero in
    /// a pool of format version 1.
    optional: &'static [&'static str],
}

/// A row's optional fields, with zeros after them.
pub type Optional = [u64; 6];

pub fn optional<const N: usize>(fields: [u64; N]) -> Optional {
    std::array::from_fn(|index| fields.get(index).copied().unwrap_or(0))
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
}

const fn table(name: &'static str, key_fields: usize, fields: &'static str) -> Table {
    Table {
        name,
        key_fields,
        fields,
        optional: &[],
    }
}

pub const TABLES: [Table; 9] = [
    table("counters", 1, "id value"),
    table(
        "settings",
        1,
        "id width policy code column_bytes block_bytes log_slack_bytes",
    ).with(&["compression", "tightest"]),
    table(
        "drives",
        1,
        "id token role capacity_bytes read_errors write_errors checksum_errors *path",
    ),
    table(
        "groups",
        1,
        "id kind number code column_bytes missing used least raw live l m h *drives",
    ).with(&["counted_in", "covered", "patched", "home", "patch_bytes", "patches"]),
    table(
        "blocks",
        1,
        "id grp position mode skipped missing payload logical live condition *checksums",
    ).with(&["patch_at", "patch_checksum"]),
    table("extents", 2, "ino start len block position skip *frames").with(&["codec"]),
    table(
        "inodes",
        1,
        "ino mode uid gid nlink rdev size allocated parent atime atime_ns mtime mtime_ns ctime ctime_ns *target",
    ).with(&["btime_ns", "btime", "truncating"]),
    table("entries", 2, "parent cookie ino kind *name"),
    table("xattrs", 2, "ino *name *value"),
];

/// None is unique: a commit's changes must apply in any order.
const INDEXES: &str = "
    CREATE INDEX blocks_by_place ON blocks (grp, position);
    CREATE INDEX blocks_by_condition ON blocks (condition) WHERE condition != 0;
    CREATE INDEX extents_by_block ON extents (block);
    CREATE INDEX orphans ON inodes (nlink) WHERE nlink = 0;
    CREATE INDEX truncated ON inodes (truncating) WHERE truncating != 0;
    CREATE INDEX entries_by_name ON entries (parent, name, ino, kind);";

/// What the one logging mechanism needs to know of a table.
pub struct Statements {
    /// For each field but the optional ones.
    pub is_bytes: Vec<bool>,
    pub optional_fields: usize,
    pub put: String,
    pub delete: String,
    pub dump: String,
    create: String,
}

impl Table {
    const fn with(self, optional: &'static [&'static str]) -> Table {
        Table { optional, ..self }
    }

    fn statements(&self) -> Statements {
        let is_bytes = |field: &str| field.starts_with('*');
        let fields = || self.fields.split(' ').chain(self.optional.iter().copied());
        let names: Vec<&str> = fields()
            .map(|field| field.trim_start_matches('*'))
            .collect();
        let column = |(name, field): (&&str, &str)| match is_bytes(field) {
            true => format!("{name} BLOB NOT NULL"),
            false => format!("{name} INTEGER NOT NULL"),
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
            is_bytes: self.fields.split(' ').map(is_bytes).collect(),
            optional_fields: self.optional.len(),
        }
    }
}

pub static STATEMENTS: LazyLock<Vec<Statements>> =
    LazyLock::new(|| TABLES.iter().map(Table::statements).collect());

pub fn create_all() -> String {
    let tables = STATEMENTS.iter().map(|table| table.create.as_str());
    tables.chain([INDEXES]).collect()
}

/// A row of one table.
pub trait Row: Sized {
    const TABLE: TableId;
    /// Writes every field but the optional ones, in the table's order.
    fn write(&self, out: &mut Writer);
    fn optional(&self) -> Optional {
        Optional::default()
    }
    /// `None` if a field is out of range.
    fn read(fields: &mut Fields<'_>) -> Option<Self>;
    /// Inodes are used so often that the latest few are kept decoded.
    fn as_inode(&self) -> Option<&super::Inode> {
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
