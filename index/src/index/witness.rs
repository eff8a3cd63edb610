//! How much of the store is known to have reached the disk.
//!
//! RocksDB takes a manifest or a log that ends early for a write that a power cut tore. It goes on
//! without the rest, and deletes the files that it no longer knows of. The witness tells such
//! damage from a power cut.

use std::path::Path;

use serde::{Deserialize, Serialize};

use super::notes;
use super::store::{Manifest, Store};
use crate::{Error, Result};

const NAME: &str = "witness.json";

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Witness {
    manifest: String,
    manifest_length: u64,
    /// RocksDB's number for the last row written.
    sequence: u64,
}

impl Witness {
    /// Read it before the store is opened, since a running node moves both on. An older release
    /// kept none.
    pub fn read(path: &Path) -> Option<Witness> {
        notes::read(&path.join(NAME))
    }

    /// Syncs what has been written since the last time, and notes that.
    pub fn renew(path: &Path, store: &Store) -> Result<()> {
        let Manifest { name, length, .. } = Manifest::of(path);
        let witness = Witness {
            manifest: name,
            manifest_length: length,
            sequence: store.db.latest_sequence_number(),
        };
        if Witness::read(path).as_ref() == Some(&witness) {
            return Ok(());
        }
        store.db.flush_wal(true).map_err(Error::writing)?;
        let manifest =
            std::fs::File::open(path.join(&witness.manifest)).and_then(|file| file.sync_data());
        // If either fails, the last note still holds.
        _ = manifest.and_then(|()| notes::write(&path.join(NAME), &witness));
        Ok(())
    }

    pub fn check_manifest(&self, path: &Path) -> Result<()> {
        let Manifest { name, length, .. } = Manifest::of(path);
        if (name.len(), &name, length) < (self.manifest.len(), &self.manifest, self.manifest_length)
        {
            return Err(Error::Damaged(format!(
                "its file {} is cut short or gone",
                self.manifest
            )));
        }
        Ok(())
    }

    pub fn check_log(&self, store: &Store) -> Result<()> {
        if store.db.latest_sequence_number() < self.sequence {
            return Err(Error::Damaged(
                "its log lacks commits that had reached the disk".into(),
            ));
        }
        Ok(())
    }

    pub fn check(&self, path: &Path, store: &Store) -> Result<()> {
        self.check_manifest(path)
            .and_then(|()| self.check_log(store))
    }
}
