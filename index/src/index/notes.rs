//! Small JSON files beside the tables, for other processes and for the next start.
//!
//! Each is overwritten in place. That needs no room, so a note can say that the disk is full, and
//! it adds nothing to the store's log, which every reader replays.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

const PAGE: usize = 4096;

pub(crate) fn write(path: &Path, note: &impl Serialize) -> io::Result<()> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)?;
    let mut text = serde_json::to_vec(note)?;
    text.resize(
        text.len()
            .max(file.metadata()?.len() as usize)
            .next_multiple_of(PAGE),
        b' ',
    );
    file.write_all_at(&text, 0)
}

/// Nothing if there is no file, and the default if it is unreadable.
pub(crate) fn read<T: DeserializeOwned + Default>(path: &Path) -> Option<T> {
    let mut text = fs::read(path).ok()?;
    // A read may overlap a write, so only a text that comes twice is whole.
    for _ in 0..10 {
        let again = fs::read(path).ok()?;
        if again == text {
            return Some(serde_json::from_slice(&text).unwrap_or_default());
        }
        text = again;
    }
    Some(T::default())
}
