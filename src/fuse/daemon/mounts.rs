//! The kernel's mount table. It tells which pool is mounted where, and for whom,
//! without a request to a daemon that may be dead or a disk that may be asleep.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::paths::resolve;
use crate::error::{Error, Result, shown};
use crate::fuse::mounting::{POOL_KIND, SNAPSHOTS_KIND};

const TABLE: &str = "/proc/self/mountinfo";

/// A mounted pool.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mount {
    pub path: PathBuf,
    /// The pool's id, as it is displayed.
    pub pool: String,
    /// `major:minor`. Bind mounts share it.
    pub device: String,
    pub owner_uid: u32,
}

impl Mount {
    pub fn all() -> Result<Vec<Mount>> {
        Ok(table()?.iter().filter_map(Line::as_pool).collect())
    }

    /// The mounts that show pools' snapshots.
    pub fn of_snapshots() -> Result<Vec<Mount>> {
        Ok(table()?
            .iter()
            .filter_map(|line| line.as_mount(SNAPSHOTS_KIND))
            .collect())
    }

    /// Where this pool's snapshots are shown, each with the part of them that is shown there.
    pub fn views_of_snapshots(&self) -> Result<Vec<(PathBuf, PathBuf)>> {
        let is_ours = |line: &Line| {
            line.as_mount(SNAPSHOTS_KIND)
                .is_some_and(|it| it.pool == self.pool)
        };
        let ours = table()?.into_iter().filter(is_ours);
        Ok(ours.map(|line| (line.path, line.root)).collect())
    }

    /// The pool whose mountpoint is `path`.
    pub fn at(path: &Path) -> Result<Option<Mount>> {
        let path = resolve(path)?;
        Ok(Mount::around(&path)?.filter(|mount| mount.path == path))
    }

    /// The pool that holds `path`.
    pub fn around(path: &Path) -> Result<Option<Mount>> {
        Ok(line_around(&resolve(path)?)?.and_then(|line| line.as_pool()))
    }

    /// Says which process has a chosen mount that only another mount namespace still shows, and how
    /// to release it. It sees only the processes that this user may look into.
    pub fn in_container(is_chosen: impl Fn(&Mount) -> bool) -> Option<String> {
        let (own, mut seen) = (Mount::all().ok()?, BTreeSet::<PathBuf>::new());
        Path::new("/proc").read_dir().ok()?.flatten().find_map(|entry| {
            let (pid, dir): (u32, PathBuf) = (entry.file_name().to_str()?.parse().ok()?, entry.path());
            seen.insert(dir.join("ns/mnt").read_link().ok()?).then_some(())?;
            let lines: Vec<Line> = table_at(&dir.join("mountinfo")).ok()?;
            let mut mounts = lines.iter().filter_map(Line::as_pool);
            let mount = mounts.find(|it| is_chosen(it) && own.iter().all(|own| own.device != it.device))?;
            Some(format!(
                "a container or another mount namespace, that of process {pid}, still has it mounted at {}; stop that container, or unmount it there",
                shown(&mount.path)
            ))
        })
    }

    /// A path that leads to this filesystem now, although it may have been moved or covered.
    pub fn current_path(&self) -> Option<PathBuf> {
        let is_ours = |line: &Line| line.device == self.device;
        let is_on_top =
            |path: &PathBuf| matches!(line_around(path), Ok(Some(top)) if is_ours(&top));
        let ours = table().ok()?.into_iter().filter(is_ours);
        ours.map(|line| line.path).find(is_on_top)
    }

