//! The options of `mount -o`. As with mount(8), the last of two opposites wins.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::Access;

use crate::cli::secret::KeySource;
use crate::error::shown;
use crate::fuse::KernelOptions;
use crate::fuse::daemon::events::Hooks;
use crate::layout::buffers::CachePlacement;
use crate::layout::schedule::RULES;
use crate::program::search_path;
use crate::units::{escape, parse_duration};
use crate::upkeep::DEFAULT_HEAL_AFTER;

/// These are for mount(8) and systemd, or describe what mendfs does anyway.
const WITHOUT_EFFECT: &[&str] = &[
    "defaults",
    "auto",
    "noauto",
    "nofail",
    "_netdev",
    "user",
    "users",
    "nouser",
    "owner",
    "group",
    "comment",
    "atime",
    "noatime",
    "diratime",
    "nodiratime",
    "relatime",
    "norelatime",
    "lazytime",
    "nolazytime",
    "nostrictatime",
    "acl",
    "user_xattr",
    "default_permissions",
];

/// For a remount, mount(8) passes on these options that the kernel shows for the mount.
const FROM_MOUNT_TABLE: &[&str] = &["user_id", "group_id", "seclabel", "max_read", "idmapped"];

const MIN_DRIVE_TIMEOUT: Duration = Duration::from_secs(1);

/// `None` for never.
#[derive(Clone, Copy)]
pub struct HealAfter(pub Option<Duration>);

impl Default for HealAfter {
    fn default() -> HealAfter {
        HealAfter(Some(DEFAULT_HEAL_AFTER))
    }
}

#[derive(Default)]
pub struct Options {
    pub kernel: KernelOptions,
    pub hooks: Hooks,
    pub rescue: bool,
    pub degraded: bool,
    pub remount: bool,
    pub wait: Duration,
    pub standby: Option<Duration>,
    pub cache_placement: CachePlacement,
    pub state_dir: Option<PathBuf>,
    pub key: KeySource,
    pub snapshots: Option<PathBuf>,
    pub spares: Vec<PathBuf>,
    pub allow_system_disk: bool,
    pub heal_after: HealAfter,
    pub drive_timeout: Option<Duration>,
}

impl Options {
    /// Reads comma-separated lists. With `sloppy`, unknown options are skipped.
    pub fn parse(lists: &[OsString], sloppy: bool) -> Result<Options, String> {
        Options::default().with(lists, sloppy)
    }

    /// These options, changed by those of `lists`.
    pub fn with(self, lists: &[OsString], sloppy: bool) -> Result<Options, String> {
        let mut options = self;
        let all: Vec<Vec<u8>> = lists
            .iter()
            .flat_map(|list| split(list.as_bytes()))
            .collect();
        let is_remount = all.iter().any(|option| option == b"remount");
        for option in all {
            let (name, value) = match option.iter().position(|byte| *byte == b'=') {
                Some(at) => (&option[..at], Some(OsStr::from_bytes(&option[at + 1..]))),
                None => (&option[..], None),
            };
            let name = escape(name);
            let known = options
                .set(&name, value)
                .map_err(|why| format!("-o {name}: {why}"))?;
            let is_skipped = sloppy || (is_remount && FROM_MOUNT_TABLE.contains(&&*name));
            if !known && !is_skipped {
                return Err(format!(
                    "unknown mount option '{name}'; `mendfs mount --help` lists the options"
                ));
            }
        }
        if options.hooks.standby_command.is_some() && options.standby.is_none() {
            return Err("-o standby_command would never run; add standby=TIME".into());
        }
        Ok(options)
    }

    /// False if there is no such option.
    fn set(&mut self, name: &str, value: Option<&OsStr>) -> Result<bool, String> {
        let given = |what: &str| {
            let value = value.filter(|value| !value.is_empty());
            value.ok_or_else(|| format!("it needs a value, as in {name}={what}"))
        };
        let time = || parse_duration(&given("10m")?.to_string_lossy());
        match name {
            "wait" => self.wait = time()?,
            "standby" => self.standby = Some(time()?).filter(|time| !time.is_zero()),
            "spare" => self.spares.push(given("DIR")?.into()),
            "heal_after" if given("15m")? == "never" => self.heal_after = HealAfter(None),
            "heal_after" => self.heal_after = HealAfter(Some(time()?)),
            "drive_timeout" if time()? < MIN_DRIVE_TIMEOUT => {
                return Err("it must be 1s at least".into());
            }
            "drive_timeout" => self.drive_timeout = Some(time()?),
            "on_event" => self.hooks.on_event = Some(program(given("PROGRAM")?)?),
            "standby_command" => self.hooks.standby_command = Some(program(given("PROGRAM")?)?),
            "key_file" => self.key.key_file = Some(given("FILE")?.into()),
            "key_command" => self.key.key_command = Some(given("COMMAND")?.into()),
            "state_dir" => self.state_dir = Some(given("DIR")?.into()),
            "snapshots" => self.snapshots = Some(snapshots_directory(given("DIR")?)?),
            "cache_placement" => {
                let placement = given("cs")?.to_string_lossy().parse::<CachePlacement>();
                self.cache_placement = placement.map_err(|error| error.to_string())?;
            }
            "context" | "fscontext" | "defcontext" | "rootcontext" => {
                let label = selinux_label(given("system_u:object_r:samba_share_t:s0")?)?;
                self.kernel.contexts.insert(name.to_owned(), label);
            }
            _ => match (self.switch(name), value) {
                (Some((switch, on)), None) => *switch = on,
                (Some(_), Some(_)) => return Err("it takes no value".into()),
                (None, _) => {
                    let is_for_others = name.starts_with("x-") || name.starts_with("X-");
                    return Ok(is_for_others || WITHOUT_EFFECT.contains(&name));
                }
            },
        }
        Ok(true)
    }

