//! Turns waiting operations into a batch, stores its files, reads them back, and only then signs
//! its anchor.

use std::collections::{HashMap, HashSet};
use std::convert::Infallible;
use std::time::Duration;

use sidelight_base::{now, spawn_cpu};
use sidelight_cas::{Block, Cid, Priority, Urgency, Want, import, read_batch};
use sidelight_index::Tip;
use sidelight_ledger::Purpose;
use sidelight_protocol::files::{BatchReader, Terms, write_batch};
use sidelight_protocol::{AnchorString, FREE_OPERATIONS, LockId, Operation, Request, Suffix};

use crate::queue::{Change, Flight, Version};
use crate::writer::Memory;
use crate::{Error, Writer};

/// A batch's files, which its requests and lock id determine.
pub(crate) struct Files {
    /// The anchor string, without the prefix.
    pub anchor: String,
    files: Vec<(Cid, Vec<Block>)>,
}

impl Files {
    /// Nothing if a file would pass its limit.
    pub fn write(requests: &[Request], lock_id: Option<&str>) -> Option<Files> {
        let mut files = Vec::new();
        let uri = write_batch(requests, lock_id, |file| {
            let (root, blocks) = file
                .is_within_limits()
                .then(|| import(&file.bytes))
                .ok_or(())?;
            files.push((root, blocks));
            Ok::<_, ()>(root.to_string())
        });
        Some(Files {
            anchor: AnchorString {
                count: requests.len() as u32,
                uri: &uri.ok()?,
            }
            .to_string(),
            files,
        })
    }

    /// As many of the first requests as fit every file, and their files.
    fn fit(mut requests: &[Request], lock_id: Option<&str>) -> (usize, Files) {
        loop {
            match Files::write(
                requests,
                lock_id.filter(|_| requests.len() > FREE_OPERATIONS as usize),
            ) {
                Some(files) => return (requests.len(), files),
                None => requests = &requests[..requests.len() * 7 / 8],
            }
        }
    }
}

impl Writer {
    pub(crate) async fn cut_if_due(&self, tip: Tip, memory: &mut Memory) -> Result<(), Error> {
        let (limit, lock) = self.batch_limit()?;
        let Some(mut entries) = self.due(limit as usize) else {
            return Ok(());
        };
        // A batch that cannot be paid for is not worth writing. Every version 0 CID is as long as
        // this one.
        let like = format!(
            "{}{}.{}",
            self.index.network().prefix,
            entries.len(),
            "Q".repeat(46)
        );
        let price = self.price(tip, entries.len() as u32).await?;
        let (inputs, fee) = self
            .fund((Purpose::Anchor(&like), price), (&[], 0), tip, memory)
            .await?;

        let (requests, lock_id) = (
            self.queue().requests(&entries),
            lock.as_ref().map(|lock| LockId::encode(&lock.id)),
        );
        let named = lock_id.clone();
        let (count, files) = spawn_cpu(move || Files::fit(&requests, named.as_deref())).await;
        entries.truncate(count);
        self.publish(&files).await?;
        let terms = Terms {
            writer: self.key.writer(),
            lock_duration: self.index.network().lock_duration,
            locks: lock.into_iter().collect(),
        };
        self.read_back(&files, &entries, terms).await?;

        let text = format!("{}{}", self.index.network().prefix, files.anchor);
        let signed = self
            .key
            .sign(Purpose::Anchor(&text), &inputs, fee)
            .ok_or(Error::Behind)?;
        let (txid, lock_id) = (
            signed.txid,
            lock_id.filter(|_| count > FREE_OPERATIONS as usize),
        );
        let versions = vec![Version {
            signed,
            fee,
            inputs: inputs.len(),
            height: tip.height,
        }];
        let mut queue = self.queue();
        let number = queue.next_number();
        queue.commit(vec![Change::Flight(
            number,
            Some(Flight {
                entries,
                lock_id,
                anchor: files.anchor,
                inputs,
                versions,
            }),
        )])?;
        memory.published.insert(number);
        tracing::info!("cut a batch of {count}: transaction {txid}, paying {fee} sat");
        self.wake.notify_one();
        Ok(())
    }

    /// The next batch's entries, one for each DID, if it is time for it.
    fn due(&self, limit: usize) -> Option<Vec<u64>> {
        let (mut queue, mut dids) = (self.queue(), HashSet::new());
        let oldest = queue.waiting().map(|(_, entry)| entry.accepted_at).next()?;
        let entries: Vec<u64> = queue
            .waiting()
            .filter(|(_, entry)| dids.insert(entry.request.suffix()))
            .map(|(number, _)| number)
            .take(limit)
            .collect();
        // A clock that was put back must not hold the queue.
        let due = entries.len() == limit
            || now().abs_diff(oldest) >= self.settings.batch_timeout.as_millis() as u64;
        due.then(|| {
            queue.cutting = entries.iter().copied().collect();
            entries
        })
    }

    /// Pins the files, and hands them to this node's own observer, which then needs no source for
    /// them.
    pub(crate) async fn publish(&self, files: &Files) -> Result<(), Error> {
        for (root, blocks) in &files.files {
            for block in blocks {
                self.inbox.put(block)?;
                self.kubo.put(block, false).await?;
            }
            self.kubo.pin(root).await?;
        }
        Ok(self.inbox.notify()?)
    }

    async fn read_back(&self, files: &Files, entries: &[u64], terms: Terms) -> Result<(), Error> {
        let session = self.read_back.session();
        let priority = Priority {
            urgency: Urgency::Live,
            order: 0,
        };
        let mut served = HashMap::new();
        for block in files.files.iter().flat_map(|(_, blocks)| blocks) {
            let cid = Cid::read_bytes(block.multihash())
                .map_err(|error| Error::ReadBack(error.to_string()))?;
            let want = Want {
                cid,
                max_bytes: block.bytes().len(),
                timeout: self.ipfs_timeout,
                priority,
            };
            let Ok(download) = session.block(&want, &mut Duration::default()).await else {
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
        let (read, queue): (HashMap<Suffix, Operation>, _) =
            (batch.operations.into_iter().collect(), self.queue());
        let same = |number| {
            queue
                .entries
                .get(number)
                .is_some_and(|entry| read.get(&entry.request.suffix()) == Some(&entry.operation))
        };
        if entries.iter().all(same) {
            Ok(())
        } else {
            Err(Error::ReadBack(
                "an operation differs from the one accepted".into(),
            ))
        }
    }
}
