//! Finds what in a data folder keeps this user from running a node on it.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{Access, AtFlags, CWD, accessat};
use rustix::io::Errno;

use crate::{Error, Folder, Result};

/// What a node writes to. A volume's `lost+found`, for one, is not ours.
const ENTRIES: [&str; 6] = [
    "sidelight.json",
    "sidelight.lock",
    "index",
    "inbox",
    "writer",
    "locks.txt",
];
/// Other files are only read, or replaced whole.
const WRITTEN_IN_PLACE: [&str; 3] = ["sidelight.lock", "LOCK", "locks.txt"];

impl Folder {
    /// Fails with the first file or folder that this user cannot use. It changes nothing.
    pub fn check_access(folder: &Path) -> Result<()> {
        let mut paths = vec![folder.to_owned()];
        while let Some(path) = paths.pop() {
            let Ok(metadata) = path.metadata() else {
                continue;
            };
            let needed = if metadata.is_dir() {
                Access::READ_OK | Access::WRITE_OK | Access::EXEC_OK
            } else if WRITTEN_IN_PLACE.iter().any(|name| path.ends_with(name)) {
                Access::READ_OK | Access::WRITE_OK
            } else {
                Access::READ_OK
            };
            if accessat(CWD, &path, needed, AtFlags::EACCESS) == Err(Errno::ACCESS) {
                let owner = match metadata.uid() {
                    0 => "root".to_owned(),
                    uid => format!("user {uid}"),
                };
                let user = rustix::process::geteuid().as_raw();
                return Err(Error::NotOurs {
                    path,
                    owner,
                    user,
                    folder: folder.to_owned(),
                });
            }
            if path == folder {
                paths.extend(ENTRIES.map(|name| folder.join(name)));
            } else if let Ok(entries) = path.read_dir() {
                let is_no_link = |entry: &std::fs::DirEntry| {
                    entry.file_type().is_ok_and(|kind| !kind.is_symlink())
                };
                paths.extend(
                    entries
                        .flatten()
                        .filter(is_no_link)
                        .map(|entry| entry.path()),
                );
            }
        }
        Ok(())
    }
}
