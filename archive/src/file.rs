//! An archive as bytes: a signature, the format, records behind their lengths, and the SHA-256 of
//! all that.

use std::fs;
use std::io::{self, Read, Write};
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};
use sidelight_cas::MAX_GRAPH_BLOCKS;
use sidelight_index::{Folder, View};
use sidelight_protocol::Network;

use crate::rebuild::build_in;
use crate::record::{FORMAT, Head, Record};
use crate::replay::Replay;
use crate::{Error, OnProgress, Summary, export};

const SIGNATURE: &[u8; 18] = b"sidelight archive\n";
/// The longest record lists the blocks of a batch's five files, each by a multihash of up to 140
/// bytes. A Bitcoin block's record is shorter, even if every transaction in it spends a script of
/// the greatest size.
const MAX_RECORD: u32 = (5 * MAX_GRAPH_BLOCKS * 160) as u32;

/// Writes all that the index is derived from. Returns the archive's checksum.
pub fn create(
    view: &View<'_>,
    out: impl Write,
    on_progress: OnProgress<'_>,
) -> Result<[u8; 32], Error> {
    let mut out = Hashed {
        inner: out,
        hasher: Sha256::new(),
    };
    out.write(SIGNATURE)?;
    out.write(&FORMAT.to_be_bytes())?;
    let head = export::head(view.network(), view.totals()?);
    out.put(&head)?;
    let mut height = head.network.genesis_height.minus(1);
    export::records(view, &head, |record| {
        height = height.plus(matches!(record, Record::Block { .. }).into());
        match on_progress(height, head.tip.unwrap_or_default().0) {
            true => out.put(&record),
            false => Err(Error::Interrupted),
        }
    })?;
    let checksum: [u8; 32] = out.hasher.finalize().into();
    out.inner.write_all(&checksum)?;
    out.inner.flush()?;
    Ok(checksum)
}

/// Builds a data folder that has no index. If it fails, the folder is as it was.
pub fn restore(
    archive: impl Read,
    data_dir: &Path,
    network: &Network,
    on_progress: OnProgress<'_>,
) -> Result<Summary, Error> {
    let mut archive = Hashed {
        inner: archive,
        hasher: Sha256::new(),
    };
    let head = archive.head()?;
    if let Some(difference) = head.network.difference_from(network) {
        return Err(Error::OtherNetwork(difference));
    }
    let made: Vec<&Path> = data_dir
        .ancestors()
        .take_while(|folder| !folder.exists())
        .collect();
    let was_labelled = Folder::network_of(data_dir).is_ok();
    let folder = Folder::claim(data_dir, network)?;
    if Folder::has_index(data_dir) {
        return Err(Error::NotEmpty(data_dir.to_owned()));
    }
    let restored = build_in(&folder, |index| {
        let mut replay = Replay::new(index, &head, on_progress)?;
        loop {
            match archive.take()? {
                Record::End => return archive.check_sum().and_then(|()| replay.finish()),
                record => replay.take(record)?,
            }
        }
    });
    if restored.is_err() && !was_labelled {
        folder.abandon()?;
        made.into_iter()
            .for_each(|folder| _ = fs::remove_dir(folder));
    }
    restored
}

struct Hashed<T> {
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
            FORMAT => self.take(),
            0 => Err(Error::NotAnArchive),
            newer => Err(Error::NewerFormat(newer)),
        }
    }

    fn take<T: DeserializeOwned>(&mut self) -> Result<T, Error> {
        let unreadable = || Error::Damaged("a record is unreadable".into());
        let length = Some(self.number()?)
            .filter(|length| *length <= MAX_RECORD)
            .ok_or_else(unreadable)?;
        postcard::from_bytes(&self.read(length as usize)?).map_err(|_| unreadable())
    }

    fn check_sum(&mut self) -> Result<(), Error> {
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
