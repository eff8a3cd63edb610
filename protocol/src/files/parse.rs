//! The shape of each file.

use std::collections::HashSet;

use rayon::prelude::*;

use crate::json::{Field, Json};
use crate::violation::{at_most, expect};
use crate::{Hash, ReadDelta, Rule, SignedData, Suffix, SuffixData, Violation};

/// A signed operation as an index file names it.
#[derive(Clone, Debug)]
pub(super) struct Reference {
    pub did: Hash,
    pub reveal_value: Hash,
}

#[derive(Debug, Default)]
pub(super) struct CoreIndex {
    pub lock_id: Option<String>,
    pub proof_uri: Option<String>,
    pub provisional_uri: Option<String>,
    pub creates: Vec<(Suffix, SuffixData)>,
    pub recovers: Vec<Reference>,
    pub deactivates: Vec<Reference>,
}

impl CoreIndex {
    pub fn read(json: Json<'_>, count: usize) -> Result<CoreIndex, Violation> {
        let [lock_id, provisional_uri, proof_uri, operations] = json.fields([
            "writerLockId",
            "provisionalIndexFileUri",
            "coreProofFileUri",
            "operations",
        ])?;
        let mut index = operations
            .optional(CoreIndex::operations)?
            .unwrap_or_default();
        distinct(index.dids()).map_err(|rule| operations.breaks(rule))?;
        index.lock_id = lock_id.optional(|id| match id.string()? {
            id if id.len() > 200 => Err(Rule::TooLong(200, "bytes").into()),
            id => Ok(id.into_owned()),
        })?;
        index.provisional_uri = match index.creates.len() + index.recovers.len() {
            0 => provisional_uri.optional(uri)?,
            _ => Some(provisional_uri.required(uri)?),
        };
        index.proof_uri = proof_file(proof_uri, index.recovers.len() + index.deactivates.len())?;
        if index.len() > count {
            return Err(Rule::OverCount(count).into());
        }
        Ok(index)
    }

    fn operations(json: Json<'_>) -> Result<CoreIndex, Violation> {
        // ION only looks for properties here, and JavaScript finds none in a number, a boolean, ""
        // or [].
        let bare = match json.items() {
            Ok(mut items) => items.next().is_none(),
            Err(_) => {
                json.text() == "\"\"" || !(json.is_object() || json.is_string() || json.is_null())
            }
        };
        if bare {
            return Ok(CoreIndex::default());
        }
        let [create, recover, deactivate] = json.fields(["create", "recover", "deactivate"])?;
        let suffix_data = |json: Json<'_>| {
            let [data] = json.fields(["suffixData"])?;
            data.required(SuffixData::read)
                .map(|data| (data.suffix(), data))
        };
        Ok(CoreIndex {
            creates: create
                .optional(|list| list.list(suffix_data))?
                .unwrap_or_default(),
            recovers: recover
                .optional(|list| list.list(reference))?
                .unwrap_or_default(),
            deactivates: deactivate
                .optional(|list| list.list(reference))?
                .unwrap_or_default(),
            ..CoreIndex::default()
        })
    }

    fn len(&self) -> usize {
        self.creates.len() + self.recovers.len() + self.deactivates.len()
    }

    fn dids(&self) -> impl Iterator<Item = Hash> {
        let signed = self
            .recovers
            .iter()
            .chain(&self.deactivates)
            .map(|reference| reference.did.clone());
        self.creates
            .iter()
            .map(|(suffix, _)| Hash::Usual(suffix.0))
            .chain(signed)
    }
}

#[derive(Debug, Default)]
pub(super) struct ProvisionalIndex {
    pub chunk_uri: String,
    pub proof_uri: Option<String>,
    pub updates: Vec<Reference>,
}

impl ProvisionalIndex {
    pub fn read(
        json: Json<'_>,
        core: &CoreIndex,
        count: usize,
    ) -> Result<ProvisionalIndex, Violation> {
        let [chunks, proof_uri, operations] =
            json.fields(["chunks", "provisionalProofFileUri", "operations"])?;
        let chunk_uri = chunks.required(|list| {
            expect(
                list.items()?.take(2).count() == 1,
                "a list of exactly one chunk",
            )?;
            Ok(list
                .list(|chunk| chunk.fields(["chunkFileUri"])?[0].required(uri))?
                .concat())
        })?;
        let updates = operations
            .optional(|json| json.fields(["update"])?[0].required(|list| list.list(reference)))?
            .unwrap_or_default();
        let room = count.saturating_sub(core.len());
        if updates.len() > room {
            return Err(Rule::OverCount(room).into());
        }
        if !updates.is_empty() {
            let dids = core
                .dids()
                .chain(updates.iter().map(|update| update.did.clone()));
            distinct(dids).map_err(|rule| Violation::from(rule).within("the batch"))?;
        }
        Ok(ProvisionalIndex {
            chunk_uri,
            proof_uri: proof_file(proof_uri, updates.len())?,
            updates,
        })
    }
}

