//! A disk's own view of its health, as `smartctl --json` gives it.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::program;

const LIMIT: Duration = Duration::from_secs(30);

/// Bits of smartctl's exit status. The others tell of old entries in the disk's logs, which even a
/// loose cable leaves for good. Bit 1 also means that the disk was asleep, and was left so.
const BAD_USAGE_OR_NOT_OPENED: u64 = 0b11;
const DISK_FAILING: u64 = 1 << 3;
const PREFAIL_ATTRIBUTE_FAILING: u64 = 1 << 4;
/// The ATA attributes that count sectors: reallocated, pending, and uncorrectable offline.
const SECTOR_ATTRIBUTES: [u64; 3] = [5, 197, 198];
/// An NVMe disk's critical warning that it is too hot or cold, for which smartctl fails it too.
const NVME_TEMPERATURE: u64 = 1 << 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SmartHealth {
    Ok,
    /// It has defects, is worn out or is too hot, but doesn't expect to fail.
    Warning,
    Failing,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Smart {
    pub health: SmartHealth,
    pub temperature_celsius: Option<i64>,
    /// Its bad sectors or media errors, and one for each other thing that it warns of.
    pub defects: u64,
}

impl Smart {
    /// `None` if smartctl is missing, or the disk is asleep, has no SMART or doesn't answer.
    pub fn ask(device: &str) -> Option<Smart> {
        let mut command = program::command("smartctl");
        command.args([
            "--json",
            "--nocheck=standby",
            "--health",
            "--attributes",
            device,
        ]);
        let answer = program::converse(&mut command, &[], LIMIT);
        let (_, output) = answer
            .inspect_err(|error| log::debug!("smartctl {device}: {error}"))
            .ok()?;
        Smart::parse(&output[output.find('{')?..])
    }

    fn parse(output: &str) -> Option<Smart> {
        let report: Value = serde_json::Deserializer::from_str(output)
            .into_iter()
            .next()?
            .ok()?;
        let number = |value: &Value| value.as_u64().unwrap_or(0);
        let (status, nvme) = (
            number(&report["smartctl"]["exit_status"]),
            &report["nvme_smart_health_information_log"],
        );
        if status & BAD_USAGE_OR_NOT_OPENED != 0 {
            return None;
        }
        let has_passed = report["smart_status"]["passed"].as_bool();
        let is_only_hot = number(&nvme["critical_warning"]) == NVME_TEMPERATURE;
        let is_failing =
            has_passed == Some(false) || status & (DISK_FAILING | PREFAIL_ATTRIBUTE_FAILING) != 0;

        let attributes = report["ata_smart_attributes"]["table"]
            .as_array()
            .into_iter()
            .flatten();
        // Some makers keep other figures in the upper bytes of a raw value.
        let of_attribute = |it: &Value| {
            let sectors = number(&it["raw"]["value"]) & 0xffff;
            sectors * u64::from(SECTOR_ATTRIBUTES.contains(&number(&it["id"])))
                + u64::from(it["when_failed"] == "now")
        };
        let others = [
            number(&report["scsi_grown_defect_list"]),
            number(&nvme["media_errors"]),
            u64::from(number(&nvme["percentage_used"]) >= 100),
            u64::from(is_only_hot),
        ];
        let defects = attributes
            .map(of_attribute)
            .chain(others)
            .fold(0, u64::saturating_add);
        let health = match defects {
            _ if is_failing && !is_only_hot => SmartHealth::Failing,
            1.. => SmartHealth::Warning,
            0 => has_passed.map(|_| SmartHealth::Ok)?,
        };
        // A SCSI disk without a sensor says 0.
        let temperature_celsius = report["temperature"]["current"]
            .as_i64()
            .filter(|it| *it != 0);
        Some(Smart {
            health,
            temperature_celsius,
            defects,
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::SmartHealth::{Failing, Ok, Warning};
    use super::*;

    fn health(exit_status: u64, passed: bool, mut report: Value) -> Option<SmartHealth> {
        report["smartctl"]["exit_status"] = exit_status.into();
        report["smart_status"]["passed"] = passed.into();
        Smart::parse(&report.to_string()).map(|smart| smart.health)
    }

    #[test]
    fn each_kind_of_disk_is_judged_by_its_own_figures() {
        let ata = |id: u64, raw: u64, when: &str| json!({"ata_smart_attributes": {"table": [{"id": id, "raw": {"value": raw}, "when_failed": when}]}});
        assert_eq!(health(0, true, ata(9, 30_000, "")), Some(Ok));
        assert_eq!(health(32 | 64 | 128, true, ata(190, 40, "past")), Some(Ok));
        assert_eq!(health(0, true, ata(197, 8, "")), Some(Warning));
        assert_eq!(health(16, true, ata(5, 2000, "now")), Some(Failing));
        assert_eq!(
            health(0, true, json!({"scsi_grown_defect_list": 3})),
            Some(Warning)
        );
        assert_eq!(
            health(8, false, json!({"scsi_grown_defect_list": 0})),
            Some(Failing)
        );
        let nvme = |log: Value| json!({ "nvme_smart_health_information_log": log });
        assert_eq!(
            health(0, true, nvme(json!({"media_errors": 1}))),
            Some(Warning)
        );
        assert_eq!(
            health(8, false, nvme(json!({"critical_warning": 2}))),
            Some(Warning)
        );
        assert_eq!(
            health(8, false, nvme(json!({"critical_warning": 6}))),
            Some(Failing)
        );
    }

    #[test]
    fn a_sleeping_disk_and_nonsense_give_nothing() {
        assert_eq!(health(2, true, json!({})), None);
        for output in ["{", "{}", r#"{"smartctl": {"exit_status": 4}}"#] {
            assert_eq!(Smart::parse(output), None);
        }
    }
}
