//! The owner is told of what needs a person, with nothing set up, and learns which disk to pull.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpListener;

use serde_json::{Value, json};

use crate::harness::*;

fn mails(pool: &Pool) -> Vec<String> {
    let all = fs::read_to_string(pool.scratch.path("bin/sendmail.log")).unwrap_or_default();
    all.split("To: root\n").skip(1).map(str::to_owned).collect()
}

fn await_mail(pool: &Pool, text: &str) -> String {
    let find = || mails(pool).into_iter().find(|mail| mail.contains(text));
    eventually(text, || find().is_some());
    find().unwrap()
}

fn at_login(pool: &Pool) -> String {
    pool.scratch
        .shell("cat /run/motd.d/* 2>/dev/null || true")
        .succeeds()
        .stdout
}

fn warnings(pool: &Pool) -> String {
    pool.status()["warnings"].to_string()
}

#[test]
fn root_hears_of_a_lost_drive_and_of_its_repair_and_of_nothing_else() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    pool.drives[2] = pool.scratch.path("pool/d3\nBcc: x\n.\n");
    pool.offline("create")
        .args(["--name", "tank", "--capacity", "64M"])
        .succeeds();
    pool.mount();
    pool.add_noise("file", 1, 1);
    pool.destroy(&[2]);
    let mail = await_mail(&pool, "is degraded");
    assert!(mail.starts_with("Subject: mendfs: pool tank on "), "{mail}");
    assert!(
        mail.lines()
            .all(|line| !line.starts_with("Bcc") && line != "."),
        "{mail}"
    );
    for told in [mail, at_login(&pool), pool.daemon().log()] {
        for fact in [
            "tank",
            "Drive 3",
            "is lost",
            "No data is lost",
            "mendfs repair",
        ] {
            assert!(told.contains(fact), "{fact}: {told}");
        }
    }
    pool.repair(&[2]);
    await_mail(&pool, "is fine again");
    assert_eq!((mails(&pool).len(), at_login(&pool)), (2, String::new()));
}

#[test]
fn a_test_event_reaches_every_program_and_a_url_and_says_what_failed() {
    let pool = Pool::mounted(&["--capacity", "16M"]);
    let server = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, example) = (
        server.local_addr().unwrap(),
        concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/examples/post-event"),
    );
    pool.scratch
        .shell(&format!(
        "mkdir upper work; mount -t overlay -o lowerdir=/etc,upperdir=upper,workdir=work etc /etc
        mkdir -p /etc/mendfs/events.d; cd /etc/mendfs
        printf 'http://{address}/topic\\r\\n' >post-event.url
        cp {example} events.d; cp /bin/false events.d/broken; cp /bin/false events.d/old.dpkg-old"
    ))
        .succeeds();
    let command = pool.online("test-event").arg("--json").start();
    let mut request = BufReader::new(server.accept().unwrap().0);
    let head = Vec::from_iter(
        request
            .by_ref()
            .lines()
            .map(Result::unwrap)
            .take_while(|it| !it.is_empty()),
    );
    let length = head
        .iter()
        .find_map(|it| it.strip_prefix("Content-Length: "));
    let mut body = vec![0; length.unwrap().parse().unwrap()];
    request.read_exact(&mut body).unwrap();
    request
        .get_mut()
        .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        .unwrap();
    assert!(
        head[0].starts_with("POST /topic ") && head.iter().any(|it| it.ends_with("test message"))
    );
    assert!(String::from_utf8(body).unwrap().contains("is healthy"));

    let report = command.wait().exits(8).json();
    let fate = |it: &Value| {
        (
            it["way"]
                .as_str()
                .unwrap()
                .rsplit('/')
                .next()
                .unwrap()
                .to_owned(),
            it["problem"].is_null(),
        )
    };
    let fates = Vec::from_iter(report["deliveries"].as_array().unwrap().iter().map(fate));
    let ways = ["log", "login", "mail to root", "broken", "post-event"];
    assert_eq!(fates, ways.map(|way| (way.to_owned(), way != "broken")));
    assert!(at_login(&pool).contains("test message") && mails(&pool).len() == 1);
}

