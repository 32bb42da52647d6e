//! What is known of the process behind a request, for the few rules that the
//! kernel leaves to the filesystem. Root stands for "has the capability".

use fuser::Request;

pub fn is_root(request: &Request) -> bool {
    request.uid() == Some(0)
}

/// A request names only the primary group, so the others come from `/proc`.
pub fn is_in_group(request: &Request, gid: u32) -> bool {
    request.gid() == Some(gid)
        || std::fs::read(format!("/proc/{}/status", request.pid()))
            .is_ok_and(|status| lists_group(&String::from_utf8_lossy(&status), gid))
}

fn lists_group(status: &str, gid: u32) -> bool {
    let groups = status
        .lines()
        .filter_map(|line| line.strip_prefix("Groups:"));
    (groups.flat_map(str::split_whitespace)).any(|group| group.parse() == Ok(gid))
}

#[cfg(test)]
mod tests {
    use super::lists_group;

    #[test]
    fn only_the_groups_line_names_groups() {
        let status = "Name:\tGroups: 7\nGid:\t5\t5\t5\t5\nGroups:\t24 1000 \n";
        let listed = [24, 1000, 100, 5, 7].map(|gid| lists_group(status, gid));
        assert_eq!(listed, [true, true, false, false, false]);
    }
}
