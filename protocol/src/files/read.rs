//! Reads a batch one file at a time, and says what it yields. The caller fetches what the reader
//! asks for.

use rayon::prelude::*;

use super::parse::{self, CoreIndex, ProvisionalIndex};
use super::{FileKind, gzip, text};
use crate::json::Json;
use crate::{
    AnchorString, Claim, Counts, Flaw, Hash, Kind, Lock, Operation, ReadDelta, Reason, SignedData,
    Suffix, Verdict, Violation, Writer, lock,
};

/// What the ledger says of a batch.
#[derive(Clone, Debug)]
pub struct Terms {
    pub writer: Writer,
    pub lock_duration: u32,
    /// The writer's locks in force at the anchor's height.
    pub locks: Vec<Lock>,
}

/// The answer to [`BatchReader::wants`].
#[derive(Clone, Debug)]
pub enum Fetched {
    /// Bytes that match the file's CID.
    File(Vec<u8>),
    Missing,
    /// The URI can never give a valid file, for this reason.
    Invalid(String),
}

/// What an anchor yields.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Batch {
    pub verdict: Verdict,
    /// At most one for each DID. Unusable ones are here too, so that their owners can be told why.
    pub operations: Vec<(Suffix, Operation)>,
    /// The inflated size of the files that were valid, which is about what the operations take in
    /// memory.
    pub weight: usize,
}

#[derive(Debug)]
pub enum Step {
    More(Box<BatchReader>),
    Done(Batch),
}

#[derive(Debug)]
pub struct BatchReader {
    terms: Option<Terms>,
    count: u32,
    weight: usize,
    wanted: (FileKind, String),
    core: CoreIndex,
    provisional: Option<ProvisionalIndex>,
    recover_proofs: Vec<SignedData>,
    deactivate_proofs: Vec<SignedData>,
    update_proofs: Vec<SignedData>,
    deltas: Vec<ReadDelta>,
}

impl BatchReader {
    /// Without `terms` the lock is not looked at.
    pub fn new(anchor: AnchorString<'_>, terms: Option<Terms>) -> Box<BatchReader> {
        Box::new(BatchReader {
            terms,
            count: anchor.count,
            weight: 0,
            wanted: (FileKind::CoreIndex, anchor.uri.to_owned()),
            core: CoreIndex::default(),
            provisional: None,
            recover_proofs: Vec::new(),
            deactivate_proofs: Vec::new(),
            update_proofs: Vec::new(),
            deltas: Vec::new(),
        })
    }

    /// The next file's kind and URI.
    pub fn wants(&self) -> (FileKind, &str) {
        (self.wanted.0, &self.wanted.1)
    }

    /// As [`Batch::weight`], for the files so far.
    pub fn weight(&self) -> usize {
        self.weight
    }

    /// Reads the whole batch from a source that need not wait.
    pub fn read_all<E>(
        mut self: Box<Self>,
        mut fetch: impl FnMut(FileKind, &str) -> Result<Fetched, E>,
    ) -> Result<Batch, E> {
        loop {
            let fetched = fetch(self.wanted.0, &self.wanted.1)?;
            match self.feed(fetched) {
                Step::More(reader) => self = reader,
                Step::Done(batch) => return Ok(batch),
            }
        }
    }

    /// Takes the wanted file. This is where the time goes: inflating, parsing, hashing and
    /// signatures.
    pub fn feed(mut self: Box<Self>, fetched: Fetched) -> Step {
        let (file, uri) = self.wanted.clone();
        let read = match fetched {
            Fetched::Missing => {
                return Step::Done(self.finish(Some(Reason::Missing { file, uri })));
            }
            Fetched::Invalid(rule) => Err(rule),
            Fetched::File(bytes) if bytes.len() > file.limit() => {
                Err(format!("it is larger than {} bytes", file.limit()))
            }
            Fetched::File(bytes) => self
                .take(file, bytes)
                .map_err(|violation| violation.to_string()),
        };
        if let Err(rule) = read {
            return Step::Done(self.finish(Some(Reason::Invalid { file, uri, rule })));
        }
        if file == FileKind::CoreIndex
            && let Some(Terms {
                writer,
                lock_duration,
                locks,
            }) = &self.terms
            && let Err(fault) = lock::check(
                self.core.lock_id.as_deref(),
                self.count,
                *writer,
                *lock_duration,
                locks,
            )
        {
            let verdict = Reason::Unlocked {
                count: self.count,
                fault,
            }
            .into();
            return Step::Done(Batch {
                verdict,
                operations: Vec::new(),
                weight: 0,
            });
        }
        match self.named_after(file).into_iter().next() {
            Some(next) => {
                self.wanted = next;
                Step::More(self)
            }
            None => Step::Done(self.finish(None)),
        }
    }

    /// The wanted file, and after it those that the files so far have named. They are read in this
    /// order, for as long as each is valid.
    pub fn known_files(&self) -> Vec<(FileKind, String)> {
        let mut files = vec![self.wanted.clone()];
        files.extend(self.named_after(self.wanted.0));
        files
    }