    /// Whether the daemon is gone, and has left the mount behind.
    pub fn is_dead(&self) -> bool {
        let answer = rustix::fs::statfs(&self.path);
        matches!(answer, Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    /// What to tell someone who tries to use a dead mount.
    pub fn dead_error(&self) -> Error {
        Error::Refused(format!(
            "the daemon of {} has died; clear the mount with `mendfs unmount`, then mount again",
            shown(&self.path)
        ))
    }
}

/// Where each filesystem is mounted, and its type.
pub fn all_mountpoints() -> Result<Vec<(PathBuf, String)>> {
    Ok(table()?
        .into_iter()
        .map(|line| (line.path, line.kind))
        .collect())
}

/// The paths at which the mounts of a directory's filesystem would show it, unless others cover them.
pub fn aliases_of(dir: &Path) -> Result<Vec<PathBuf>> {
    let dir = resolve(dir)?;
    let Some(own) = line_around(&dir)? else {
        return Ok(Vec::new());
    };
    let inner = own.root.join(dir.strip_prefix(&own.path).unwrap_or(&dir));
    let alias = |line: Line| Some(line.path.join(inner.strip_prefix(&line.root).ok()?));
    let alike = table()?.into_iter().filter(|it| it.device == own.device);
    Ok(alike.filter_map(alias).collect())
}

/// Whether any filesystem is mounted at `path`, which must have no symlinks.
pub(super) fn is_mountpoint(path: &Path) -> Result<bool> {
    Ok(table()?.iter().any(|line| line.path == path))
}

/// The block device that `dir` is on, if there is one.
pub fn block_device(dir: &Path) -> Option<PathBuf> {
    let line = line_around(&resolve(dir).ok()?).ok()??;
    // btrfs has a device number of its own, which sysfs doesn't know.
    match Path::new("/sys/dev/block").join(&line.device).read_link() {
        Ok(node) => Some(Path::new("/dev").join(node.file_name()?)),
        Err(_) => line.source.starts_with("/dev").then_some(line.source),
    }
}

struct Line {
    device: String,
    /// The part of the filesystem that is mounted.
    root: PathBuf,
    path: PathBuf,
    kind: String,
    source: PathBuf,
    options: String,
}

fn table() -> Result<Vec<Line>> {
    table_at(Path::new(TABLE))
}

fn table_at(path: &Path) -> Result<Vec<Line>> {
    let text = std::fs::read(path).map_err(Error::at(path))?;
    let lines = text.split(|byte| *byte == b'\n');
    Ok(lines.filter_map(Line::parse).collect())
}

/// The deepest mount above `path`; of several at one place, the newest.
fn line_around(path: &Path) -> Result<Option<Line>> {
    let above = table()?
        .into_iter()
        .filter(|line| path.starts_with(&line.path));
    Ok(above.max_by_key(|line| line.path.as_os_str().len()))
}

impl Line {
    /// See proc_pid_mountinfo(5).
    fn parse(line: &[u8]) -> Option<Line> {
        let text = |field| String::from_utf8_lossy(field).into_owned();
        let mut fields = line.split(|byte| *byte == b' ');
        let (device, root, path) = (fields.nth(2)?, fields.next()?, fields.next()?);
        fields.find(|field| *field == b"-")?;
        Some(Line {
            device: text(device),
            root: unescape(root),
            path: unescape(path),
            kind: text(fields.next()?),
            source: unescape(fields.next()?),
            options: text(fields.next()?),
        })
    }

    fn as_pool(&self) -> Option<Mount> {
        self.as_mount(POOL_KIND)
    }

    fn as_mount(&self, kind: &str) -> Option<Mount> {
        let pool = self
            .source
            .to_str()?
            .strip_prefix(kind)?
            .strip_prefix(':')?;
        let mut options = self.options.split(',');
        let owner = options.find_map(|option| option.strip_prefix("user_id="))?;
        // Any user can mount a FUSE filesystem under any source name.
        let is_ours =
            self.kind.strip_prefix("fuse.") == Some(kind) && u128::from_str_radix(pool, 16).is_ok();
        is_ours.then_some(Mount {
            path: self.path.clone(),
            pool: pool.to_owned(),
            device: self.device.clone(),
            owner_uid: owner.parse().ok()?,
        })
    }
}

/// The table writes blanks and backslashes as `\ooo`.
pub(super) fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::new();
    while let Some((&byte, rest)) = field.split_first() {
        let octal = rest.get(..3).filter(|_| byte == b'\\');
        let escaped =
            octal.and_then(|digits| u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok());
        bytes.push(escaped.unwrap_or(byte));
        field = &rest[if escaped.is_some() { 3 } else { 0 }..];
    }
    OsString::from_vec(bytes).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pool_is_found_under_an_escaped_path() {
        let line = br"9 1 0:52 / /a\040b\134 rw shared:7 - fuse.mendfs mendfs:0af rw,user_id=1000";
        let expected = Mount {
            path: r"/a b\".into(),
            pool: "0af".into(),
            device: "0:52".into(),
            owner_uid: 1000,
        };
        assert_eq!(Line::parse(line).unwrap().as_pool(), Some(expected));
    }

    #[test]
    fn other_filesystems_are_not_pools() {
        let line = b"9 1 0:52 / /a rw - fuse.sshfs mendfs:0af rw,user_id=0";
        assert_eq!(Line::parse(line).unwrap().as_pool(), None);
    }
}
