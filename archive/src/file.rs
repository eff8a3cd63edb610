//! An archive as bytes: a signature, the format, records behind their lengths, and the SHA-256 of
//! all that.

use std::io::{self, Read, Write};

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use sidelight_cas::MAX_GRAPH_BLOCKS;
use sidelight_index::{Tip, View};
use sidelight_protocol::{LedgerHash, Network};

use crate::export::Extent;
use crate::record::{FORMAT, Head, Record};
use crate::{Error, OnProgress, export};

const SIGNATURE: &[u8; 18] = b"sidelight archive\n";
/// The longest record lists the blocks of a batch's five files, each by a multihash of up to 140
/// bytes. A Bitcoin block's record is shorter, even if every transaction in it spends a script of
/// the greatest size.
const MAX_RECORD: u32 = (5 * MAX_GRAPH_BLOCKS * 160) as u32;

/// Whether these can be an archive's first bytes.
pub fn may_begin_with(bytes: &[u8]) -> bool {
    bytes
        .iter()
        .zip(SIGNATURE)
        .all(|(byte, expected)| byte == expected)
}

/// What was written.
#[derive(Clone, Debug)]
pub struct Created {
    pub checksum: [u8; 32],
    /// The anchors whose parents the index lacks.
    pub unproven_anchors: Vec<LedgerHash>,
}

/// Writes all that the index is derived from, or a part of it.
pub fn create(
    view: &View<'_>,
    extent: &Extent,
    out: impl Write,
    on_progress: OnProgress<'_>,
) -> Result<Created, Error> {
    let mut out = Hashed {
        inner: out,
        hasher: Sha256::new(),
    };
    out.write(SIGNATURE)?;
    out.write(&FORMAT.to_be_bytes())?;
    let mut totals = view.totals()?;
    let last = *extent.heights.end();
    // One that ends early is a whole archive of the chain as it was then, but for the outputs that
    // could be locks.
    let locks_from = export::head(view.network(), totals)
        .locks_from
        .min(last.plus(1));
    if totals.tip.is_some_and(|tip| last < tip.height) {
        totals.tip = view.block(last)?.map(|block| Tip {
            height: last,
            hash: block.hash,
            time: block.time,
        });
    }
    let head = Head {
        locks_from,
        ..export::head(view.network(), totals)
    };
    out.put(&head)?;
    let mut height = head.network.genesis_height.minus(1);
    let unproven_anchors = export::records(view, &head, extent, |record| {
        height = height.plus(matches!(record, Record::Block { .. }).into());
        match on_progress(height, head.tip.unwrap_or_default().0) {
            true => out.put(&record),
            false => Err(Error::Interrupted),
        }
    })?;
    let checksum: [u8; 32] = out.hasher.finalize().into();
    out.inner.write_all(&checksum)?;
    out.inner.flush()?;
    Ok(Created {
        checksum,
        unproven_anchors,
    })
}

pub(crate) struct Hashed<T> {
    inner: T,
    hasher: Sha256,
}

impl<W: Write> Hashed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.hasher.update(bytes);
        self.inner.write_all(bytes)
    }

    fn put(&mut self, record: &impl Serialize) -> Result<(), Error> {
        let bytes = postcard::to_stdvec(record).map_err(io::Error::other)?;
        self.write(&(bytes.len() as u32).to_be_bytes())?;
        Ok(self.write(&bytes)?)
    }
}

impl<R: Read> Hashed<R> {
    /// Reads the head, which must be of this network.
    pub fn open(inner: R, network: &Network) -> Result<(Hashed<R>, Head), Error> {
        let mut archive = Hashed {
            inner,
            hasher: Sha256::new(),
        };
        let head = archive.head()?;
        match head.network.difference_from(network) {
            Some(difference) => Err(Error::OtherNetwork(difference)),
            None => Ok((archive, head)),
        }
    }

    fn read(&mut self, length: usize) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        self.inner
            .by_ref()
            .take(length as u64)
            .read_to_end(&mut bytes)?;
        self.hasher.update(&bytes);
        if bytes.len() == length {
            Ok(bytes)
        } else {
            Err(Error::Cut)
        }
    }

    fn number(&mut self) -> Result<u32, Error> {
        Ok(self
            .read(4)?
            .into_iter()
            .fold(0, |number, byte| number << 8 | u32::from(byte)))
    }

    fn head(&mut self) -> Result<Head, Error> {
        match self.read(SIGNATURE.len()) {
            Err(Error::Io(error)) => return Err(error.into()),
            Ok(bytes) if bytes == SIGNATURE => {}
            _ => return Err(Error::NotAnArchive),
        }
        match self.number()? {
            1..=FORMAT => self.take(),
            0 => Err(Error::NotAnArchive),
            newer => Err(Error::NewerFormat(newer)),
        }
    }

    pub fn take<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let unreadable = || Error::Damaged("a record is unreadable".into());
        let length = Some(self.number()?)
            .filter(|length| *length <= MAX_RECORD)
            .ok_or_else(unreadable)?;
        postcard::from_bytes(&self.read(length as usize)?).map_err(|_| unreadable())
    }

    pub fn check_sum(&mut self) -> Result<(), Error> {
        let expected = self.hasher.clone().finalize();
        if self.read(expected.len())? != expected[..] {
            return Err(Error::Damaged("its checksum does not match".into()));
        }
        match self.read(1) {
            Err(Error::Cut) => Ok(()),
            _ => Err(Error::Damaged("it goes on after its end".into())),
        }
    }
}
