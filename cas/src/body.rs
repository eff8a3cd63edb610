//! Receives one block, within limits on size, time and memory.

use std::sync::Arc;
use std::time::Duration;

use reqwest::Response;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout_at};

use crate::address::{Block, Cid};
use crate::failure::Failure;
use crate::http::cause;

/// Past each of these sizes, a source may be sending only so many blocks at once. The others wait
/// their turn, which bounds memory and keeps a thin line from being shared so widely that every
/// block is late.
const SIZE_CLASSES: [(usize, usize); 2] = [(16 << 10, 16), ((1 << 20) + 1024, 2)];
/// Each time that this much has arrived, a request gets its time-out once more, up to
/// [`MAX_EXTENSIONS`] times.
const EXTENSION_BYTES: usize = 32 << 10;
const MAX_EXTENSIONS: usize = 3;

/// A verified block. It counts against its source's memory until it is dropped, so store it at
/// once.
#[derive(Debug)]
pub struct Download {
    pub block: Block,
    /// How long the source took to give it. Waiting for a turn does not count.
    pub took: Duration,
    _permits: Vec<OwnedSemaphorePermit>,
}

/// Receives the blocks of one source.
#[derive(Debug)]
pub(crate) struct Receiver {
    permits: [Arc<Semaphore>; SIZE_CLASSES.len()],
}

impl Receiver {
    pub fn new() -> Receiver {
        Receiver {
            permits: SIZE_CLASSES.map(|(_, at_once)| Arc::new(Semaphore::new(at_once))),
        }
    }

    /// Reads the answer to a request that was sent at `sent`, and checks it against `cid`.
    pub async fn receive(
        &self,
        mut response: Response,
        cid: &Cid,
        max_bytes: usize,
        sent: Instant,
        timeout: Duration,
    ) -> Result<Download, Failure> {
        let announced = response.content_length().unwrap_or(0) as usize;
        let (mut bytes, mut permits, mut waited) = (Vec::new(), Vec::new(), Duration::ZERO);
        let mut last_heard = Instant::now();
        loop {
            let size = announced.max(bytes.len());
            if size > max_bytes {
                return Err(Failure::Endless);
            }
            while SIZE_CLASSES
                .get(permits.len())
                .is_some_and(|(class, _)| size > *class)
            {
                let waiting_since = Instant::now();
                let permit = self.permits[permits.len()].clone().acquire_owned().await;
                permits.push(permit.expect("the semaphore is never closed"));
                waited += waiting_since.elapsed();
                last_heard = Instant::now();
            }
            bytes.reserve(size - bytes.len());
            let extensions = (bytes.len() / EXTENSION_BYTES).min(MAX_EXTENSIONS) as u32;
            match timeout_at(sent + waited + timeout * (1 + extensions), response.chunk()).await {
                Ok(Ok(Some(chunk))) => bytes.extend_from_slice(&chunk),
                Ok(Ok(None)) => break,
                Ok(Err(broken)) => return Err(Failure::Down(cause(broken))),
                Err(_) if last_heard.elapsed() < timeout / 2 => return Err(Failure::Unfinished),
                Err(_) => return Err(Failure::Slow),
            }
            last_heard = Instant::now();
        }
        // Kubo reports a failure after its headers by ending the stream, which then holds nothing.
        let failure = if bytes.is_empty() {
            Failure::Lacks
        } else {
            Failure::Lied
        };
        let block = Block::verified(cid.hash().to_bytes(), bytes.into()).ok_or(failure)?;
        Ok(Download {
            block,
            took: sent.elapsed().saturating_sub(waited),
            _permits: permits,
        })
    }
}
