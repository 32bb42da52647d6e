//! What `repair` and `remove-drive` say of the drives that they have retired.

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::output::defuse;
use super::target::{Target, read_report};
use crate::error::{Result, shown};
use crate::upkeep::{Job, Retired};

/// Does a job, and gives its report and the drives that it retired.
pub fn run<Report: DeserializeOwned>(target: &Target, job: &Job) -> Result<(Report, Vec<Retired>)> {
    let mut report: Value = target.run(job)?;
    let retired: Option<Vec<Retired>> = read_report(report["retired"].take())?;
    Ok((read_report(report)?, retired.unwrap_or_default()))
}

/// While files are lost, an old disk may have the only copy of them.
pub fn text(retired: &[Retired], are_files_lost: bool) -> String {
    let line = |drive: &Retired| {
        let seen: Option<String> = drive.disk.describe();
        let disk = seen.as_ref().map_or("disk".to_owned(), |it| {
            format!("disk, last seen as {}", defuse(it))
        });
        let verdict = match (drive.neighbour, seen) {
            (Some(id), _) => format!(
                "Don't pull its {disk}: drive {id} is on that disk, or on one with the same serial number."
            ),
            _ if are_files_lost => format!("Keep its {disk}: it may hold parts of the lost files."),
            (None, Some(_)) => format!("Its {disk}, may be pulled if nothing else is on it."),
            (None, None) => "Its disk may be pulled, unless another drive is on it.".to_owned(),
        };
        let which = if drive.is_replaced {
            "The old drive"
        } else {
            "Drive"
        };
        format!(
            "{which} {} ({}) is retired. {verdict}\n",
            drive.id,
            shown(drive.path.as_ref())
        )
    };
    retired.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::drive::DiskIdentity;
    use crate::ids::DriveId;

    #[test]
    fn a_disk_may_be_pulled_only_if_nothing_needs_it() {
        let said = |neighbour: Option<DriveId>, are_files_lost: bool| {
            let [device, model, serial] = ["/dev/sdc", "WD40", "Z1"].map(|it| Some(it.to_owned()));
            let disk = DiskIdentity {
                device,
                model,
                serial,
            };
            text(
                &[Retired {
                    id: DriveId(3),
                    path: "/d3".into(),
                    disk,
                    is_replaced: false,
                    neighbour,
                }],
                are_files_lost,
            )
        };
        assert!(
            said(None, false)
                .ends_with("/dev/sdc, WD40, serial Z1, may be pulled if nothing else is on it.\n")
        );
        assert!(said(Some(DriveId(4)), false).contains("Don't pull"));
        assert!(said(None, true).contains("Keep its disk"));
    }
}
