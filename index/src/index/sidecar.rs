//! Small JSON files beside the tables, for other processes and for the next start.
//!
//! Each is overwritten in place. That needs no room, so a file can say that the disk is full, and
//! it adds nothing to the store's log, which every reader replays.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;

const PAGE: usize = 4096;

/// Pads the JSON with spaces to whole pages, and so that it covers the old text.
pub(crate) fn write(path: &Path, value: &impl Serialize) -> io::Result<()> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .open(path)?;
    let mut text = serde_json::to_vec(value)?;
    let old_length = file.metadata()?.len() as usize;
    let length = text.len().max(old_length).next_multiple_of(PAGE);
    text.resize(length, b' ');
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
