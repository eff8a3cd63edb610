//! How much of the store is known to have reached the disk.
//!
//! RocksDB takes a manifest or a log that ends early for a write that a power cut tore. It goes on
//! without the rest, and deletes the files that it no longer knows of. The sync point tells
//! such damage from a power cut.

use std::fs::File;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::sidecar;
use super::store::{Manifest, Store};
use crate::{Error, Result};

const FILE_NAME: &str = "witness.json";

/// Where the manifest and the log ended when they were last synced.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct SyncPoint {
    manifest: String,
    manifest_length: u64,
    /// RocksDB's number for the last row written.
    sequence: u64,
}

impl SyncPoint {
    /// Read it before the store is opened, since a running node moves both on. An older release
    /// kept none.
    pub fn read(path: &Path) -> Option<SyncPoint> {
        sidecar::read(&path.join(FILE_NAME))
    }

    /// Syncs what has been written since the last time, and saves the new sync point.
    pub fn record(path: &Path, store: &Store) -> Result<()> {
        let Manifest { name, length, .. } = Manifest::of(path);
        let sync_point = SyncPoint {
            manifest: name,
            manifest_length: length,
            sequence: store.db.latest_sequence_number(),
        };
        if SyncPoint::read(path).as_ref() == Some(&sync_point) {
            return Ok(());
        }
        store.db.flush_wal(true).map_err(Error::writing)?;
        // If either step fails, the last sync point still holds.
        let manifest = File::open(path.join(&sync_point.manifest));
        if manifest.and_then(|file| file.sync_data()).is_ok() {
            _ = sidecar::write(&path.join(FILE_NAME), &sync_point);
        }
        Ok(())
    }

    /// Fails if the manifest is older or shorter than the one that was synced.
    pub fn check_manifest(&self, path: &Path) -> Result<()> {
        let Manifest { name, length, .. } = Manifest::of(path);
        // Manifests are numbered upwards, so a longer name is a later one.
        let found = (name.len(), &name, length);
        let recorded = (self.manifest.len(), &self.manifest, self.manifest_length);
        if found < recorded {
            return Err(Error::Damaged(format!(
                "its file {} is cut short or gone",
                self.manifest
            )));
        }
        Ok(())
    }

    /// Fails if the store lacks rows that were synced.
    pub fn check_log(&self, store: &Store) -> Result<()> {
        if store.db.latest_sequence_number() < self.sequence {
            return Err(Error::Damaged(
                "its log lacks commits that had reached the disk".into(),
            ));
        }
        Ok(())
    }

    pub fn check(&self, path: &Path, store: &Store) -> Result<()> {
        self.check_manifest(path)?;
        self.check_log(store)
    }
}
