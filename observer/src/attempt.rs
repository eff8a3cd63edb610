//! One try at one anchor's files.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use sidelight_cas::{Cid, Progress, Session, Unavailable, Walk};
use sidelight_index::Anchor;
use sidelight_ledger::on_a_core;
use sidelight_protocol::Reason;
use sidelight_protocol::files::{Batch, Fetched, FileKind, Step};

use crate::stored::{Blocks, fetched, reader, stored_block};
use crate::{Error, Observer};

pub(crate) struct Attempt {
    observer: Arc<Observer>,
    /// Holds the try's claim on memory until what it read has been committed.
    session: Session,
    blocks: Blocks,
    /// The file that this try has already found missing.
    gave_up_on: Option<String>,
    /// False if the try ended at a block for which no source could be reached.
    pub reached: bool,
}

impl Attempt {
    pub fn new(observer: Arc<Observer>) -> Attempt {
        Attempt {
            session: observer.sources.session(),
            observer,
            blocks: Blocks::new(),
            gave_up_on: None,
            reached: true,
        }
    }

    /// What the files give now, unless that is what they gave before.
    pub async fn run(&mut self, anchor: &Anchor) -> Result<Option<(Batch, Blocks)>, Error> {
        // Most retries fail, and need not check the signatures in the files before the missing one again.
        if let Some(Reason::Missing { file, uri }) = &anchor.verdict.reason {
            let had: BTreeSet<Vec<u8>> =
                self.observer.index.view().file_blocks_of(anchor.number())?.into_iter().collect();
            let missing = matches!(self.file(*file, uri).await?, Fetched::Missing);
            if missing && self.blocks.keys().all(|multihash| had.contains(multihash)) {
                return Ok(None);
            }
        }
        let batch = loop {
            match self.read(anchor).await? {
                Some(batch) => break batch,
                None => self.session.allowance.make_large().await,
            }
        };
        Ok((self.reached || !self.blocks.is_empty()).then(|| (batch, std::mem::take(&mut self.blocks))))
    }

    /// Gives nothing if the files inflate to more than may be held now.
    async fn read(&mut self, anchor: &Anchor) -> Result<Option<Batch>, Error> {
        let mut reader = reader(anchor, self.observer.index.network());
        let mut weight = 0;
        loop {
            let (kind, uri) = reader.wants();
            let file = self.file(kind, uri).await?;
            let stage = self.observer.stages.read.clone();
            let step = on_a_core(move || stage.observe_closure_duration(|| reader.feed(file))).await;
            if !self.session.allowance.try_grow(step.weight().saturating_sub(weight)) {
                return Ok(None);
            }
            weight = step.weight();
            match step {
                Step::More(next) => reader = next,
                Step::Done(batch) => return Ok(Some(batch)),
            }
        }
    }

    async fn file(&mut self, kind: FileKind, uri: &str) -> Result<Fetched, Error> {
        let _timer = self.observer.stages.fetch.start_timer();
        let mut walk = Walk::new(uri, kind.limit());
        let end = loop {
            let cids = match walk.advance() {
                Progress::Needs(cids) => cids,
                end => break end,
            };
            if walk.is_graph() {
                self.session.allowance.make_large().await;
            }
            let online = self.gave_up_on.as_deref() != Some(uri);
            let answers = join_all(cids.iter().map(|cid| self.block(cid, walk.block_limit(), online))).await;
            let mut lacking = None;
            for (cid, answer) in cids.iter().zip(answers) {
                match answer? {
                    Ok(bytes) => walk.supply(cid, bytes),
                    Err(unavailable) => _ = lacking.get_or_insert(unavailable),
                }
            }
            if let Some(Unavailable { reached }) = lacking {
                self.reached &= reached;
                self.gave_up_on = Some(uri.to_owned());
                break walk.advance();
            }
        };
        self.blocks.extend(walk.into_blocks());
        Ok(fetched(end))
    }

    async fn block(&self, cid: &Cid, limit: usize, online: bool) -> Result<Result<Bytes, Unavailable>, Error> {
        if let Some(bytes) = self.blocks.get(&cid.hash().to_bytes()) {
            return Ok(Ok(bytes.clone()));
        }
        let at_hand =
            || Ok::<_, Error>(stored_block(&self.observer.index.view(), cid)?.or_else(|| self.observer.inbox.get(cid)));
        if let Some(bytes) = at_hand()? {
            if self.session.allowance.try_grow(bytes.len()) {
                return Ok(Ok(bytes));
            }
            drop(bytes);
            self.session.allowance.make_large().await;
            return Ok(at_hand()?.ok_or(Unavailable { reached: false }));
        }
        Ok(match online {
            true => self.session.block(cid, limit).await.map(|block| block.into_parts().1),
            false => Err(Unavailable { reached: true }),
        })
    }
}