#[test]
fn a_spare_that_couldnt_be_used_is_told_while_the_pool_is_healthy() {
    let mut pool = Pool::create(&["--capacity", "16M"]);
    let spares = ["gone", "hot*", "used", "good"].map(|name| pool.scratch.path(name));
    pool.scratch
        .shell("mkdir used good; touch used/old")
        .succeeds();
    let options = spares
        .each_ref()
        .map(|it| format!("-oallow_system_disk,spare={}", it.display()));
    pool.mount_with(&options.each_ref().map(String::as_str));
    let mail = await_mail(&pool, "needs attention");
    for problem in [
        "gone can't be used: it doesn't exist",
        "no list or glob",
        "empty",
    ] {
        assert!(mail.contains(problem), "{mail}");
    }
    assert_eq!(
        pool.status()["spares"][3],
        json!({"path": spares[3], "problem": null})
    );
    pool.online("status")
        .arg("--prometheus")
        .succeeds()
        .says(r#"kind="spare"} 3"#);
}

#[test]
fn errors_are_warned_of_until_they_are_cleared_for_good() {
    let (mut pool, _) = Pool::filled(&["--capacity", "64M", "--policy", "h"]);
    [1, 2]
        .iter()
        .for_each(|drive| flip_bytes(&pool.drives[*drive], 1 << 16));
    pool.mount();
    pool.online("scrub").succeeds();
    await_mail(&pool, "`mendfs clear` resets the count");
    pool.online("clear").arg("2").succeeds();
    assert!(!warnings(&pool).contains("Drive 2 ") && warnings(&pool).contains("Drive 3 "));
    pool.kill();
    assert_eq!(pool.status()["drives"][1]["checksum_errors"], 0);
    pool.mendfs("clear").arg(&pool.drives[0]).succeeds();
    assert!(!warnings(&pool).contains("error"));
}

#[test]
fn a_failing_disk_is_copied_to_a_spare_and_a_lost_one_is_remembered() {
    let mut pool = Pool::plan(&Scratch::new(), "pool", 6);
    let disks = pool.put_on_disks(0..3, Format::Ext4, 96);
    pool.offline("create")
        .args(["--capacity", "32M", "--allow-system-disk"])
        .succeeds();
    let drives = pool.status()["drives"].take();
    let [failing, worn] = [0, 1].map(|drive| drives[drive]["device"].as_str().unwrap());
    pool.scratch.program("smartctl", &format!(
        r#"[ "$2" = --nocheck=standby ] || exit 1
        case $5 in {failing}) passed=false ;; {worn}) defects=3 ;; esac
        echo "{{\"smart_status\": {{\"passed\": ${{passed:-true}}}}, \"temperature\": {{\"current\": 41}},
            \"scsi_grown_defect_list\": ${{defects:-0}}}}""#
    ));
    pool.mount();
    let tree = pool.add_noise("file", 4, 2);
    let mail = await_mail(&pool, "is failing");
    assert!(
        mail.contains(failing) && mail.contains("--replace 1 --onto") && mail.contains("3 defects"),
        "{mail}"
    );
    let status = pool.status();
    assert_eq!(
        [0, 1, 2].map(|it| &status["drives"][it]["smart"]),
        ["failing", "warning", "ok"]
    );
    assert_eq!(status["drives"][2]["temperature_celsius"], 41);
    pool.online("clear").succeeds();
    assert!(!warnings(&pool).contains("defects") && warnings(&pool).contains("is failing"));
    pool.unmount();

    let spare = pool.scratch.disk("spare", 64);
    pool.mount_with(&[&format!("-ospare={}", spare.display())]);
    eventually("the spare has taken over", || {
        let status = pool.status();
        assert_eq!(status["tolerates"], 2);
        status["drives"][0]["id"] == 2 && status["job"].is_null()
    });
    assert!(await_mail(&pool, "has taken the place of drive 1").contains(failing));
    pool.unmount();
    pool.drives[0] = spare;
    pool.assert_survives_losing(&[3, 4], &tree);
    disks[1].unmount();
    assert_eq!(pool.drive_in(&pool.status(), 1)["device"], worn);
}

#[test]
fn a_mount_that_fails_is_told_and_so_is_a_repair_between_two_mounts() {
    let mut pool = Pool::create(&["--capacity", "16M"]);
    pool.pull(&[0, 1, 2, 3]);
    pool.mount_command().run().fails();
    await_mail(&pool, "couldn't be mounted");
    pool.put_back(&[1, 2, 3]);
    pool.mount();
    await_mail(&pool, "is degraded");
    pool.unmount();
    pool.put_back(&[0]);
    pool.mount();
    await_mail(&pool, "is fine again");
}
