//! Setuid, setgid and file capabilities go exactly when they do on ext4.

use crate::harness::*;

/// Prints what each kind of caller's change leaves of each kind of privileged file.
const EVERY_CASE: &str = r#"
    user='setpriv --reuid 700 --regid 700'
    declare -A callers=(
        [root]=''
        [root-without-fsetid]='setpriv --bounding-set -fsetid'
        [outsider]="$user --clear-groups"
        [member]="$user --groups 800"
        [outsider-with-fsetid]="$user --clear-groups --inh-caps +fsetid --ambient-caps +fsetid"
    )
    changes=(
        'echo x >>f' 'dd if=source of=f bs=4k oflag=direct conv=notrunc' ': >f' 'truncate -s 1 f'
        'fallocate -l 9999 f' 'fallocate -p -l 4096 f' 'cat source 1<>f' 'chgrp 700 f' 'chown : f'
        'setfacl -m u:1:r f'
    )
    head -c 4096 /dev/zero >source
    for caller in "${!callers[@]}"; do
        for file in 2666 6777 '6766 cap_net_raw=p'; do
            for change in "${changes[@]}"; do
                read -r mode capability <<<"$file"
                cp source f
                chown 700:800 f
                [[ -z $capability ]] || setcap "$capability" f
                chmod "$mode" f
                ${callers[$caller]} sh -c "$change" 2>/dev/null
                echo "$caller, $file, $change: $(stat -c %a f) $(getcap f)"
                rm f
            done
        done
    done"#;

#[test]
fn every_change_by_every_caller_leaves_what_it_does_on_ext4() {
    let mut pool = Pool::create(&[]);
    pool.mount_with(&["-o", "allow_other,suid"]);
    let ext4 = pool.scratch.dir("ext4");
    let make = "truncate -s 16M image; mkfs.ext4 -q image; mount -o loop image ext4";
    pool.scratch.shell(make).succeeds();
    let expected = shell(&ext4, EVERY_CASE).succeeds().stdout;
    let found = pool.shell(EVERY_CASE).succeeds().stdout;
    let pairs = expected.lines().zip(found.lines());
    let differences: Vec<_> = pairs.filter(|(ext4, pool)| ext4 != pool).collect();
    assert!(
        differences.is_empty(),
        "ext4, then the pool: {differences:#?}"
    );
}
