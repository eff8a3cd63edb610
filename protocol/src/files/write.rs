//! Writes operations as batch files.

use super::{FileKind, gzip};
use crate::json::quote;
use crate::{Kind, Request};

/// One file of a batch, compressed.
#[derive(Clone, Debug)]
pub struct BatchFile {
    pub kind: FileKind,
    pub bytes: Vec<u8>,
    pub inflated_size: usize,
}

impl BatchFile {
    pub fn is_within_limits(&self) -> bool {
        self.bytes.len() <= self.kind.limit() && self.inflated_size <= self.kind.inflated_limit()
    }
}

/// Hands each file to `store`, which returns its URI, and returns the URI of the core index.
/// Nothing is checked: reading the batch back is the check.
pub fn write_batch<E>(
    requests: &[Request],
    lock_id: Option<&str>,
    mut store: impl FnMut(BatchFile) -> Result<String, E>,
) -> Result<String, E> {
    let mut write = |kind, members: &[(&str, Option<String>)]| {
        let text = object(members).unwrap_or_else(|| "{}".to_owned());
        store(BatchFile {
            kind,
            bytes: gzip::deflate(&text),
            inflated_size: text.len(),
        })
    };
    let of = |kind| {
        requests
            .iter()
            .filter(move |request| request.kind() == kind)
    };
    let entries = |kind| list(of(kind).map(index_entry));
    let proofs = |kind| {
        list(
            of(kind)
                .filter_map(Request::proof)
                .map(|(_, jws)| format!(r#"{{"signedData":{}}}"#, quote(jws))),
        )
    };

    let mut provisional_index = None;
    if let Some(deltas) = list(
        [Kind::Create, Kind::Recover, Kind::Update]
            .into_iter()
            .flat_map(of)
            .filter_map(Request::delta),
    ) {
        let chunk = write(FileKind::Chunk, &[("deltas", Some(deltas))])?;
        let proof = object(&[("update", proofs(Kind::Update))])
            .map(|operations| {
                write(
                    FileKind::ProvisionalProof,
                    &[("operations", Some(operations))],
                )
            })
            .transpose()?;
        let members = [
            (
                "chunks",
                Some(format!(r#"[{{"chunkFileUri":{}}}]"#, quote(&chunk))),
            ),
            ("operations", object(&[("update", entries(Kind::Update))])),
            ("provisionalProofFileUri", proof.as_deref().map(quote)),
        ];
        provisional_index = Some(write(FileKind::ProvisionalIndex, &members)?);
    }
    let core_proof = object(&[
        ("recover", proofs(Kind::Recover)),
        ("deactivate", proofs(Kind::Deactivate)),
    ])
    .map(|operations| write(FileKind::CoreProof, &[("operations", Some(operations))]))
    .transpose()?;
    let members = [
        ("writerLockId", lock_id.map(quote)),
        (
            "provisionalIndexFileUri",
            provisional_index.as_deref().map(quote),
        ),
        (
            "operations",
            object(
                &[Kind::Create, Kind::Recover, Kind::Deactivate]
                    .map(|kind| (kind.name(), entries(kind))),
            ),
        ),
        ("coreProofFileUri", core_proof.as_deref().map(quote)),
    ];
    write(FileKind::CoreIndex, &members)
}

fn index_entry(request: &Request) -> String {
    match request {
        Request::Create { suffix_data, .. } => format!(r#"{{"suffixData":{suffix_data}}}"#),
        Request::Update {
            suffix,
            reveal_value,
            ..
        }
        | Request::Recover {
            suffix,
            reveal_value,
            ..
        }
        | Request::Deactivate {
            suffix,
            reveal_value,
            ..
        } => {
            format!(r#"{{"didSuffix":"{suffix}","revealValue":"{reveal_value}"}}"#)
        }
    }
}

/// A JSON list, unless it would be empty.
fn list<T: std::borrow::Borrow<str>>(items: impl Iterator<Item = T>) -> Option<String> {
    let items: Vec<T> = items.collect();
    (!items.is_empty()).then(|| format!("[{}]", items.join(",")))
}

/// A JSON object of the members that are present, unless it would be empty.
fn object(members: &[(&str, Option<String>)]) -> Option<String> {
    let present: Vec<_> = members
        .iter()
        .filter_map(|(name, value)| Some(format!(r#""{name}":{}"#, value.as_ref()?)))
        .collect();
    (!present.is_empty()).then(|| format!("{{{}}}", present.join(",")))
}
