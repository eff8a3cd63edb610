//! Pins the files that were read on the operator's IPFS daemon. It follows the feed, so it slows nothing.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use sidelight_cas::{Cid, Kubo, KuboError, Progress, Walk, parse_cid};
use sidelight_index::Event;
use sidelight_ledger::on_a_core;
use sidelight_protocol::AnchorNumber;

use crate::stored::{fetched, reader, stored_block};
use crate::{Complaints, Error, Observer};

const BOOKMARK: &str = "pin";
const EVENTS_AT_ONCE: usize = 10_000;

struct WholeFile {
    root: Cid,
    blocks: Vec<Bytes>,
    skipped_links: bool,
}

impl WholeFile {
    async fn pin(&self, kubo: &Kubo) -> Result<(), KuboError> {
        let blocks = self.blocks.clone();
        if self.skipped_links { kubo.pin_each(blocks).await } else { kubo.pin(&self.root, blocks).await }
    }
}

impl Observer {
    pub(crate) async fn pin(&self) -> Result<Infallible, Error> {
        let Some(kubo) = &self.settings.pin else { return std::future::pending().await };
        let (mut complaints, mut progress) = (Complaints::default(), self.index.watch());
        let mut done = self.index.bookmark(BOOKMARK)?;
        loop {
            _ = progress.wait_for(|progress| progress.totals.events > done).await;
            let events: Vec<_> = self.index.view().events_after(done).take(EVENTS_AT_ONCE).collect::<Result<_, _>>()?;
            for (seq, event) in events {
                if let Event::Anchor { stamp, verdict: Some(_), .. } = event {
                    for file in self.whole_files(stamp.number).await? {
                        while let Err(error) = file.pin(kubo).await {
                            complaints.warn("pin", format_args!("pinning {}: {error}", file.root));
                            if error.refused {
                                break;
                            }
                            tokio::time::sleep(Duration::from_secs(2)).await;
                        }
                    }
                }
                done = seq;
            }
            self.index.set_bookmark(BOOKMARK, done)?;
        }
    }

    /// Each of an anchor's files that the index holds whole.
    async fn whole_files(&self, number: AnchorNumber) -> Result<Vec<WholeFile>, Error> {
        let index = self.index.clone();
        on_a_core(move || {
            let (view, mut files) = (index.view(), Vec::new());
            if let Some(anchor) =
                view.anchor(number)?.filter(|_| view.file_blocks_of(number).is_ok_and(|held| !held.is_empty()))
            {
                reader(&anchor, view.network()).read_all(|kind, uri| {
                    let mut walk = Walk::new(uri, kind.limit());
                    let end = walk.finish(|cid| stored_block(&view, cid))?;
                    if let (Progress::File(_), Some(root)) = (&end, parse_cid(uri)) {
                        let skipped_links = walk.skipped_links();
                        files.push(WholeFile {
                            root,
                            blocks: walk.into_blocks().into_values().collect(),
                            skipped_links,
                        });
                    }
                    Ok::<_, Error>(fetched(end))
                })?;
            }
            Ok(files)
        })
        .await
    }
}
