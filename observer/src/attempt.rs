//! One try at one anchor's files.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;
use sidelight_cas::{Cid, Progress, Session, Unavailable, Walk};
use sidelight_index::Anchor;
use sidelight_ledger::on_a_core;
use sidelight_protocol::files::{Batch, Fetched, FileKind, Step};
use sidelight_protocol::{AnchorNumber, Reason};

use crate::shelf::Shelf;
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
    /// False also if those that were reached serve nothing at all.
    pub answered: bool,
}

/// A large download is waiting for this block, and others need its place.
struct Stall {
    cid: Cid,
    limit: usize,
}

impl Attempt {
    pub fn new(observer: Arc<Observer>, number: AnchorNumber) -> Attempt {
        Attempt {
            session: observer.sources.session(number.0),
            observer,
            blocks: Blocks::new(),
            gave_up_on: None,
            reached: true,
            answered: true,
        }
    }

    /// What the files give now, unless that is what they gave before.
    pub async fn run(&mut self, anchor: &Anchor) -> Result<Option<(Batch, Blocks)>, Error> {
        // Most retries fail, and need not check the signatures in the files before the missing one again.
        if let Some(Reason::Missing { file, uri }) = &anchor.verdict.reason {
            let had: BTreeSet<Vec<u8>> =
                self.observer.index.view().file_blocks_of(anchor.number())?.into_iter().collect();
            let missing = matches!(self.file(*file, uri, None).await?, Fetched::Missing);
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

    /// Gives nothing if it had to let go of what it read: the files inflate to more than may be held now, or one stalled.
    async fn read(&mut self, anchor: &Anchor) -> Result<Option<Batch>, Error> {
        let mut reader = reader(anchor, self.observer.index.network());
        let mut weight = 0;
        loop {
            let (kind, uri) = reader.wants();
            let file = match self.walk(kind, uri).await? {
                Ok(file) => file,
                Err(stall) => {
                    let uri = uri.to_owned();
                    drop(reader);
                    return self.file(kind, &uri, Some(stall)).await.map(|_| None);
                }
            };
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

    /// Sees a file through to its end, however often it stalls.
    async fn file(&mut self, kind: FileKind, uri: &str, mut stall: Option<Stall>) -> Result<Fetched, Error> {
        loop {
            if let Some(stall) = stall {
                self.wait_aside(uri, stall).await;
            }
            match self.walk(kind, uri).await? {
                Ok(file) => return Ok(file),
                Err(again) => stall = Some(again),
            }
        }
    }

    /// Waits for one block with nothing in memory.
    async fn wait_aside(&mut self, uri: &str, Stall { cid, limit }: Stall) {
        let shelf = Shelf::put(self.observer.inbox.data_dir(), std::mem::take(&mut self.blocks)).await;
        self.session.allowance.give_way();
        let answer = self.session.block(&cid, limit).await;
        self.session.allowance.make_large().await;
        self.blocks = shelf.take().await;
        match answer {
            Ok(block) => self.blocks.extend([block.into_parts()]),
            Err(unavailable) => self.give_up_on(uri, unavailable),
        }
    }

    fn give_up_on(&mut self, uri: &str, Unavailable { reached, answered }: Unavailable) {
        self.answered &= answered;
        self.reached &= reached;
        self.gave_up_on = Some(uri.to_owned());
    }

    async fn walk(&mut self, kind: FileKind, uri: &str) -> Result<Result<Fetched, Stall>, Error> {
        let _timer = self.observer.stages.fetch.start_timer();
        let mut walk = Walk::new(uri, kind.limit());
        let end = loop {
            let cids = match walk.advance() {
                Progress::Needs(cids) => cids,
                end => break Ok(end),
            };
            if walk.is_graph() {
                self.session.allowance.make_large().await;
            }
            let (next, limit) = (cids[0], walk.block_limit());
            if let Some(bytes) = self.at_hand(&next).await? {
                walk.supply(&next, bytes);
                continue;
            }
            if self.gave_up_on.as_deref() == Some(uri) {
                break Ok(Progress::Needs(cids));
            }
            let answers = join_all(cids.iter().map(|cid| self.block(cid, limit)));
            let Some(answers) = self.session.allowance.unless_in_the_way(answers).await else {
                break Err(Stall { cid: next, limit });
            };
            for (cid, answer) in cids.iter().zip(answers) {
                match answer? {
                    Ok(bytes) => walk.supply(cid, bytes),
                    Err(unavailable) => self.give_up_on(uri, unavailable),
                }
            }
        };
        self.blocks.extend(walk.into_blocks());
        Ok(end.map(fetched))
    }

    async fn block(&self, cid: &Cid, limit: usize) -> Result<Result<Bytes, Unavailable>, Error> {
        Ok(match self.at_hand(cid).await? {
            Some(bytes) => Ok(bytes),
            None => self.session.block(cid, limit).await.map(|block| block.into_parts().1),
        })
    }

    async fn at_hand(&self, cid: &Cid) -> Result<Option<Bytes>, Error> {
        if let Some(bytes) = self.blocks.get(&cid.hash().to_bytes()) {
            return Ok(Some(bytes.clone()));
        }
        let stored =
            || Ok::<_, Error>(stored_block(&self.observer.index.view(), cid)?.or_else(|| self.observer.inbox.get(cid)));
        match stored()?.map(|bytes| self.session.allowance.try_grow(bytes.len()).then_some(bytes)) {
            Some(None) => self.session.allowance.make_large().await,
            found => return Ok(found.flatten()),
        }
        stored()
    }
}
