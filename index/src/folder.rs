//! The data folder: its label, its lock, and the swap that puts a rebuilt index in place.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use sidelight_protocol::Network;
use tempfile::TempDir;

use crate::index::store;
use crate::{Error, Result};

/// The format of the data folder. `docs/architecture.md` says how to add a migration.
pub const FORMAT: u32 = 2;

const LABEL: &str = "sidelight.json";
const LOCK: &str = "sidelight.lock";
const SCRATCH: &str = "index.scratch";
/// A new index while it is built.
const STAGING: &str = "index.building";
/// A new index that is complete, until it has replaced the old one.
const BUILT: &str = "index.built";

const LOCK_ATTEMPTS: u32 = 10;
const LOCK_PAUSE: Duration = Duration::from_millis(20);

/// The content of `sidelight.json`. It is kept outside RocksDB, so that a folder can be refused
/// without opening it.
#[derive(Serialize, Deserialize)]
struct Label {
    format: u32,
    network: Network,
}

/// A data folder that this process alone may write to.
#[derive(Debug)]
pub struct Folder {
    path: PathBuf,
    network: Network,
    _lock: File,
}

impl Folder {
    /// Locks the folder, and makes it if it is new. It also finishes or clears away whatever an
    /// interrupted rebuild left.
    pub fn claim(path: &Path, network: &Network) -> Result<Folder> {
        match Folder::network_of(path) {
            Ok(stored) => Folder::require_same(path, &stored, network)?,
            Err(Error::Absent(_)) => {}
            Err(Error::NoLabel(label)) if !label.exists() => {}
            Err(other) => return Err(other),
        }
        fs::create_dir_all(path).map_err(Error::at(path))?;
        let folder = Folder {
            path: path.to_owned(),
            network: network.clone(),
            _lock: take_lock(path)?,
        };
        folder.ensure_label().map_err(Error::at(path))?;
        folder.finish_swap().map_err(Error::at(path))?;
        remove_folder(&path.join(SCRATCH)).map_err(Error::at(path))?;
        Ok(folder)
    }

    /// The network that the folder was made for.
    pub fn network_of(path: &Path) -> Result<Network> {
        #[derive(Deserialize)]
        struct Versioned {
            format: u32,
        }
        let file = path.join(LABEL);
        let bytes = fs::read(&file).map_err(|cause| match cause.kind() {
            ErrorKind::NotFound if Folder::has_index(path) => Error::NoLabel(file.clone()),
            ErrorKind::NotFound => Error::Absent(path.to_owned()),
            _ => Error::at(&file)(cause),
        })?;
        let unreadable = |error: serde_json::Error| {
            if Folder::has_index(path) {
                Error::NoLabel(file.clone())
            } else {
                Error::at(&file)(error.into())
            }
        };
        // The format comes first, since a newer label may differ in everything else.
        let Versioned { format } = serde_json::from_slice(&bytes).map_err(unreadable)?;
        if format > FORMAT {
            return Err(Error::NewerFormat {
                path: path.to_owned(),
                found: format,
            });
        }
        let label: Label = serde_json::from_slice(&bytes).map_err(unreadable)?;
        Ok(label.network)
    }

    /// Fails with the difference if the folder at `path` was made for other network parameters.
    pub fn require_same(path: &Path, stored: &Network, configured: &Network) -> Result<()> {
        match stored.difference_from(configured) {
            None => Ok(()),
            Some(difference) => Err(Error::OtherNetwork {
                path: path.to_owned(),
                difference,
            }),
        }
    }

