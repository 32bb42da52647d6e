//! What tells a disk from the others in the box. It comes from udev and sysfs, and wakes no disk.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::units::escape;

const MAX_TEXT_BYTES: usize = 128;
/// The serial number follows this many bytes of a SCSI disk's page 0x80.
const PAGE_HEADER_BYTES: usize = 4;

#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct DiskIdentity {
    /// The whole disk, such as `/dev/sda`. After a boot that name may be another disk's.
    pub device: Option<String>,
    pub model: Option<String>,
    pub serial: Option<String>,
}

/// A disk pads its strings, and may put any bytes in them.
fn clean(bytes: &[u8]) -> Option<String> {
    let text = bytes.split(|byte| *byte == 0).next()?.trim_ascii();
    (!text.is_empty()).then(|| escape(&text[..text.len().min(MAX_TEXT_BYTES)]))
}

impl DiskIdentity {
    /// `disk` is its directory in sysfs, and `udev` that of udev's database.
    pub(super) fn read(disk: &Path, udev: &Path) -> DiskIdentity {
        let attribute = |name: &str| clean(&fs::read(disk.join(name)).ok()?);
        let record =
            attribute("dev").and_then(|number| fs::read(udev.join(format!("b{number}"))).ok());
        let property = |name: &str| {
            let mut lines = record.as_ref()?.split(|byte| *byte == b'\n');
            clean(lines.find_map(|line| line.strip_prefix(format!("E:{name}=").as_bytes()))?)
        };
        let page = || {
            clean(
                fs::read(disk.join("device/vpd_pg80"))
                    .ok()?
                    .get(PAGE_HEADER_BYTES..)?,
            )
        };
        let name = disk
            .file_name()
            .and_then(|name| clean(name.as_encoded_bytes()));
        DiskIdentity {
            // sysfs writes a slash in a device's name as `!`.
            device: name.map(|name| format!("/dev/{}", name.replace('!', "/"))),
            // udev writes spaces as underscores, and sysfs cuts an ATA disk's model short.
            model: property("ID_MODEL")
                .map(|it| it.replace('_', " "))
                .or_else(|| attribute("device/model")),
            // For a SCSI disk, udev's short serial is often its world-wide name, which no label shows.
            serial: ["ID_SCSI_SERIAL", "ID_SERIAL_SHORT"]
                .into_iter()
                .find_map(property)
                .or_else(page)
                .or_else(|| ["device/serial", "serial"].into_iter().find_map(attribute)),
        }
    }

    /// Such as "/dev/sda, WDC WD40EFRX, serial WD-123". `None` if nothing is known.
    pub fn describe(&self) -> Option<String> {
        let serial = self
            .serial
            .as_ref()
            .map(|serial| format!("serial {serial}"));
        let parts: Vec<&str> = [&self.device, &self.model, &serial]
            .into_iter()
            .flatten()
            .map(String::as_str)
            .collect();
        (!parts.is_empty()).then(|| parts.join(", "))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn described(files: &[(&str, &[u8])]) -> String {
        let root = tempfile::tempdir().unwrap();
        for (name, bytes) in files {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        DiskIdentity::read(&root.path().join("sda"), root.path())
            .describe()
            .unwrap()
    }

    #[test]
    fn udev_is_believed_first_and_sysfs_serves_without_it() {
        let mut files: Vec<(&str, &[u8])> = vec![
            ("sda/dev", b"8:0\n"),
            ("sda/device/model", b"WDC WD40EFRX-68N\n"),
            ("sda/device/vpd_pg80", b"\0\x80\0\x14     WD-1\0\0"),
        ];
        assert_eq!(described(&files), "/dev/sda, WDC WD40EFRX-68N, serial WD-1");
        files.push((
            "b8:0",
            b"E:ID_MODEL=WDC_WD40EFRX-68N32N0\nE:ID_SERIAL_SHORT=5000c5\nE:ID_SCSI_SERIAL=Z1\n",
        ));
        assert_eq!(
            described(&files),
            "/dev/sda, WDC WD40EFRX-68N32N0, serial Z1"
        );
    }

    #[test]
    fn a_disks_text_cant_break_a_line_or_a_terminal() {
        let text = described(&[("sda/device/serial", b" a\nBcc: x\x1b[2J\xff \n")]);
        assert!(
            text.contains("Bcc") && !text.contains(char::is_control),
            "{text}"
        );
    }
}
