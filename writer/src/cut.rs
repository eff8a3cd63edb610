//! Turns waiting operations into a batch, stores its files, reads them back, and only then signs
//! its anchor.

use std::collections::HashMap;
use std::convert::Infallible;

use sidelight_base::{now, spawn_cpu};
use sidelight_cas::{Block, Cid, Priority, Urgency, Want, import, read_batch};
use sidelight_index::Tip;
use sidelight_ledger::Purpose;
use sidelight_protocol::files::{BatchReader, Terms, write_batch};
use sidelight_protocol::{AnchorString, FREE_OPERATIONS, LockId, Operation, Request, Suffix};

use crate::funds::Funding;
use crate::queue::Change;
use crate::rows::{AnchorVersion, InFlightBatch};
use crate::writer::Cache;
use crate::{Error, Writer};

/// The characters in every version 0 CID.
const CID_V0_LENGTH: usize = 46;

/// A batch's files, which its requests and lock id determine.
pub(crate) struct BatchFiles {
    /// The anchor string, without the prefix.
    pub anchor: String,
    files: Vec<ImportedFile>,
}

struct ImportedFile {
    root: Cid,
    blocks: Vec<Block>,
}

impl BatchFiles {
    /// Nothing if a file would pass its limit.
    pub fn write(requests: &[Request], lock_id: Option<&str>) -> Option<BatchFiles> {
        let mut files = Vec::new();
        let uri = write_batch(requests, lock_id, |file| {
            if !file.is_within_limits() {
                return Err(());
            }
            let (root, blocks) = import(&file.bytes);
            files.push(ImportedFile { root, blocks });
            Ok(root.to_string())
        })
        .ok()?;
        let count = requests.len() as u32;
        let anchor = AnchorString { count, uri: &uri }.to_string();
        Some(BatchFiles { anchor, files })
    }

    /// How many of the first requests fit every file, and their files.
    fn write_as_many_as_fit(requests: &[Request], lock_id: Option<&str>) -> (usize, BatchFiles) {
        let mut count = requests.len();
        loop {
            let lock_id = if needs_lock(count) { lock_id } else { None };
            if let Some(files) = BatchFiles::write(&requests[..count], lock_id) {
                return (count, files);
            }
            count = count * 7 / 8;
        }
    }
}

fn needs_lock(operations: usize) -> bool {
    operations > FREE_OPERATIONS as usize
}

impl Writer {
    /// Puts a new batch in flight, if one is due. The loop's next step sends its anchor. One that
    /// is `replacing` an abandoned batch is due at once, before a miner takes that.
    pub(crate) async fn cut_if_due(
        &self,
        replacing: Option<InFlightBatch>,
        tip: Tip,
        cache: &mut Cache,
    ) -> Result<(), Error> {
        let (limit, lock) = self.batch_limit()?;
        let Some(mut entries) = self.due_entries(limit as usize, replacing.is_some()) else {
            return Ok(());
        };
        self.check_tip(tip).await?;
        let network = self.index.network();

        // A batch that cannot be paid for is not worth writing, so an anchor of the same length is
        // funded first.
        let dummy_cid = "Q".repeat(CID_V0_LENGTH);
        let dummy_text = format!("{}{}.{dummy_cid}", network.prefix, entries.len());
        let purpose = Purpose::Anchor(&dummy_text);
        let mut price = self.anchor_price(tip, entries.len() as u32).await?;
        if let Some(old) = &replacing
            && let fees @ 1.. = self.fees_to_outbid(old).await?
        {
            price.outbid(fees, self.key.max_size(purpose, old.inputs.len() + 1));
        }
        let Funding { inputs, fee } = self
            .fund(purpose, price, replacing.as_ref(), tip, cache)
            .await?;

        let requests = self.queue().requests(&entries);
        let lock_id = lock.as_ref().map(|lock| LockId::encode(&lock.id));
        let (count, files) = {
            let lock_id = lock_id.clone();
            spawn_cpu(move || BatchFiles::write_as_many_as_fit(&requests, lock_id.as_deref())).await
        };
        entries.truncate(count);
        self.publish(&files).await?;
        let terms = Terms {
            writer: self.key.writer(),
            lock_duration: network.lock_duration,
            locks: lock.into_iter().collect(),
        };
        self.read_back(&files, &entries, terms).await?;

        // Storing the files takes time, and blocks that came meanwhile have passed nothing over.
        let signed_at = self.ledger.info().await?.headers;
        let text = format!("{}{}", network.prefix, files.anchor);
        let transaction = self
            .key
            .sign(Purpose::Anchor(&text), &inputs, fee)
            .ok_or(Error::Behind)?;
        let txid = transaction.txid;
        let version = AnchorVersion {
            transaction,
            fee,
            input_count: inputs.len(),
            signed_at,
        };
        let batch = InFlightBatch {
            entries,
            lock_id: if needs_lock(count) { lock_id } else { None },
            anchor: files.anchor,
            inputs,
            versions: vec![version],
        };
        let mut queue = self.queue();
        let number = queue.next_number();
        queue.commit(vec![Change::Batch(number, Some(batch))])?;
        cache.published.insert(number);
        tracing::info!("cut a batch of {count}: transaction {txid}, paying {fee} sat");
        self.wake.notify_one();
        Ok(())
    }