/// The proofs of the recovers and of the deactivates. Only their total has to match the core index.
pub(super) fn core_proof(
    json: Json<'_>,
    index: &CoreIndex,
) -> Result<[Vec<SignedData>; 2], Violation> {
    let total = index.recovers.len() + index.deactivates.len();
    json.some_fields(["operations"])?[0].required(|operations| {
        let [recover, deactivate] = operations.fields(["recover", "deactivate"])?;
        let recovers =
            recover.optional(|list| proofs(list, total, |_, jws| SignedData::recover(jws)))?;
        let deactivates = deactivate.optional(|list| {
            proofs(list, total, |at, jws| {
                SignedData::deactivate(jws, index.deactivates.get(at).map(|one| &one.did))
            })
        })?;
        let lists = [
            recovers.unwrap_or_default(),
            deactivates.unwrap_or_default(),
        ];
        if lists.iter().map(Vec::len).sum::<usize>() != total {
            return Err(Rule::WrongCount(total).into());
        }
        Ok(lists)
    })
}

pub(super) fn provisional_proof(
    json: Json<'_>,
    updates: usize,
) -> Result<Vec<SignedData>, Violation> {
    json.some_fields(["operations"])?[0].required(|operations| {
        operations.fields(["update"])?[0].required(|list| {
            exactly(
                proofs(list, updates, |_, jws| SignedData::update(jws))?,
                updates,
            )
        })
    })
}

pub(super) fn chunk(json: Json<'_>, deltas: usize) -> Result<Vec<ReadDelta>, Violation> {
    json.fields(["deltas"])?[0].required(|list| {
        exactly(
            in_parallel(list, deltas, |_, delta| ReadDelta::read(delta))?,
            deltas,
        )
    })
}

fn proofs(
    list: Json<'_>,
    most: usize,
    read: impl Fn(usize, Json<'_>) -> Result<SignedData, Violation> + Sync,
) -> Result<Vec<SignedData>, Violation> {
    in_parallel(list, most, |at, proof| {
        proof.fields(["signedData"])?[0].required(|jws| read(at, jws))
    })
}

/// Reads at most `most` items on all cores. The error is that of the first bad item, so verdicts do
/// not vary.
fn in_parallel<T: Send>(
    list: Json<'_>,
    most: usize,
    read: impl Fn(usize, Json<'_>) -> Result<T, Violation> + Sync,
) -> Result<Vec<T>, Violation> {
    let items: Vec<Json<'_>> = list.items()?.take(most + 1).collect();
    if items.len() > most {
        return Err(Rule::WrongCount(most).into());
    }
    let results: Vec<_> = items
        .into_par_iter()
        .enumerate()
        .with_min_len(64)
        .map(|(at, item)| read(at, item).map_err(|error| error.at(at)))
        .collect();
    results.into_iter().collect()
}

fn exactly<T>(list: Vec<T>, count: usize) -> Result<Vec<T>, Violation> {
    if list.len() == count {
        Ok(list)
    } else {
        Err(Rule::WrongCount(count).into())
    }
}

fn reference(json: Json<'_>) -> Result<Reference, Violation> {
    let [did, reveal_value] = json.fields(["didSuffix", "revealValue"])?;
    Ok(Reference {
        did: did.required(Hash::read)?,
        reveal_value: reveal_value.required(Hash::read)?,
    })
}

fn uri(json: Json<'_>) -> Result<String, Violation> {
    let uri = json.string()?;
    at_most(&uri, 100)?;
    Ok(uri.into_owned())
}

/// A proof file is named exactly when there is something to prove.
fn proof_file(field: Field<'_>, operations: usize) -> Result<Option<String>, Violation> {
    match (operations, field.value) {
        (0, None) => Ok(None),
        (0, Some(_)) => Err(field.breaks(Rule::NeedlessProof)),
        _ => field.required(uri).map(Some),
    }
}

fn distinct(dids: impl Iterator<Item = Hash>) -> Result<(), Rule> {
    let mut seen = HashSet::with_capacity(dids.size_hint().0);
    dids.filter_map(|did| seen.replace(did))
        .next()
        .map_or(Ok(()), |did| Err(Rule::repeats(&did.to_string())))
}

#[cfg(test)]
mod tests;
