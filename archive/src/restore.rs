//! Builds a data folder's index from an archive.

use std::fs;
use std::io::Read;
use std::path::{Path, PathBuf};

use sidelight_index::{Folder, Index, Rescue};
use sidelight_protocol::{Height, Network};

use crate::file::Hashed;
use crate::rebuild::build_in;
use crate::record::Record;
use crate::reindex::copy_files;
use crate::replay::Replay;
use crate::{Error, Losses, OnProgress, Summary};

pub struct Restore<'a> {
    /// Whose word the blocks will rest on.
    pub source: &'a str,
    pub data_dir: &'a Path,
    pub network: &'a Network,
    /// Whether an index that is there may be replaced. The rest of the folder stays in any case.
    pub may_replace: bool,
}

pub struct Restored {
    pub summary: Summary,
    pub has_replaced: bool,
    /// Where the old index is kept, if it may hold something that the new one lacks.
    pub set_aside: Option<PathBuf>,
}

impl Restore<'_> {
    /// If it fails, the folder is as it was.
    pub fn from(&self, archive: impl Read, on_progress: OnProgress<'_>) -> Result<Restored, Error> {
        let Restore {
            data_dir, network, ..
        } = *self;
        let (mut archive, head) = Hashed::open(archive, network)?;
        let made: Vec<&Path> = data_dir
            .ancestors()
            .take_while(|folder| !folder.exists())
            .collect();
        let was_labelled = Folder::network_of(data_dir).is_ok();
        let folder = Folder::claim(data_dir, network)?;
        let has_replaced = Folder::has_index(data_dir);
        if has_replaced && !self.may_replace {
            return Err(Error::NotEmpty(data_dir.to_owned()));
        }
        let restored = build_in(&folder, |index| {
            if let Some((last, _)) = head.tip {
                index.committer()?.change_trust(|trust| {
                    trust.rest_on(network.genesis_height, last, self.source)
                })?;
            }
            let mut replay = Replay::new(index, &head, on_progress)?;
            let summary = loop {
                match archive.take()? {
                    Record::End => break archive.check_sum().and_then(|()| replay.finish())?,
                    record => replay.take(record)?,
                }
            };
            let set_aside = match has_replaced {
                true => take_over(&folder, index, on_progress)?,
                false => None,
            };
            Ok(Restored {
                summary,
                has_replaced,
                set_aside,
            })
        });
        if restored.is_err() && !was_labelled {
            folder.abandon()?;
            made.into_iter()
                .for_each(|folder| _ = fs::remove_dir(folder));
        }
        restored
    }
}

/// Copies the old index's IPFS blocks, which may be the last copies. It keeps that index too, if it
/// is damaged or has scanned further.
fn take_over(
    folder: &Folder,
    new: &Index,
    on_progress: OnProgress<'_>,
) -> Result<Option<PathBuf>, Error> {
    let is_covered = match Rescue::open(folder) {
        Ok(old) => {
            let mut losses = Losses::default();
            copy_files(&old, new, &mut losses, on_progress)?;
            new.committer()?.keep_arrivals(&old.view())?;
            let height =
                |totals: sidelight_index::Totals| totals.tip.map_or(Height(0), |tip| tip.height);
            let is_behind = old
                .totals()
                .is_some_and(|old| height(old) <= height(new.totals()));
            is_behind && losses.is_empty() && !old.may_lack_commits()
        }
        Err(_) => false,
    };
    Ok((!is_covered)
        .then(|| folder.set_index_aside("replaced"))
        .transpose()?)
}
