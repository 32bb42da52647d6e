//! Settling a batch of copies: verifying them, putting them in place, and deleting their originals.
//! The order of these steps is what makes a crash harmless.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{self, AtFlags};
use rustix::io::Errno;

use super::contents::Contents;
use super::context::Context;
use super::copy::{Copied, Twin};
use super::destination::{Destination, Dir};
use super::inventory::Item;
use super::ledger::Setback;
use super::original::{self, Kept};
use super::parallel::in_parallel;
use super::root::{Root, open_file};
use super::stat::Stat;
use super::survey::disk_of;
use crate::error::{Error, Result, shown};
use crate::ids::Ino;
use crate::pool::ReadBack;

/// A file that must be read back for one of the batch's copies: its new copy, or one of its twins.
struct Proof<'a> {
    /// Its place in the batch.
    copy: usize,
    ino: u64,
    twin: Option<&'a Twin>,
}

/// Gives the items that weren't moved, each with the reason.
pub fn settle(context: Context<'_>, copies: Vec<Copied<'_>>) -> Result<Vec<(Item, Setback)>> {
    let mut doubts = verify(context, &copies)?;
    let (mut placed, mut failed) = (Vec::<Copied<'_>>::new(), Vec::<(Item, Setback)>::new());
    for (number, mut copy) in copies.into_iter().enumerate() {
        let doubt = doubts.remove(&number).map(Setback::Again);
        match doubt.map_or_else(|| place(context, &mut copy), Err) {
            Ok(()) => placed.push(copy),
            Err(Setback::Fatal(error)) => return Err(error),
            Err(setback) => failed.push((copy.item, setback)),
        }
    }
    let destinations = &context.ends.destinations;
    let synced = in_parallel(destinations, destinations.len(), |it| it.root().sync());
    synced.into_iter().collect::<Result<()>>()?;

    let mut by_disk: BTreeMap<usize, Vec<&Copied<'_>>> = BTreeMap::new();
    for copy in &placed {
        let disk = disk_of(&context.ends.sources, copy.item.links[0].source);
        by_disk.entry(disk).or_default().push(copy);
    }
    let delete_all = |copies: &Vec<&Copied<'_>>| {
        copies
            .iter()
            .try_for_each(|it| delete_original(context, it))
    };
    let deleted = in_parallel(by_disk.values(), by_disk.len(), delete_all);
    deleted.into_iter().collect::<Result<()>>()?;
    Ok(failed)
}

/// Makes the copies durable and reads them back. Gives why, for each that isn't as it should be.
fn verify(context: Context<'_>, copies: &[Copied<'_>]) -> Result<BTreeMap<usize, String>> {
    let destinations = &context.ends.destinations;
    let mut proofs: Vec<Vec<Proof<'_>>> = destinations.iter().map(|_| Vec::new()).collect();
    for (number, copy) in copies.iter().enumerate().filter(|it| it.1.stat.is_file()) {
        let proof = |ino: u64, twin| Proof {
            copy: number,
            ino,
            twin,
        };
        proofs[copy.destination].extend(copy.new_ino.map(|ino| proof(ino, None)));
        for twin in &copy.twins {
            proofs[twin.destination].push(proof(twin.stat.identity.ino, Some(twin)));
        }
    }
    let verify_in = |(destination, mut proofs): (&Destination, Vec<Proof<'_>>)| {
        proofs.sort_by_key(|proof| proof.ino);
        let answers = read_back(context, destination, copies, &proofs)?;
        assert_eq!(answers.len(), proofs.len(), "each file has an answer");
        let doubt = |(proof, answer): (&Proof<'_>, ReadBack)| match answer {
            Ok(digest) if digest == copies[proof.copy].digest => None,
            Ok(_) => Some((proof.copy, "its copy read back differently".to_owned())),
            Err(why) => Some((proof.copy, format!("its copy can't be read back: {why}"))),
        };
        Ok(proofs.iter().zip(answers).filter_map(doubt).collect())
    };
    let doubts = in_parallel(
        destinations.iter().zip(proofs),
        destinations.len(),
        verify_in,
    );
    let doubts: Vec<Vec<(usize, String)>> = doubts.into_iter().collect::<Result<_>>()?;
    Ok(doubts.into_iter().flatten().collect())
}

