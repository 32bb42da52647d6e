# Print an optspec for argparse to handle cmd's options that are independent of any subcommand.
function __fish_mendfs_global_optspecs
    string join \n state-dir= key-file= key-command= h/help V/version
end

function __fish_mendfs_needs_command
    # Figure out if the current invocation already has a command.
    set -l cmd (commandline -opc)
    set -e cmd[1]
    argparse -s (__fish_mendfs_global_optspecs) -- $cmd 2>/dev/null
    or return
    if set -q argv[1]
        # Also print the command, so this can be used to figure out what it is.
        echo $argv[1]
        return 1
    end
    return 0
end

function __fish_mendfs_using_subcommand
    set -l cmd (__fish_mendfs_needs_command)
    test -z "$cmd"
    and return 1
    contains -- $cmd[1] $argv
end

complete -c mendfs -n "__fish_mendfs_needs_command" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_needs_command" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_needs_command" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_needs_command" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_needs_command" -s V -l version -d 'Print version'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "create" -d 'Make a pool from empty directories, one per drive'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "mount" -d 'Mount a pool'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "unmount" -d 'Unmount a pool, and wait until all is durable and its drives are released'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "umount" -d 'Unmount a pool, and wait until all is durable and its drives are released'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "list" -d 'List the pools that this machine knows'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "forget" -d 'Remove a pool that is gone from this machine\'s memory'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "status" -d 'Show a pool\'s health, drives, space and modes, and what a lost drive would cost to repair'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "fsck" -d 'Check a pool\'s metadata and every stored symbol, and mend nothing'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "repair" -d 'Mend damage, and rebuild lost drives'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "scrub" -d 'Check and mend a mounted pool'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "cancel" -d 'Stop the job that a mounted pool is running, or one that is waiting'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "clear" -d 'Reset the error counts of a pool\'s drives, once their cause has been dealt with'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "test-event" -d 'Send a test message by every way that news of a lost drive would take'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "offline" -d 'Let go of a drive of a mounted pool, so that its disk can be unmounted'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "online" -d 'Take a drive back into a mounted pool, also at a new path'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "add-drive" -d 'Add a drive, and copy its share of the data onto it'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "rebalance" -d 'Even out the drives, or change the width'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "remove-drive" -d 'Empty a drive, and retire it'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "move-in" -d 'Move files into a pool, also from the disks that its drives are on'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "move-out" -d 'Move a pool\'s files out to ordinary disks, also to those that its drives are on'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "snapshot" -d 'Take, list, compare, go back to and delete snapshots'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "dataset" -d 'Give a directory a quota, and settings of its own'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "replicate" -d 'Bring a replica up to date with a pool'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "replica" -d 'Fail over to a replica and back, or end a replication'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "send" -d 'Write one snapshot, or its changes since another, to standard output'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "receive" -d 'Add the snapshot that `mendfs send` wrote to a replica, from standard input'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "serve" -d 'Be the far end of `mendfs replicate`, on standard input and output'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "encrypt" -d 'Encrypt an existing pool in place, mounted or not'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "key" -d 'List, add, change, test and remove the keys of an encrypted pool'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "set" -d 'Show or change a pool\'s settings'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "upgrade" -d 'Bring a pool to the newest format'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "inspect" -d 'Show a file\'s blocks, with their modes, compression and drives'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "simulate" -d 'Run an experiment; with no flags, each runs its reference set-up'
complete -c mendfs -n "__fish_mendfs_needs_command" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l name -d 'A name that commands and fstab take in place of the drives' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l redundancy -d 'How many drives may be lost, from 0 to 3 [default: 2, or 1 with two or three drives]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l width -d 'Drives that each block is coded across: a number up to 32, or auto for all that have room, up to 8 [default: auto]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l capacity -d 'Most bytes to use in each directory, metadata included: one size for all, or one each' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l policy -d 'How blocks get their mode: adaptive (by free space), paper (by pair matching), or always l, m or h [default: adaptive]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l compression -d 'How data is compressed: lz4, zstd, zstd:LEVEL (1 to 22) or off [default: lz4]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l code -d 'The code of Mode-H: rs (Reed-Solomon) or rdp (row-diagonal parity) [default: rs]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l parity -d 'Whether parity moves from drive to drive, or stays on the last two [default: rotating]' -r -f -a "rotating\t''
dedicated\t''"
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l encrypt -d 'Encrypt the pool, with aes or chacha [default: aes if the processor has it]' -r -f -a "aes\t'AES-256-GCM'
chacha\t'ChaCha20-Poly1305'"
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l cache -d 'A directory on an always-on cache drive, which lets the others sleep; may be repeated' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l allow-system-disk -d 'Accept a new drive on the filesystem of / or of the state directory, though no other drive is there; without this it is taken for a disk that isn\'t mounted'
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand create" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -s o -l options -d 'Mount options, separated by commas; see below' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l name -d 'A name that commands and fstab take in place of the drives' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l redundancy -d 'How many drives may be lost, from 0 to 3 [default: 2, or 1 with two or three drives]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l width -d 'Drives that each block is coded across: a number up to 32, or auto for all that have room, up to 8 [default: auto]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l capacity -d 'Most bytes to use in each directory, metadata included: one size for all, or one each' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l policy -d 'How blocks get their mode: adaptive (by free space), paper (by pair matching), or always l, m or h [default: adaptive]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l compression -d 'How data is compressed: lz4, zstd, zstd:LEVEL (1 to 22) or off [default: lz4]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l code -d 'The code of Mode-H: rs (Reed-Solomon) or rdp (row-diagonal parity) [default: rs]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l parity -d 'Whether parity moves from drive to drive, or stays on the last two [default: rotating]' -r -f -a "rotating\t''
dedicated\t''"
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l encrypt -d 'Encrypt the pool, with aes or chacha [default: aes if the processor has it]' -r -f -a "aes\t'AES-256-GCM'
chacha\t'ChaCha20-Poly1305'"
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l cache -d 'A directory on an always-on cache drive, which lets the others sleep; may be repeated' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -s f -l foreground -d 'Stay in the foreground, and log to standard error'
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l create -d 'First make the pool and the mountpoint, unless a directory already belongs to a pool'
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -l allow-system-disk -d 'Accept a new drive on the filesystem of / or of the state directory, though no other drive is there; without this it is taken for a disk that isn\'t mounted'
complete -c mendfs -n "__fish_mendfs_using_subcommand mount" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand unmount" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand unmount" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand unmount" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand unmount" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand umount" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand umount" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand umount" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand umount" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand list" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand list" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand list" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand list" -l scan -d 'First look for drives on the mounted disks, three directories deep and for 15 s at most, and remember where they are'
complete -c mendfs -n "__fish_mendfs_using_subcommand list" -l names -d 'Print only the names, for a shell\'s completion'
complete -c mendfs -n "__fish_mendfs_using_subcommand list" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand list" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand forget" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand forget" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand forget" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand forget" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand forget" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand status" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand status" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand status" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand status" -l prometheus -d 'Print metrics for node_exporter\'s textfile collector'
complete -c mendfs -n "__fish_mendfs_using_subcommand status" -l watch -d 'Show it anew every two seconds, until interrupted; the pool must be mounted'
complete -c mendfs -n "__fish_mendfs_using_subcommand status" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand status" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand fsck" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand fsck" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand fsck" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand fsck" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand fsck" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l onto -d 'Rebuild a lost drive into this empty directory, which may be at the old path; may be repeated' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l replace -d 'Say which drive the one --onto replaces, by its number, directory or serial number; one that works stays in use until it has been copied, and is then left empty' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l keep -d 'End a split between two copies of the pool: keep the history that this drive has, and give up what was written only to the others; the pool must not be mounted' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l from -d 'Fetch what is beyond repair from this replica, which may be HOST:POOL, as far as a snapshot that both have holds it' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l ssh -d 'The shell command that runs a program on a host [default: ssh -o ServerAliveInterval=60]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l replica-key-file -d 'A file with the passphrase or key of the replica, if --key-file is for the other pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l spread -d 'Rebuild lost drives into the free space of the rest; with fewer drives left than the width, the pool gets narrower'
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l full -d 'Rebuild all of the drive in one pass, which reads the least in all; without this, --onto writes just enough to be safe, which is sooner, and the mounted pool fills in the rest later'
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l protect -d 'Make the pool safe again in its own free space, and keep the lost drives\' places; exits 4, as they are still lost'
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l allow-system-disk -d 'Accept a new drive on the filesystem of / or of the state directory, though no other drive is there; without this it is taken for a disk that isn\'t mounted'
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l detach -d 'Leave the job to the mounted pool\'s daemon, and return once it has started'
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand repair" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand scrub" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand scrub" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand scrub" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand scrub" -l all -d 'Scrub every pool that this user has mounted, one after another'
complete -c mendfs -n "__fish_mendfs_using_subcommand scrub" -l detach -d 'Leave the job to the mounted pool\'s daemon, and return once it has started'
complete -c mendfs -n "__fish_mendfs_using_subcommand scrub" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand scrub" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand cancel" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand cancel" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand cancel" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand cancel" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand cancel" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand clear" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand clear" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand clear" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand clear" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand clear" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand test-event" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand test-event" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand test-event" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand test-event" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand test-event" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand offline" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand offline" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand offline" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand offline" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand offline" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand online" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand online" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand online" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand online" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand online" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l new -d 'An empty directory on the new drive; it is made if it\'s missing' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l capacity -d 'Use at most this much of it, metadata included [default: all that is free]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l redundancy -d 'Also re-encode the data, so that N drives may be lost' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l no-rebalance -d 'Copy nothing onto it; at a fixed width, a full pool then gains no space until `mendfs rebalance`'
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l cache -d 'Add it as a cache drive'
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l allow-system-disk -d 'Accept a new drive on the filesystem of / or of the state directory, though no other drive is there; without this it is taken for a disk that isn\'t mounted'
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l detach -d 'Leave the job to the mounted pool\'s daemon, and return once it has started'
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand add-drive" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand rebalance" -l width -d 'Re-encode all data across K drives, up to 32, even on a full pool; or with auto, let the pool widen its data when it needs the room' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand rebalance" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand rebalance" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand rebalance" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand rebalance" -l dry-run -d 'Print the plan, and change nothing'
complete -c mendfs -n "__fish_mendfs_using_subcommand rebalance" -l detach -d 'Leave the job to the mounted pool\'s daemon, and return once it has started'
complete -c mendfs -n "__fish_mendfs_using_subcommand rebalance" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand rebalance" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand remove-drive" -l old -d 'The data or cache drive to retire, by its number, directory or serial number; its directory is left empty' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand remove-drive" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand remove-drive" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand remove-drive" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand remove-drive" -l detach -d 'Leave the job to the mounted pool\'s daemon, and return once it has started'
complete -c mendfs -n "__fish_mendfs_using_subcommand remove-drive" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand remove-drive" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand move-in" -l to -d 'The directory to move them into, from the pool\'s root. It is made if it is missing' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand move-in" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand move-in" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand move-in" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand move-in" -l keep -d 'Only copy, and delete nothing'
complete -c mendfs -n "__fish_mendfs_using_subcommand move-in" -l dry-run -d 'Print the plan, and change nothing'
complete -c mendfs -n "__fish_mendfs_using_subcommand move-in" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand move-in" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand move-out" -l from -d 'The directory whose contents are moved, from the pool\'s root' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand move-out" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand move-out" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand move-out" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand move-out" -l keep -d 'Only copy, and delete nothing'
complete -c mendfs -n "__fish_mendfs_using_subcommand move-out" -l dry-run -d 'Print the plan, and change nothing'
complete -c mendfs -n "__fish_mendfs_using_subcommand move-out" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand move-out" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -f -a "create" -d 'Take a snapshot, which is durable when this returns'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -f -a "list" -d 'List the snapshots, and what deleting each would free'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -f -a "usage" -d 'List the files that hold the most room in snapshots'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -f -a "delete" -d 'Delete snapshots, and free what only they held'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -f -a "diff" -d 'List the paths added, changed, renamed and removed since a snapshot, up to another or to now'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -f -a "restore" -d 'Bring a file or tree back from a snapshot, without copying its data'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -f -a "rollback" -d 'Put the pool, or one tree, back as it was in a snapshot'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and not __fish_seen_subcommand_from create list usage delete diff restore rollback help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from create" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from create" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from create" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from create" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from create" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from list" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from usage" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from usage" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from usage" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from usage" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from usage" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from delete" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from delete" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from delete" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from delete" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from delete" -l dry-run -d 'Only say what deleting them together would free'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from delete" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from diff" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from diff" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from diff" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from diff" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from diff" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from restore" -l to -d 'Where to put it [default: at its old path]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from restore" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from restore" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from restore" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from restore" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from restore" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -l discard -d 'Keep no snapshot of what is replaced'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from rollback" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "create" -d 'Take a snapshot, which is durable when this returns'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "list" -d 'List the snapshots, and what deleting each would free'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "usage" -d 'List the files that hold the most room in snapshots'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "delete" -d 'Delete snapshots, and free what only they held'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "diff" -d 'List the paths added, changed, renamed and removed since a snapshot, up to another or to now'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "restore" -d 'Bring a file or tree back from a snapshot, without copying its data'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "rollback" -d 'Put the pool, or one tree, back as it was in a snapshot'
complete -c mendfs -n "__fish_mendfs_using_subcommand snapshot; and __fish_seen_subcommand_from help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -f -a "create" -d 'Make a directory a dataset, and make the directory if it doesn\'t exist'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -f -a "set" -d 'Change a dataset\'s settings, or with none show them'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -f -a "list" -d 'Show each dataset\'s use and settings'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -f -a "remove" -d 'Make a dataset an ordinary directory again, with all its files'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and not __fish_seen_subcommand_from create set list remove help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from create" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from create" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from create" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from create" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from create" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from set" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from set" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from set" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from set" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from set" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from list" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from list" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from list" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from list" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from list" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from remove" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from remove" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from remove" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from remove" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from remove" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from help" -f -a "create" -d 'Make a directory a dataset, and make the directory if it doesn\'t exist'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from help" -f -a "set" -d 'Change a dataset\'s settings, or with none show them'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from help" -f -a "list" -d 'Show each dataset\'s use and settings'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from help" -f -a "remove" -d 'Make a dataset an ordinary directory again, with all its files'
complete -c mendfs -n "__fish_mendfs_using_subcommand dataset; and __fish_seen_subcommand_from help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l verify -d 'Then compare the newest snapshot on both sides' -r -f -a "tree\t'Compare every name, attribute and hole'
data\t'Read and compare every byte too'"
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l limit -d 'Send at most so many bytes a second, such as 10M' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l ssh -d 'The shell command that runs a program on a host [default: ssh -o ServerAliveInterval=60]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l replica-key-file -d 'A file with the passphrase or key of the replica, if --key-file is for the other pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l latest -d 'Send only the newest snapshot, and skip those before it'
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l dry-run -d 'Only say what would be sent'
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand replicate" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and not __fish_seen_subcommand_from promote demote forget help" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and not __fish_seen_subcommand_from promote demote forget help" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and not __fish_seen_subcommand_from promote demote forget help" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and not __fish_seen_subcommand_from promote demote forget help" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and not __fish_seen_subcommand_from promote demote forget help" -f -a "promote" -d 'Make an unmounted replica writable, with the files of its newest snapshot'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and not __fish_seen_subcommand_from promote demote forget help" -f -a "demote" -d 'Make an unmounted pool a replica, so that it can follow the one that took its place'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and not __fish_seen_subcommand_from promote demote forget help" -f -a "forget" -d 'Stop holding snapshots for another pool, and stop warning about it'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and not __fish_seen_subcommand_from promote demote forget help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from promote" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from promote" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from promote" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from promote" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from promote" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from demote" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from demote" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from demote" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from demote" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from demote" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from forget" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from forget" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from forget" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from forget" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from forget" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from help" -f -a "promote" -d 'Make an unmounted replica writable, with the files of its newest snapshot'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from help" -f -a "demote" -d 'Make an unmounted pool a replica, so that it can follow the one that took its place'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from help" -f -a "forget" -d 'Stop holding snapshots for another pool, and stop warning about it'
complete -c mendfs -n "__fish_mendfs_using_subcommand replica; and __fish_seen_subcommand_from help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand send" -l from -d 'Send only what has changed since this snapshot, which the replica must have' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand send" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand send" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand send" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand send" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand send" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand receive" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand receive" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand receive" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand receive" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand receive" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand serve" -l allow -d 'All that the other side may have that pool do' -r -f -a "send\t'Let the pool be read, and snapshots be taken and held for that'
receive\t'Let snapshots be added to the pool, if it is a replica or is empty'"
complete -c mendfs -n "__fish_mendfs_using_subcommand serve" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand serve" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand serve" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand serve" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand encrypt" -l cipher -d 'The cipher [default: aes if the processor has it]' -r -f -a "aes\t'AES-256-GCM'
chacha\t'ChaCha20-Poly1305'"
complete -c mendfs -n "__fish_mendfs_using_subcommand encrypt" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand encrypt" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand encrypt" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand encrypt" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand encrypt" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -f -a "list" -d 'Show the name and kind of each key'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -f -a "test" -d 'Say which key a secret is'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -f -a "add" -d 'Add a passphrase, a key file or a recovery key'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -f -a "change" -d 'Give a key another secret'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -f -a "remove" -d 'Remove a key, unless it is the last'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -f -a "rotate" -d 'Make a new master key, and rewrite all the data with it'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and not __fish_seen_subcommand_from list test add change remove rotate help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from list" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from list" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from list" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from list" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from list" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from test" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from test" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from test" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from test" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from test" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from add" -l name -d 'A name for the new key [default: key1, key2 and so on]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from add" -l new-key-file -d 'A file with the new passphrase, or with at least 32 random bytes [default: ask]' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from add" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from add" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from add" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from add" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from add" -l recovery -d 'Make a recovery key, and print it'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from add" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from change" -l name -d 'The key to change [default: the one that you give, or with a recovery key the only other]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from change" -l new-key-file -d 'A file with the new passphrase, or with at least 32 random bytes [default: ask]' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from change" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from change" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from change" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from change" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from change" -l recovery -d 'Make a recovery key, and print it'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from change" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from remove" -l name -d 'The key to remove' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from remove" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from remove" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from remove" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from remove" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from remove" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from rotate" -l keep-key-file -d 'A file with the secret of another key that is to stay; may be repeated' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from rotate" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from rotate" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from rotate" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from rotate" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from rotate" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "list" -d 'Show the name and kind of each key'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "test" -d 'Say which key a secret is'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "add" -d 'Add a passphrase, a key file or a recovery key'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "change" -d 'Give a key another secret'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "remove" -d 'Remove a key, unless it is the last'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "rotate" -d 'Make a new master key, and rewrite all the data with it'
complete -c mendfs -n "__fish_mendfs_using_subcommand key; and __fish_seen_subcommand_from help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand set" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand set" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand set" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand set" -l detach -d 'Leave the job to the mounted pool\'s daemon, and return once it has started'
complete -c mendfs -n "__fish_mendfs_using_subcommand set" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand set" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand upgrade" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand upgrade" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand upgrade" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand upgrade" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand upgrade" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand inspect" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand inspect" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand inspect" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand inspect" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand inspect" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -f -a "repair" -d 'Compare the repair traffic of the policies with RAID-6\'s'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -f -a "placement" -d 'Grow a full pool one drive at a time: data moved, and how evenly rebuilds read'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -f -a "arrays" -d 'Count the reads and writes of the classic arrays, whole and with failed drives'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -f -a "power" -d 'Compare the energy, spin-ups and response time of ways to let drives sleep'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and not __fish_seen_subcommand_from repair placement arrays power help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l drives -d 'Drives in the array (4 to 32)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l sets -d 'Sets of segments (at most 32768 segments in all)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l segments -d 'Segments in a set, each for two blocks (1 to 64)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l block-size -d 'Size of a block before compression (64K to 64M)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l used -d 'Share of the addresses that hold a block (0.01 to 1)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l overwrites -d 'Overwrites after filling, as a multiple of the blocks held (0 to 20)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l rate -d 'Mean writes a second (0.001 to 10000)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l zipf -d 'Zipf exponent of the overwritten addresses (0, uniform, to 4)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l ratio-mean -d 'Mean of compressed size over original size (0.01 to 1)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l ratio-deviation -d 'Standard deviation of that ratio (0 to 1)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l ratio-min -d 'Lower ratios are raised to this (0.01 to 1)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l ratio-max -d 'Higher ratios are lowered to this (--ratio-min to 1)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l mbps -d 'What a drive reads or writes in a second, in MB (1 to 100000)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l seek-ms -d 'Time of a seek, in milliseconds (0 to 1000)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l seed -d 'Seed of the workload' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l svg -d 'Also draw a chart, into this file' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from repair" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l drives -d 'Grow to this many drives' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l width -d 'Columns in a group, and the drives to start from' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l slots -l blocks -d 'Columns that a drive holds (the paper\'s blocks), rounded down to a multiple of the width' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l trials -d 'Use the paper\'s search, with this many trials per drive added, instead of the product\'s' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l compare -d 'Also show the paper\'s search at 1, 10, 100, … trials, up to this many' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l seed -d 'Seed for every random choice' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l svg -d 'Also draw a chart, into this file' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from placement" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l drives -d 'Drives in each array, from 4 to 32' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l drive-size -d 'Size of each drive, from 1MB to 1GiB' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l block-size -d 'Size of a small access, from 512 bytes to 64KiB' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l accesses -d 'Random accesses of each kind, at most 100000' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l latency -d 'Network delay of each request, such as 2ms; added to the times, not waited for' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l scratch-dir -d 'Where the scratch files go [default: the temporary directory]' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l seed -d 'Seed of the accesses and their bytes' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l svg -d 'Also draw a chart, into this file' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from arrays" -s h -l help -d 'Print help'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l workload -d 'The requests of each day' -r -f -a "home\t'A nightly backup, an evening of streaming, and scattered small writes'
poisson\t'Scattered reads and writes alone'"
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l days -d 'Days to simulate (1 to 365, and at most 500000 requests)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l backup -d 'Size of the backup at 03:00 [default: 20G at home, else 0]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l backup-rate -d 'Bytes a second that the backup offers (1M to 10G)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l streaming -d 'Streaming that ends at 23:00, up to 23h [default: 3h at home, else 0]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l stream-rate -d 'Bytes a second of the stream (16K to 1G)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l writes-per-hour -d 'Mean rate of scattered writes [default: 4 at home, else 600]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l reads-per-hour -d 'Mean rate of scattered reads [default: 0 at home, else 1]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l request-size -d 'Size of a scattered request (512 to 4M)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l items -d 'Items that scattered requests choose from (1 to 1000000)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l zipf -d 'Zipf exponent of that choice (0, uniform, to 4)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l layout -d 'How data lies on the data drives' -r -f -a "striped\t'A block spans the drives of its group, as in a pool'
chained\t'Replica r of an item is on drive i + r, as in the paper'"
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l drives -d 'Data drives (4 to 64)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l width -d 'Drives that a striped block spans, 4 to 32 [default: the drives, at most 8]' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l mode -d 'Mode of striped blocks: l, m or h' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l group-size -d 'Data in a group; each group has its own order of drives (4M to 1T)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l replicas -d 'Copies of a buffered write, and of chained data (2 to 4)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l caches -d 'Cache drives, raised to one for each replica (2 to 16)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l region-size -d 'Size of each region of a write buffer (4M to 1T)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l read-cache -d 'Size of the read cache' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l standby -d 'Time without I/O after which a data drive stops (1s to 24h)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l seed -d 'Seed of the workload' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l active-watts -d 'Power of a data drive while it reads or writes (all watts: 0.01 to 100)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l idle-watts -d 'Its power while it turns without I/O' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l standby-watts -d 'Its power in standby' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l spin-up-watts -d 'Its power while it spins up' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l spin-up-seconds -d 'Its time from standby to ready (0 to 120)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l seek-ms -d 'Its seek and rotation for each access (0 to 1000)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l mb-per-second -d 'Its transfer rate (1 to 10000)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l cache-active-watts -d 'Power of a cache drive while it reads or writes' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l cache-idle-watts -d 'Its power otherwise' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l cache-mb-per-second -d 'Its transfer rate (1 to 10000)' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l svg -d 'Also draw a chart, into this file' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l state-dir -d 'Where working databases live, and pools are remembered [default: $MENDFS_STATE_DIR, else /var/lib/mendfs for root and ~/.local/state/mendfs for others]' -r -f -a "(__fish_complete_directories)"
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l key-file -d 'A file with the passphrase or key of an encrypted pool' -r -F
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l key-command -d 'A shell command that prints it' -r
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -l json -d 'Print one JSON object instead of text'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from power" -s h -l help -d 'Print help (see more with \'--help\')'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from help" -f -a "repair" -d 'Compare the repair traffic of the policies with RAID-6\'s'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from help" -f -a "placement" -d 'Grow a full pool one drive at a time: data moved, and how evenly rebuilds read'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from help" -f -a "arrays" -d 'Count the reads and writes of the classic arrays, whole and with failed drives'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from help" -f -a "power" -d 'Compare the energy, spin-ups and response time of ways to let drives sleep'
complete -c mendfs -n "__fish_mendfs_using_subcommand simulate; and __fish_seen_subcommand_from help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "create" -d 'Make a pool from empty directories, one per drive'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "mount" -d 'Mount a pool'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "unmount" -d 'Unmount a pool, and wait until all is durable and its drives are released'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "list" -d 'List the pools that this machine knows'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "forget" -d 'Remove a pool that is gone from this machine\'s memory'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "status" -d 'Show a pool\'s health, drives, space and modes, and what a lost drive would cost to repair'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "fsck" -d 'Check a pool\'s metadata and every stored symbol, and mend nothing'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "repair" -d 'Mend damage, and rebuild lost drives'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "scrub" -d 'Check and mend a mounted pool'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "cancel" -d 'Stop the job that a mounted pool is running, or one that is waiting'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "clear" -d 'Reset the error counts of a pool\'s drives, once their cause has been dealt with'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "test-event" -d 'Send a test message by every way that news of a lost drive would take'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "offline" -d 'Let go of a drive of a mounted pool, so that its disk can be unmounted'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "online" -d 'Take a drive back into a mounted pool, also at a new path'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "add-drive" -d 'Add a drive, and copy its share of the data onto it'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "rebalance" -d 'Even out the drives, or change the width'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "remove-drive" -d 'Empty a drive, and retire it'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "move-in" -d 'Move files into a pool, also from the disks that its drives are on'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "move-out" -d 'Move a pool\'s files out to ordinary disks, also to those that its drives are on'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "snapshot" -d 'Take, list, compare, go back to and delete snapshots'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "dataset" -d 'Give a directory a quota, and settings of its own'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "replicate" -d 'Bring a replica up to date with a pool'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "replica" -d 'Fail over to a replica and back, or end a replication'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "send" -d 'Write one snapshot, or its changes since another, to standard output'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "receive" -d 'Add the snapshot that `mendfs send` wrote to a replica, from standard input'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "serve" -d 'Be the far end of `mendfs replicate`, on standard input and output'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "encrypt" -d 'Encrypt an existing pool in place, mounted or not'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "key" -d 'List, add, change, test and remove the keys of an encrypted pool'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "set" -d 'Show or change a pool\'s settings'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "upgrade" -d 'Bring a pool to the newest format'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "inspect" -d 'Show a file\'s blocks, with their modes, compression and drives'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "simulate" -d 'Run an experiment; with no flags, each runs its reference set-up'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and not __fish_seen_subcommand_from create mount unmount list forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replicate replica send receive serve encrypt key set upgrade inspect simulate help" -f -a "help" -d 'Print this message or the help of the given subcommand(s)'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "create" -d 'Take a snapshot, which is durable when this returns'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "list" -d 'List the snapshots, and what deleting each would free'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "usage" -d 'List the files that hold the most room in snapshots'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "delete" -d 'Delete snapshots, and free what only they held'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "diff" -d 'List the paths added, changed, renamed and removed since a snapshot, up to another or to now'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "restore" -d 'Bring a file or tree back from a snapshot, without copying its data'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from snapshot" -f -a "rollback" -d 'Put the pool, or one tree, back as it was in a snapshot'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from dataset" -f -a "create" -d 'Make a directory a dataset, and make the directory if it doesn\'t exist'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from dataset" -f -a "set" -d 'Change a dataset\'s settings, or with none show them'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from dataset" -f -a "list" -d 'Show each dataset\'s use and settings'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from dataset" -f -a "remove" -d 'Make a dataset an ordinary directory again, with all its files'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from replica" -f -a "promote" -d 'Make an unmounted replica writable, with the files of its newest snapshot'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from replica" -f -a "demote" -d 'Make an unmounted pool a replica, so that it can follow the one that took its place'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from replica" -f -a "forget" -d 'Stop holding snapshots for another pool, and stop warning about it'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from key" -f -a "list" -d 'Show the name and kind of each key'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from key" -f -a "test" -d 'Say which key a secret is'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from key" -f -a "add" -d 'Add a passphrase, a key file or a recovery key'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from key" -f -a "change" -d 'Give a key another secret'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from key" -f -a "remove" -d 'Remove a key, unless it is the last'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from key" -f -a "rotate" -d 'Make a new master key, and rewrite all the data with it'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from simulate" -f -a "repair" -d 'Compare the repair traffic of the policies with RAID-6\'s'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from simulate" -f -a "placement" -d 'Grow a full pool one drive at a time: data moved, and how evenly rebuilds read'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from simulate" -f -a "arrays" -d 'Count the reads and writes of the classic arrays, whole and with failed drives'
complete -c mendfs -n "__fish_mendfs_using_subcommand help; and __fish_seen_subcommand_from simulate" -f -a "power" -d 'Compare the energy, spin-ups and response time of ways to let drives sleep'
complete -c mendfs -n "__fish_mendfs_using_subcommand mount unmount umount forget status fsck repair scrub cancel clear test-event offline online add-drive rebalance remove-drive move-in move-out snapshot dataset replica send receive serve encrypt key set upgrade" -a "(mendfs list --names 2>/dev/null)" -d pool
