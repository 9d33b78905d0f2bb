//! Recovering a copy of a folder, as it is or with damage.

use std::time::Instant;

use almandine_core::UnixMillis;
use almandine_core::durable::{self, Policy, Refusal, Verdict};
use fastrand::Rng;

use super::disk::{Disk, Image};
use super::model::{Data, Model};
use super::server::{self, Observer, store_for};
use super::{seen, trace};
use crate::collections;

/// The data that a server finds. One that refuses must have changed nothing.
pub fn recover(image: &Image) -> Result<Data, Refusal> {
    let disk = Disk::new(image.clone(), 0);
    let (store, _) = store_for(&disk);
    let (service, mut keeper) = server::open(store, &disk, Policy::default())?;
    keeper.recover().inspect_err(|_| assert!(disk.state().image() == *image, "a refusal has changed the folder"))?;
    while service.durability.spill(Instant::now()) {}
    let mut observer = Observer::new(&service);
    let (count, data) = (observer.count(), observer.read_all());
    assert_eq!(count, data.len(), "keys that have expired are counted");
    Ok(data)
}

/// As `recover`, and a check must say the same.
pub fn check_and_recover(image: &Image) -> Result<Data, Refusal> {
    let disk = Disk::new(image.clone(), 0);
    let (store, _) = store_for(&disk);
    let findings = durable::check(&disk, &store, &collections()).unwrap();
    assert!(disk.state().image() == *image, "a check has changed the folder");
    let recovered = recover(image);
    let is_whole = matches!(findings.verdict, Verdict::Whole | Verdict::Empty);
    assert_eq!(is_whole, recovered.is_ok(), "{findings:?}");
    if let Ok(data) = &recovered {
        let (service, mut keeper) = server::open(store, &Disk::new(Image::new(), 0), Policy::default()).unwrap();
        keeper.recover().unwrap();
        assert!(Observer::new(&service).read_all() == *data, "a check finds other data than a server");
        assert_eq!(findings.keys, data.len() as u64);
    }
    if findings.notes.iter().any(|note| note.contains("not finished")) {
        seen("a log has a torn end");
    }
    if findings.notes.iter().any(|note| note.contains("older files")) {
        seen("an older checkpoint stands in for a damaged one");
    }
    recovered
}

/// Damages the folder of a process that has closed. Returns it if a server starts from it, which must be with all its data.
pub fn bear_damage(mut image: Image, model: &Model, random: &mut Rng) -> Option<Image> {
    let names: Vec<String> = image.keys().cloned().collect();
    let name = &names[names.len().checked_sub(1)?.saturating_sub(random.usize(..4))];
    if name.ends_with(".segment") {
        return damage_segment(image, name, random);
    }
    let is_log = name.ends_with(".log");
    let bytes = image.get_mut(name).filter(|bytes| !bytes.is_empty())?;
    let at = random.usize(..bytes.len().min([100, usize::MAX, usize::MAX][random.clone().usize(..3)]));
    // A log that has lost its last blocks is one that was never given them.
    let last_block = memchr::memmem::rfind(bytes, b"BLK").filter(|_| is_log).unwrap_or(bytes.len());
    let kind = random.u8(..8);
    trace(|| format!("damage of kind {kind} at byte {at} of {name}, which has {}", bytes.len()));
    match kind {
        0 if is_log => _ = image.remove(name),
        1 if !is_log => bytes.truncate(at),
        2 | 3 if at < last_block => bytes[at..last_block.min(at + 512)].fill(0),
        _ => bytes[at] ^= 1 << random.u8(..8),
    }
    match check_and_recover(&image) {
        Ok(data) => {
            model.judge(&data, UnixMillis::now().0, true);
            seen("damage costs nothing");
            Some(image)
        }
        Err(refusal) => {
            assert!(refusal.message.contains("almandine-0"), "no file is named: {refusal}");
            seen("damage is refused");
            None
        }
    }
}

/// Each key is then as it was, or gives an error. A check finds just so many.
fn damage_segment(mut image: Image, name: &str, random: &mut Rng) -> Option<Image> {
    let whole = recover(&image).unwrap();
    let bytes = image.get_mut(name)?;
    let at = random.choice((0..bytes.len()).filter(|&at| bytes[at] != 0).collect::<Vec<_>>())?;
    trace(|| format!("damage at byte {at} of {name}"));
    match random.u8(..4) {
        0 => bytes.truncate(at),
        1 => bytes[at..].iter_mut().take(512).for_each(|byte| *byte = 0),
        _ => bytes[at] ^= 1 << random.u8(..8),
    }
    let disk = Disk::new(image.clone(), 0);
    let findings = durable::check(&disk, &store_for(&disk).0, &collections()).unwrap();
    let (service, mut keeper) = server::open(store_for(&disk).0, &disk, Policy::default()).unwrap();
    if let Err(refusal) = keeper.recover() {
        assert!(refusal.message.contains(name) && findings.verdict != Verdict::Whole, "{refusal}, and {findings:?}");
        return None;
    }
    while service.durability.spill(Instant::now()) {}
    let mut observer = Observer::new(&service);
    let readable = whole.keys().filter(|name| observer.can_read(name)).cloned().collect();
    assert!(
        observer.read(&readable).into_iter().eq(whole.clone().into_iter().filter(|(name, _)| readable.contains(name)))
    );
    assert_eq!(findings.keys, readable.len() as u64, "{findings:?}");
    if readable.len() < whole.len() {
        assert!(matches!(findings.verdict, Verdict::Partial(_)), "{findings:?}");
        seen("a damaged record is an error");
    }
    None
}

#[test]
fn a_file_that_a_start_has_not_seen_does_not_come_back_after_a_power_cut() {
    use almandine_core::durable::Device;

    const NAME: &str = "almandine-00000001.checkpoint";
    let disk = Disk::new(Image::from([(NAME.into(), Vec::new())]), 0);
    disk.remove(NAME).unwrap();
    assert!(disk.state().lasting_image().contains_key(NAME));
    let policy = Policy { save_points: vec![(std::time::Duration::MAX, 1)], ..Policy::default() };
    server::open(store_for(&disk).0, &disk, policy).unwrap().1.recover().unwrap();
    assert!(disk.state().lasting_image().is_empty());
}