fn read_back(
    context: Context<'_>,
    destination: &Destination,
    copies: &[Copied<'_>],
    proofs: &[Proof<'_>],
) -> Result<Vec<ReadBack>> {
    let root = destination.root();
    root.sync()?;
    if root.is_pool() {
        let file = |it: &Proof<'_>| (Ino(it.ino), copies[it.copy].stat.data_bytes());
        let files: Vec<(Ino, u64)> = proofs.iter().map(file).collect();
        return context.ends.daemon.read_back(&files, context.ledger);
    }
    let read = |proof: &Proof<'_>| match (proof.twin, &copies[proof.copy].staged) {
        (Some(twin), _) => {
            let dir = destination.find_dir(&twin.dir).ok().flatten();
            digest_of(
                context,
                root,
                dir.ok_or(io::ErrorKind::NotFound)?.fd,
                &twin.name,
            )
        }
        (None, Some(staged)) => digest_of(context, root, staged.dir(), staged.name()),
        (None, None) => unreachable!("a proof is of a twin or of a new copy"),
    };
    let answer = |proof: &Proof<'_>| match read(proof) {
        Err(error) if error.kind() == io::ErrorKind::Interrupted => Err(Error::Interrupted),
        digest => Ok(digest.map_err(|error| error.to_string())),
    };
    proofs.iter().map(answer).collect()
}

fn digest_of(context: Context<'_>, root: &Root, dir: impl AsFd, name: &OsStr) -> io::Result<u64> {
    let file = open_file(dir, name)?;
    root.sync_entry(&file)?;
    let stat = Stat::of(&file)?;
    Contents::new(file, &stat).digest_from_disk(|bytes| context.ledger.advance(bytes).is_ok())
}

/// The directory of a twin that is still what was compared.
fn dir_of(context: Context<'_>, twin: &Twin) -> Result<Dir, Setback> {
    let destination = &context.ends.destinations[twin.destination];
    let has_it =
        |dir: &Dir| Stat::at(&dir.fd, &twin.name).is_ok_and(|it| it.is_unwritten_since(&twin.stat));
    let dir = destination.find_dir(&twin.dir)?.filter(has_it);
    let dir =
        dir.ok_or_else(|| Setback::Again("the file that has its name keeps changing".into()))?;
    destination
        .root()
        .sync_entry(&dir.fd)
        .map_err(|it| destination.setback(it))?;
    Ok(dir)
}

/// Gives a copy each name that it lacks. If that is cut short, the next try finds a twin.
fn place(context: Context<'_>, copy: &mut Copied<'_>) -> Result<(), Setback> {
    let destination = &context.ends.destinations[copy.destination];
    // The file that further names are linked to, by its directory and its name.
    let mut first: Option<(Dir, &OsStr)> = None;
    for twin in copy.twins.iter().rev() {
        first = Some((dir_of(context, twin)?, &twin.name));
    }
    let mut staged = copy.staged.take();
    for (link, place) in copy.item.links.iter().zip(&mut copy.places) {
        if place.found_in.is_some() {
            continue;
        }
        let dir = context.make_dir(copy.destination, link.source, &link.dir)?;
        match (staged.take(), &first) {
            (Some(staged), _) => staged.place(&dir.fd, &place.name),
            (None, Some((from, name))) => {
                fs::linkat(&from.fd, *name, &dir.fd, &place.name, AtFlags::empty())
            }
            (None, None) => unreachable!("a copy is new or has a twin"),
        }
        .and_then(|()| destination.root().sync_entry(&dir.fd))
        .and_then(|()| Stat::at(&dir.fd, &place.name))
        .map(|stat| place.stat = Some(stat))
        .map_err(|errno| destination.setback(errno))?;
        first.get_or_insert((dir, &place.name));
    }
    Ok(())
}