    fn switch(&mut self, name: &str) -> Option<(&mut bool, bool)> {
        let kernel = &mut self.kernel;
        Some(match name {
            "ro" | "rw" => (&mut kernel.read_only, name == "ro"),
            "dev" | "nodev" => (&mut kernel.dev, name == "dev"),
            "suid" | "nosuid" => (&mut kernel.suid, name == "suid"),
            "exec" | "noexec" => (&mut kernel.exec, name == "exec"),
            "sync" | "async" => (&mut kernel.sync, name == "sync"),
            "idmap" | "noidmap" => (&mut kernel.idmap, name == "idmap"),
            "dirsync" => (&mut kernel.dirsync, true),
            "allow_other" => (&mut kernel.allow_other, true),
            "allow_system_disk" => (&mut self.allow_system_disk, true),
            "remount" => (&mut self.remount, true),
            "degraded" => (&mut self.degraded, true),
            "rescue" => (&mut self.rescue, true),
            _ => return None,
        })
    }
}

/// Splits at commas. Double quotes protect a comma, as they do in fstab.
fn split(list: &[u8]) -> Vec<Vec<u8>> {
    let mut quoted = false;
    let options = list.split(|byte| {
        quoted ^= *byte == b'"';
        *byte == b',' && !quoted
    });
    let unquote = |option: &[u8]| option.iter().copied().filter(|b| *b != b'"').collect();
    options.filter(|o| !o.is_empty()).map(unquote).collect()
}

/// `mendfs set` takes a schedule under the same name. A directory that looks like one can still
/// be given with a slash in it.
fn snapshots_directory(value: &OsStr) -> Result<PathBuf, String> {
    let text = value.to_string_lossy().trim().to_lowercase();
    let rule = text.split([':', '=', ',', ' ']).next().unwrap_or_default();
    if !text.contains('/') && (RULES.contains(&rule) || matches!(rule, "on" | "off")) {
        return Err(format!(
            "it takes the directory in which to show the snapshots, and '{}' looks like a schedule; the pool stores that, so set it once with `mendfs set POOL snapshots=hourly:24,daily:30`",
            escape(value.as_bytes())
        ));
    }
    Ok(value.into())
}

/// Nothing in it may end its quotes, and so pass for another option.
fn selinux_label(label: &OsStr) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-.:,".contains(c);
    let is_label = |text: &&str| text.chars().all(is_plain) && text.split(':').count() >= 3;
    let why = || {
        format!(
            "'{}' is not an SELinux label, which reads user:role:type:level",
            escape(label.as_bytes())
        )
    };
    label
        .to_str()
        .filter(is_label)
        .map(str::to_owned)
        .ok_or_else(why)
}

/// Finds a program now, so that a slip shows at once and not when a drive dies.
fn program(name: &OsStr) -> Result<PathBuf, String> {
    let search = search_path();
    let candidates: Vec<PathBuf> = if name.as_bytes().contains(&b'/') {
        vec![name.into()]
    } else {
        std::env::split_paths(&search)
            .map(|dir| dir.join(name))
            .collect()
    };
    candidates
        .into_iter()
        .find(|path| path.is_file() && rustix::fs::access(path, Access::EXEC_OK).is_ok())
        .and_then(|path| std::path::absolute(path).ok())
        .ok_or_else(|| {
            let name = shown(Path::new(name));
            format!("{name} is not a program; give an executable's path, with no arguments")
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<Options, String> {
        Options::parse(&[list.into()], false)
    }

    #[test]
    fn an_fstab_line_is_understood() {
        let list = "defaults,nofail,noatime,_netdev,x-systemd.requires=/a,user=me,ro,rw,noexec,,\
                    wait=2m,standby=90,cache_placement=DGA,state_dir=\"/a,b\",on_event=/bin/sh";
        let options = parse(list).unwrap();
        assert!(!options.kernel.read_only && !options.kernel.exec);
        assert_eq!(options.wait, Duration::from_secs(120));
        assert_eq!(options.standby, Some(Duration::from_secs(90)));
        assert_eq!(options.cache_placement, CachePlacement::Dga);
        assert_eq!(options.state_dir, Some("/a,b".into()));
        assert_eq!(options.hooks.on_event, Some("/bin/sh".into()));
    }

    #[test]
    fn a_bad_option_is_named() {
        for (list, complaint) in [
            ("ro,bogus", "unknown mount option 'bogus'"),
            ("mand", "unknown mount option 'mand'"),
            ("wait", "-o wait: it needs a value"),
            ("wait=soon", "-o wait: 'soon' is not a time"),
            ("spare=", "-o spare: it needs a value"),
            ("heal_after=later", "-o heal_after: 'later' is not a time"),
            ("drive_timeout=0", "1s at least"),
            ("context=samba", "is not an SELinux label"),
            ("context=a:b:c suid", "is not an SELinux label"),
            ("ro=0", "-o ro: it takes no value"),
            ("on_event=/bin/sh -c x", "is not a program"),
            ("standby_command=/bin/sh", "add standby=TIME"),
        ] {
            let message = parse(list).err().unwrap();
            assert!(message.contains(complaint), "{message}");
        }
    }

    #[test]
    fn sloppy_skips_unknown_options_but_not_bad_values() {
        assert!(Options::parse(&["bogus".into()], true).is_ok());
        assert!(Options::parse(&["wait=x".into()], true).is_err());
    }
}