    fn named_after(&self, file: FileKind) -> Vec<(FileKind, String)> {
        let named = [
            (FileKind::CoreProof, self.core.proof_uri.as_ref()),
            (
                FileKind::ProvisionalIndex,
                self.core.provisional_uri.as_ref(),
            ),
            (
                FileKind::ProvisionalProof,
                self.provisional
                    .as_ref()
                    .and_then(|index| index.proof_uri.as_ref()),
            ),
            (
                FileKind::Chunk,
                self.provisional.as_ref().map(|index| &index.chunk_uri),
            ),
        ];
        let later = named.into_iter().filter(|(kind, _)| *kind > file);
        later
            .filter_map(|(kind, uri)| Some((kind, uri?.clone())))
            .collect()
    }

    fn take(&mut self, file: FileKind, stored: Vec<u8>) -> Result<(), Violation> {
        let inflated = gzip::inflate(&stored, file.inflated_limit())?;
        drop(stored);
        let text = text(&inflated);
        let json = Json::parse_file(&text)?;
        let (count, updates) = (
            self.count as usize,
            self.provisional
                .as_ref()
                .map_or(0, |index| index.updates.len()),
        );
        match file {
            FileKind::CoreIndex => self.core = CoreIndex::read(json, count)?,
            FileKind::CoreProof => {
                [self.recover_proofs, self.deactivate_proofs] = parse::core_proof(json, &self.core)?
            }
            FileKind::ProvisionalIndex => {
                self.provisional = Some(ProvisionalIndex::read(json, &self.core, count)?)
            }
            FileKind::ProvisionalProof => {
                self.update_proofs = parse::provisional_proof(json, updates)?
            }
            FileKind::Chunk => {
                self.deltas = parse::chunk(
                    json,
                    self.core.creates.len() + self.core.recovers.len() + updates,
                )?;
            }
        }
        self.weight += inflated.len();
        Ok(())
    }

    fn finish(self, reason: Option<Reason>) -> Batch {
        let BatchReader {
            core,
            provisional,
            recover_proofs,
            deactivate_proofs,
            update_proofs,
            deltas,
            wanted,
            ..
        } = self;
        let provisional = provisional.unwrap_or_default();
        let lack = if matches!(reason, Some(Reason::Missing { .. })) {
            Flaw::FileMissing
        } else {
            Flaw::FileInvalid
        };
        let (whole, has_core) = (reason.is_none(), reason.is_none() || !wanted.0.is_core());
        let counted = |length: usize, counts: bool| if counts { length as u32 } else { 0 };
        let counts = Counts {
            create: counted(core.creates.len(), has_core),
            recover: counted(core.recovers.len(), has_core),
            deactivate: counted(core.deactivates.len(), has_core),
            update: counted(provisional.updates.len(), whole),
        };

        let mut deltas = deltas.into_iter();
        let mut operations = Vec::with_capacity(counts.total() as usize);
        for (suffix, data) in core.creates {
            let lacking = Operation::Unusable {
                kind: Kind::Create,
                flaw: lack,
            };
            let operation = deltas.next().map_or(lacking, |delta| data.create(delta));
            operations.push((suffix, operation));
        }
        for (kind, references, proofs, counts) in [
            (Kind::Recover, core.recovers, recover_proofs, has_core),
            (Kind::Update, provisional.updates, update_proofs, whole),
            (
                Kind::Deactivate,
                core.deactivates,
                deactivate_proofs,
                has_core,
            ),
        ] {
            let mut proofs = proofs.into_iter();
            let parts: Vec<_> = references
                .into_iter()
                .map(|reference| (reference, proofs.next(), deltas.next()))
                .collect();
            operations.par_extend(parts.into_par_iter().with_min_len(4).filter_map(
                |(reference, proof, delta)| {
                    let checked = if counts {
                        signed(&reference.reveal_value, proof, delta, lack)
                    } else {
                        Err(lack)
                    };
                    Some((
                        reference.did.suffix()?,
                        checked.unwrap_or_else(|flaw| Operation::Unusable { kind, flaw }),
                    ))
                },
            ));
        }
        Batch {
            verdict: Verdict { reason, counts },
            operations,
            weight: self.weight,
        }
    }
}

/// `lack` is why a delta is absent, if it is.
pub(crate) fn signed(
    reveal_value: &Hash,
    proof: Option<SignedData>,
    delta: Option<ReadDelta>,
    lack: Flaw,
) -> Result<Operation, Flaw> {
    let proof = proof.ok_or(Flaw::NoProof)?;
    proof.verify(reveal_value)?;
    if delta.as_ref().is_some_and(|delta| delta.has_extreme_number) {
        return Err(Flaw::ExtremeNumber);
    }
    let matching = |hash| match delta.ok_or(lack)? {
        delta if delta.hash == hash => Ok(delta.delta),
        _ => Err(Flaw::WrongDelta),
    };
    let under = proof.commit_value();
    Ok(match proof.claim {
        Claim::Update { delta_hash } => Operation::Update {
            under,
            delta: matching(delta_hash)?,
        },
        Claim::Recover {
            delta_hash,
            recovery_commitment,
        } => Operation::Recover {
            under,
            recovery_commitment,
            delta: matching(delta_hash),
        },
        Claim::Deactivate { .. } => Operation::Deactivate { under },
    })
}

#[cfg(test)]
mod tests;