/// Whether one of a copy's names still leads to it. A rollback or another program may have taken
/// it away since it was placed, and the original is then the only file.
fn check_placed(context: Context<'_>, copy: &Copied<'_>, number: usize) -> Result<(), Setback> {
    let place = &copy.places[number];
    let destination = &context.ends.destinations[place.found_in.unwrap_or(copy.destination)];
    let dir = destination.find_dir(&copy.item.links[number].dir)?;
    match (dir.map(|it| Stat::at(&it.fd, &place.name)), &place.stat) {
        (Some(Ok(now)), Some(placed)) if now.is_unwritten_since(placed) => Ok(()),
        (Some(Err(errno)), _) if errno != Errno::NOENT => Err(destination.setback(errno)),
        _ => Err(Setback::Left(
            "its copy was deleted or changed during the move".into(),
        )),
    }
}

/// Says so if a file's names have other hard links than they had. That comes of twins, which are
/// never replaced and keep their own links.
fn warn_of_links(context: Context<'_>, copy: &Copied<'_>) {
    let found = copy
        .places
        .iter()
        .filter(|it| it.found_in.is_some())
        .count();
    let change = match &copy.twins[..] {
        [_, _, ..] => "loses a hard link, since separate equal files had its names",
        [twin] if found < copy.places.len() && twin.stat.links as usize > found => {
            "gains hard links, since an equal file with further names had one of its names"
        }
        _ => return,
    };
    let path = shown(&context.path_of(&copy.item.links[0]));
    context.ledger.warn(&format!("{path} {change}"));
}

/// Deletes an original unless it is to be kept, and notes how that went.
fn delete_original(context: Context<'_>, copy: &Copied<'_>) -> Result<()> {
    let (ends, ledger, links) = (context.ends, context.ledger, &copy.item.links);
    let deleted = if ends.keeps {
        Ok(())
    } else {
        original::delete(&ends.sources, &copy.item, &copy.stat, |it| {
            check_placed(context, copy, it)
        })
    };
    let moved: usize = match deleted {
        Ok(()) | Err(Kept::From(_, Setback::Gone)) => links.len(),
        Err(Kept::Newer(setback)) => {
            withdraw(context, copy);
            return context.leave(links, setback);
        }
        Err(Kept::From(place, setback)) => {
            context.leave(&links[place..], setback).map(|()| place)?
        }
    };
    warn_of_links(context, copy);
    let duplicates = copy.places[..moved]
        .iter()
        .filter(|it| it.found_in.is_some())
        .count();
    ledger.note_moved(
        moved,
        duplicates,
        copy.stat.data_bytes() * u64::from(moved > 0),
    );
    for (link, place) in links.iter().zip(&copy.places) {
        let destination = &ends.destinations[place.found_in.unwrap_or(copy.destination)];
        if place.name != link.name
            && let Ok(Some(dir)) = destination.find_dir(&link.dir)
        {
            let kept_as = destination.root().path_of(&dir.path.join(&place.name));
            ledger.note_conflict(context.path_of(link), kept_as);
        }
    }
    Ok(())
}

/// Deletes a new copy whose original has changed since, so that the next run can give the newer
/// file its real name. It stays if somebody has written to it. No other original relies on it, as
/// it had no name yet when the others of its batch looked for their twins.
fn withdraw(context: Context<'_>, copy: &Copied<'_>) {
    let destination = &context.ends.destinations[copy.destination];
    for (link, place) in copy.item.links.iter().zip(&copy.places) {
        if let Ok(Some(dir)) = destination.find_dir(&link.dir)
            && let Ok(stat) = Stat::at(&dir.fd, &place.name)
            && Some(stat.identity.ino) == copy.new_ino
            && stat.modified == copy.stat.modified
        {
            // If it stays, the next run keeps both.
            let _ = fs::unlinkat(&dir.fd, &place.name, AtFlags::empty());
        }
    }
}