    /// The next batch's entries, if it is time for it: the one of each DID that ranks highest.
    fn due_entries(&self, limit: usize, is_urgent: bool) -> Option<Vec<u64>> {
        let queue = self.queue();
        let mut best = HashMap::new();
        let mut oldest = None;
        for (number, entry) in queue.waiting() {
            let Some(rank) = queue.rank(number) else {
                continue;
            };
            oldest.get_or_insert(entry.accepted_at);
            let chosen = best.entry(entry.request.suffix()).or_insert((rank, number));
            *chosen = (rank, number).min(*chosen);
        }
        // A clock that was put back must not hold the queue.
        let waited = now().abs_diff(oldest?);
        let mut entries: Vec<u64> = best.into_values().map(|(_, number)| number).collect();
        entries.sort_unstable();
        entries.truncate(limit);
        let has_timed_out = waited >= self.settings.batch_timeout.as_millis() as u64;
        (is_urgent || has_timed_out || entries.len() == limit).then_some(entries)
    }

    /// Pins the files, and hands them to this node's own observer, which then needs no source for
    /// them.
    pub(crate) async fn publish(&self, files: &BatchFiles) -> Result<(), Error> {
        for ImportedFile { root, blocks } in &files.files {
            for block in blocks {
                self.inbox.put(block)?;
                self.kubo.put(block, false).await?;
            }
            self.kubo.pin(root).await?;
        }
        Ok(self.inbox.notify()?)
    }

    /// Checks that the daemon serves the files, and that an observer would find these very
    /// operations in them.
    async fn read_back(
        &self,
        files: &BatchFiles,
        entries: &[u64],
        terms: Terms,
    ) -> Result<(), Error> {
        let session = self.read_back.session();
        let priority = Priority {
            urgency: Urgency::Live,
            order: 0,
        };
        let mut served = HashMap::new();
        for block in files.files.iter().flat_map(|file| &file.blocks) {
            let cid = Cid::read_bytes(block.multihash())
                .map_err(|error| Error::ReadBack(error.to_string()))?;
            let want = Want {
                cid,
                max_bytes: block.bytes().len(),
                timeout: self.ipfs_timeout,
                priority,
            };
            let Ok(download) = session.block(&want).await else {
                return Err(Error::ReadBack(format!("the daemon does not serve {cid}")));
            };
            served.insert(block.multihash().to_vec(), download.block.bytes().to_vec());
        }
        let anchor = AnchorString::parse(&files.anchor)
            .ok_or_else(|| Error::ReadBack("its anchor string is malformed".into()))?;
        let reader = BatchReader::new(anchor, Some(terms));
        let Ok((batch, _)) = spawn_cpu(move || {
            read_batch(reader, |multihash| {
                Ok::<_, Infallible>(served.get(multihash).cloned())
            })
        })
        .await;
        if let Some(reason) = batch.verdict.reason {
            return Err(Error::ReadBack(reason.to_string()));
        }
        let read: HashMap<Suffix, Operation> = batch.operations.into_iter().collect();
        let queue = self.queue();
        for number in entries {
            let is_intact = queue
                .entries
                .get(number)
                .is_some_and(|entry| read.get(&entry.request.suffix()) == Some(&entry.operation));
            if !is_intact {
                return Err(Error::ReadBack(
                    "an operation differs from the one accepted".into(),
                ));
            }
        }
        Ok(())
    }
}