    /// Whether a process has claimed the folder.
    pub fn is_claimed(path: &Path) -> bool {
        File::open(path.join(LOCK))
            .is_ok_and(|lock| matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The parameters that the folder was claimed with.
    pub fn network(&self) -> &Network {
        &self.network
    }

    pub(crate) fn index_in(path: &Path) -> PathBuf {
        path.join("index")
    }

    /// Whether the data folder at `path` holds a store, or what is left of one.
    pub fn has_index(path: &Path) -> bool {
        store::exists(&Folder::index_in(path))
    }

    /// Where a new index is built. What an interrupted build left there is removed when the folder
    /// is next claimed.
    pub fn staging(&self) -> PathBuf {
        self.path.join(STAGING)
    }

    /// A folder on the same disk, which goes when it is dropped or when the data folder is next
    /// claimed.
    pub(crate) fn scratch(&self) -> Result<TempDir> {
        tempfile::Builder::new()
            .prefix(SCRATCH)
            .rand_bytes(0)
            .tempdir_in(&self.path)
            .map_err(Error::at(&self.path))
    }

    /// Keeps the present index's files in a new folder named after `why`, where they outlast a
    /// swap. Returns that folder.
    pub fn set_index_aside(&self, why: &str) -> Result<PathBuf> {
        let link_all = || {
            let aside = tempfile::Builder::new()
                .prefix(&format!("index.{why}."))
                .tempdir_in(&self.path)?;
            for file in fs::read_dir(Folder::index_in(&self.path))? {
                let file = file?;
                if file.file_type()?.is_file() {
                    link_or_copy(&file.path(), &aside.path().join(file.file_name()))?;
                }
            }
            Ok(aside.keep())
        };
        link_all().map_err(Error::at(&self.path))
    }

    /// Puts the closed index in [`Folder::staging`] in place of the present one. A crash at any
    /// point leaves one or the other.
    pub fn adopt_staging(&self) -> Result<()> {
        fs::rename(self.staging(), self.path.join(BUILT))
            .and_then(|()| self.finish_swap())
            .map_err(Error::at(&self.path))
    }

    /// Removes what claiming an empty folder made.
    pub fn abandon(self) -> Result<()> {
        remove_folder(&self.staging())
            .and_then(|()| fs::remove_file(self.path.join(LABEL)))
            .and_then(|()| fs::remove_file(self.path.join(LOCK)))
            .map_err(Error::at(&self.path))
    }

    /// Moves a complete new index into place, and removes an incomplete one.
    fn finish_swap(&self) -> std::io::Result<()> {
        let built = self.path.join(BUILT);
        if built.exists() {
            File::open(&self.path)?.sync_all()?;
            remove_folder(&Folder::index_in(&self.path))?;
            fs::rename(built, Folder::index_in(&self.path))?;
        }
        remove_folder(&self.staging())
    }

    /// Format 2 only adds rows to format 1, so raising the label is all of that migration. It keeps
    /// an older release from misreading them.
    fn ensure_label(&self) -> std::io::Result<()> {
        let stored = fs::read(self.path.join(LABEL)).unwrap_or_default();
        if serde_json::from_slice(&stored).is_ok_and(|label: Label| label.format == FORMAT) {
            return Ok(());
        }
        let draft = self.path.join("sidelight.json.new");
        let mut file = File::create(&draft)?;
        let label = Label {
            format: FORMAT,
            network: self.network.clone(),
        };
        file.write_all(&serde_json::to_vec_pretty(&label)?)?;
        file.sync_all()?;
        fs::rename(draft, self.path.join(LABEL))
    }
}

/// Locks the data folder for as long as the returned file is open.
fn take_lock(path: &Path) -> Result<File> {
    let lock = File::options()
        .create(true)
        .append(true)
        .open(path.join(LOCK))
        .map_err(Error::at(path))?;
    // A reader holds the lock for an instant to see whether a node is running.
    for attempt in 0..LOCK_ATTEMPTS {
        if attempt > 0 {
            std::thread::sleep(LOCK_PAUSE);
        }
        match lock.try_lock() {
            Ok(()) => return Ok(lock),
            Err(TryLockError::WouldBlock) => {}
            Err(TryLockError::Error(cause)) => return Err(Error::at(path)(cause)),
        }
    }
    Err(Error::InUse(path.to_owned()))
}

/// Copies a file that will not change, with no room needed where the disk has links.
pub(crate) fn link_or_copy(file: &Path, target: &Path) -> std::io::Result<()> {
    if fs::hard_link(file, target).is_err() {
        fs::copy(file, target)?;
    }
    Ok(())
}

/// It is no error if the folder does not exist.
fn remove_folder(folder: &Path) -> std::io::Result<()> {
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        result => result,
    }
}
