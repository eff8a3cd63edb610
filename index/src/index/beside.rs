//! A second process's sight of the index, as a RocksDB secondary instance.

use std::path::Path;
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use rocksdb::DB;

use super::{Index, Role};
use crate::table::database_options;
use crate::{Error, Folder, Result};

impl Index {
    /// Opens a data folder for reading, whether or not a node is running on it. It shows what was committed by then.
    pub fn open_beside(data_dir: &Path) -> Result<Index> {
        let network = Folder::network_of(data_dir)?;
        let path = Folder::index_in(data_dir);
        if !Folder::has_index(data_dir) {
            return Err(Error::Absent(data_dir.to_owned()));
        }
        let mut tries = 0;
        loop {
            let scratch = tempfile::tempdir().map_err(Error::at(&std::env::temp_dir()))?;
            let (options, tables) = database_options();
            let opened = DB::open_cf_descriptors_as_secondary(&options, path.as_path(), scratch.path(), tables)
                .map_err(Error::from)
                .and_then(|db| {
                    read_what_is_new(&db)?;
                    let role = Role::Secondary { still: RwLock::default(), _scratch: scratch };
                    Index::with(db, path.clone(), network.clone(), role)
                });
            // The node may compact a file away between the reading of its name and its opening.
            match opened {
                Err(_) if tries < 10 => std::thread::sleep(Duration::from_millis(50)),
                settled => return settled,
            }
            tries += 1;
        }
    }

    /// Shows what the node has committed since. It waits for open views, and does nothing on the node's own index.
    pub fn catch_up(&self) -> Result<()> {
        let Role::Secondary { still, .. } = &self.0.role else { return Ok(()) };
        let _moving = still.write().unwrap_or_else(PoisonError::into_inner);
        read_what_is_new(self.db())?;
        self.refresh()
    }
}

/// A secondary reads the list of tables and then the logs. If the node flushed a log in between, that log's rows are
/// in neither, so this reads again until the tables have stood still.
fn read_what_is_new(db: &DB) -> Result<()> {
    let tables = || Ok::<_, Error>(db.live_files()?.into_iter().map(|file| file.name).collect::<Vec<_>>());
    for _ in 0..20 {
        let before = tables()?;
        db.try_catch_up_with_primary()?;
        db.try_catch_up_with_primary()?;
        if tables()? == before {
            break;
        }
    }
    Ok(())
}
