//! Checks a request before a writer pays for it. This is stricter than reading a batch: it also
//! refuses what would be anchored in vain, and what ION's parser could misread at the cost of the
//! whole batch.

use crate::json::{Field, Json};
use crate::violation::expect;
use crate::{
    Claim, Fate, Flaw, Hash, MAX_DELTA_BYTES, Operation, ReadDelta, Request, Rule, SignedData,
    Suffix, SuffixData, Violation, encoding, files,
};

/// An honest JWS has about 450.
const MAX_JWS_CHARACTERS: usize = 1000;

/// Names that only drafts before Sidetree 1.0 had, and what took their place.
const RETIRED: [(&str, &str); 12] = [
    ("suffix_data", "suffixData"),
    ("did_suffix", "didSuffix"),
    ("didUniqueSuffix", "didSuffix"),
    ("signed_data", "signedData"),
    ("reveal_value", "revealValue"),
    ("update_commitment", "updateCommitment"),
    ("recovery_commitment", "recoveryCommitment"),
    ("delta_hash", "deltaHash"),
    ("public_keys", "publicKeys"),
    ("service_endpoints", "services"),
    ("operationData", "delta"),
    ("patchData", "delta"),
];

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Refusal {
    pub code: &'static str,
    pub message: String,
}

impl From<Violation> for Refusal {
    fn from(violation: Violation) -> Self {
        let subject = if violation.path().is_empty() {
            "the request"
        } else {
            violation.path()
        };
        let message = format!("{subject} {}", violation.rule());
        let successor = |name: &str| {
            RETIRED
                .iter()
                .find(|(retired, _)| *retired == name)
                .map(|(_, successor)| successor)
        };
        match violation.rule() {
            Rule::UnknownProperty(name) => match successor(name) {
                Some(successor) => outdated(&format!("{message}, which is now {successor}")),
                None => Refusal {
                    code: "unknown_property",
                    message: message + "; remove it",
                },
            },
            Rule::Json(_) if violation.path().is_empty() => Refusal {
                code: "not_json",
                message,
            },
            Rule::TooLong(..) if subject == "delta" => Refusal {
                code: "delta_exceeds_maximum_size",
                message: message + "; split its patches over several operations",
            },
            _ => Refusal {
                code: "invalid_operation",
                message,
            },
        }
    }
}

fn outdated(sign: &str) -> Refusal {
    let message = format!(
        "{sign}: this is a request in a format from before Sidetree 1.0; make it with a current SDK"
    );
    Refusal {
        code: "outdated_format",
        message,
    }
}

/// A request that will count when it is anchored, given the commitment that it reveals.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Submission {
    /// In canonical form.
    pub request: Request,
    /// What an observer will read from it.
    pub operation: Operation,
}

impl Submission {
    pub fn read(body: &[u8]) -> Result<Submission, Refusal> {
        let text = str::from_utf8(body).map_err(|_| Violation::from(Rule::Expected("UTF-8")))?;
        let json = Json::parse(text.trim_start_matches('\u{feff}')).map_err(Violation::from)?;
        check_era(json)?;
        let [kind] = json.some_fields(["type"])?;
        let submission = match &*kind.required(Json::string)? {
            "create" => create(json)?,
            name @ ("update" | "recover" | "deactivate") => signed(json, name)?,
            _ => {
                return Err(kind
                    .breaks(Rule::Expected("create, update, recover or deactivate"))
                    .into());
            }
        };
        let operation = &submission.operation;
        if operation.filed_under().is_some_and(|(_, under)| {
            operation.next_commitment().and_then(Hash::digest) == Some(under)
        }) {
            let message = "the next commitment is to the key that this operation reveals, so every node would skip it; commit to a new key";
            return Err(Refusal {
                code: "commitment_reused",
                message: message.into(),
            });
        }
        Ok(submission)
    }
}

fn check_era(json: Json<'_>) -> Result<(), Refusal> {
    for (name, value) in json.members()? {
        match (&*name, RETIRED.iter().find(|(retired, _)| *retired == name)) {
            (_, Some((_, successor))) => {
                return Err(outdated(&format!("{name} is now {successor}")));
            }
            ("suffixData" | "delta", _) if value.is_string() => {
                return Err(outdated(&format!(
                    "{name} is an encoded string, and is now an object"
                )));
            }
            ("signedData", _) if value.is_object() => {
                return Err(outdated(
                    "signedData is an object, and is now a compact JWS",
                ));
            }
            ("protected" | "payload" | "header", _) => {
                return Err(outdated(
                    "the request is a JWS, and is now an object with a type",
                ));
            }
            _ => {}
        }
    }
    Ok(())
}

fn create(json: Json<'_>) -> Result<Submission, Refusal> {
    let [_, suffix_data, delta] = json.fields(["type", "suffixData", "delta"])?;
    let data = suffix_data.required(SuffixData::read)?;
    usual(&data.recovery_commitment, "suffixData.recoveryCommitment")?;
    let (read, delta) = checked_delta(delta, &data.delta_hash, "suffixData")?;
    Ok(Submission {
        request: Request::Create {
            suffix: data.suffix(),
            suffix_data: data.canonical(),
            delta,
        },
        operation: data.create(read),
    })
}

fn signed(json: Json<'_>, kind: &str) -> Result<Submission, Refusal> {
    let [_, suffix, reveal, proof, delta] =
        json.fields(["type", "didSuffix", "revealValue", "signedData", "delta"])?;
    let suffix = suffix.required(|json| {
        Suffix::parse(&json.string()?).ok_or_else(|| {
            Rule::Expected("the 46 characters after the last colon of a short-form DID").into()
        })
    })?;
    if reveal.value.is_none() {
        return Err(outdated(
            "revealValue, the hash of the key that signs, is missing",
        ));
    }
    let reveal_value = reveal.required(Hash::read)?;
    let (signed_data, proof) = proof.required(|jws| {
        let proof = match kind {
            "update" => SignedData::update(jws),
            "recover" => SignedData::recover(jws),
            _ => SignedData::deactivate(jws, Some(&Hash::Usual(suffix.0))),
        }?;
        let text = jws.string()?.into_owned();
        expect(
            is_plain(&text),
            "a JWS of at most 1,000 characters whose payload has no escape and no repeated property",
        )?;
        Ok((text, proof))
    })?;
    let (request, read) = match &proof.claim {
        Claim::Update { delta_hash } => {
            let (read, delta) = checked_delta(delta, delta_hash, "signedData")?;
            (
                Request::Update {
                    suffix,
                    reveal_value: reveal_value.clone(),
                    signed_data,
                    delta,
                },
                Some(read),
            )
        }
        Claim::Recover {
            delta_hash,
            recovery_commitment,
        } => {
            usual(recovery_commitment, "signedData.payload.recoveryCommitment")?;
            let (read, delta) = checked_delta(delta, delta_hash, "signedData")?;
            (
                Request::Recover {
                    suffix,
                    reveal_value: reveal_value.clone(),
                    signed_data,
                    delta,
                },
                Some(read),
            )
        }
        Claim::Deactivate { .. } if delta.value.is_some() => {
            return Err(Violation::from(Rule::unknown_property("delta")).into());
        }
        Claim::Deactivate { .. } => (
            Request::Deactivate {
                suffix,
                reveal_value: reveal_value.clone(),
                signed_data,
            },
            None,
        ),
    };
    let operation = files::signed(&reveal_value, Some(proof.clone()), read, Flaw::WrongDelta)
        .map_err(|flaw| unproven(flaw, &proof))?;
    Ok(Submission { request, operation })
}

fn unproven(flaw: Flaw, proof: &SignedData) -> Refusal {
    let message = match flaw {
        Flaw::WrongRevealValue => {
            "revealValue is not the hash of the key in signedData; it must be the multihash of \
             that key's canonical JWK"
        }
        _ if proof.is_hashed_twice() => {
            "signedData has a signature that does not verify, because its input was hashed twice, \
             as Veramo's ION provider does; the key is right, so sign again by ES256K, which \
             hashes once"
        }
        _ => {
            "signedData has a signature that does not verify; sign it by ES256K with the private \
             half of the key in its payload"
        }
    };
    Refusal {
        code: Fate::Flawed(flaw).code(),
        message: message.into(),
    }
}

/// A payload is anchored as it was signed, so it must hold nothing that two parsers could read
/// differently.
fn is_plain(jws: &str) -> bool {
    let payload = encoding::decode(jws.split('.').nth(1).unwrap_or_default());
    let visible = payload
        .iter()
        .filter(|byte| !byte.is_ascii_whitespace())
        .count();
    let canonical = str::from_utf8(&payload)
        .ok()
        .and_then(|text| Json::parse(text).ok()?.canonical(MAX_JWS_CHARACTERS));
    jws.len() <= MAX_JWS_CHARACTERS
        && payload.is_ascii()
        && !payload.contains(&b'\\')
        && canonical.is_some_and(|canonical| canonical.as_str().len() == visible)
}

fn usual(commitment: &Hash, name: &str) -> Result<(), Violation> {
    expect(
        commitment.digest().is_some(),
        "a 46-character SHA-256 multihash in its usual spelling, or no key can ever match it",
    )
    .map_err(|violation| violation.within(name))
}

/// The delta and its canonical text. `holder` is the field that holds its hash.
fn checked_delta(
    field: Field<'_>,
    hash: &Hash,
    holder: &str,
) -> Result<(ReadDelta, String), Refusal> {
    let (read, text) = field.required(|json| {
        let read = ReadDelta::read(json)?;
        let text = json.canonical(MAX_DELTA_BYTES).map(|canonical| canonical.as_str().to_owned()).unwrap_or_default();
        expect(
            !read.has_extreme_number,
            "free of numbers below 1e-6 or from 1e21 up, which ION cannot read; write them as strings",
        )?;
        let special = ["\"__proto__\":", "\"toJSON\":"].iter().any(|name| text.contains(name));
        expect(!special, "free of properties named __proto__ or toJSON, which ION's parser treats specially")?;
        usual(&read.delta.update_commitment, "updateCommitment")?;
        Ok((read, text))
    })?;
    if read.hash != *hash {
        let message = format!(
            "delta does not hash to the deltaHash in {holder}; the multihash of its canonical form (RFC 8785) is {}",
            read.hash
        );
        return Err(Refusal {
            code: Fate::Flawed(Flaw::WrongDelta).code(),
            message,
        });
    }
    Ok((read, text))
}

#[cfg(test)]
mod tests {
    use super::Submission;
    use crate::testing::*;

    const INVALID: &str = "invalid_operation";

    fn submit(body: impl AsRef<[u8]>) -> String {
        match Submission::read(body.as_ref()) {
            Ok(submission) => describe(&submission.operation),
            Err(refusal) => refusal.code.into(),
        }
    }

    fn create(delta: &str) -> String {
        format!(
            r#"{{"type":"create","suffixData":{},"delta":{delta}}}"#,
            suffix_data(delta)
        )
    }

    fn signed(kind: &str, payload: &str) -> String {
        let request = set(&reference("did"), "type", &quoted(kind));
        set(&request, "signedData", &jws(1, payload))
    }

    fn update(delta: &str) -> String {
        set(&signed("update", &update_payload(delta)), "delta", delta)
    }

    #[test]
    fn a_request_has_the_properties_of_its_type() {
        let delta = delta("");
        let (create, update) = (create(&delta), update(&delta));
        let recover = signed("recover", &recover_payload(&delta));
        let deactivate = signed("deactivate", &deactivate_payload(&hash("did")));
        table! { submit;
            "a create": &create => "create";
            "an update": &update => "update";
            "a recover": set(&recover, "delta", &delta) => "recover";
            "a deactivate": &deactivate => "deactivate";
            "no JSON": "{" => "not_json";
            "not UTF-8": b"\xff" => INVALID;
            "a list": "[]" => INVALID;
            "no type": set(&create, "type", ABSENT) => INVALID;
            "an unknown type": set(&deactivate, "type", r#""revoke""#) => INVALID;
            "a create without a delta": set(&create, "delta", ABSENT) => INVALID;
            "an update without a delta": set(&update, "delta", ABSENT) => INVALID;
            "a recover without a delta": &recover => INVALID;
            "a deactivate with a delta": set(&deactivate, "delta", &delta) => "unknown_property";
            "unknown in a create": set(&create, "extra", "1") => "unknown_property";
            "unknown in an update": set(&update, "extra", "1") => "unknown_property";
            "a bad suffix": set(&update, "didSuffix", r#""abc""#) => INVALID;
            "another DID than signed": set(&deactivate, "didSuffix", &quoted(hash(""))) => INVALID;
            "a draft's name": set(&create, "suffix_data", "{}") => "outdated_format";
            "a draft's encoded delta": set(&create, "delta", r#""e30""#) => "outdated_format";
            "no reveal value": set(&update, "revealValue", ABSENT) => "outdated_format";
        }
    }

    #[test]
    fn what_would_be_anchored_in_vain_is_refused() {
        let (delta, other) = (delta(""), delta_with("k", "1"));
        let (valid, payload) = (update(&delta), update_payload(&delta));
        let signing = |key, payload: &str| set(&valid, "signedData", &jws(key, payload));
        let committing = |next: String| update(&set(&delta, "updateCommitment", &quoted(next)));
        let recovering = |next: String| {
            let payload = set(
                &recover_payload(&delta),
                "recoveryCommitment",
                &quoted(next),
            );
            set(&signed("recover", &payload), "delta", &delta)
        };
        table! { submit;
            "a delta of 1,000 bytes": create(&delta_of(1000)) => "create";
            "a delta of 1,001 bytes": create(&delta_of(1001)) => "delta_exceeds_maximum_size";
            "a create's other delta": set(&create(&delta), "delta", &other) => "wrong_delta";
            "an update's other delta": set(&valid, "delta", &other) => "wrong_delta";
            "another signer": signing(2, &payload) => "bad_signature";
            "another key":
                set(&valid, "revealValue", &quoted(hash(jwk(2)))) => "wrong_reveal_value";
            "the same update key next": committing(commitment(1)) => "commitment_reused";
            "the same recovery key next": recovering(commitment(1)) => "commitment_reused";
            "a respelled update commitment": committing(respelled(&commitment(2))) => INVALID;
            "a respelled recovery commitment": recovering(respelled(&commitment(3))) => INVALID;
            "an extreme number": create(&delta_with("k", "1e+21")) => INVALID;
            "__proto__": create(&delta_with("k", r#"{"__proto__":1}"#)) => INVALID;
            "toJSON": create(&delta_with("k", r#"{"toJSON":1}"#)) => INVALID;
            "toJSON as a value": create(&delta_with("k", r#""toJSON""#)) => "create";
            "a spaced payload": signing(1, &payload.replace(':', ": ")) => "update";
            "a JWS of 1,000": signing(1, &format!("{payload:667}")) => "update";
            "a JWS of 1,001": signing(1, &format!("{payload:668}")) => INVALID;
            "an escape in the payload": signing(1, &payload.replace("kty", r"\u006bty")) => INVALID;
            "a repeat in the payload":
                signing(1, &payload.replacen('{', r#"{"deltaHash":1,"#, 1)) => INVALID;
        }
    }

    #[test]
    fn a_delta_is_queued_in_canonical_form() {
        let queued = |value| {
            let body = set(
                &create(&delta_with("k", "100")),
                "delta",
                &delta_with("k", value),
            );
            Submission::read(body.as_bytes())
                .unwrap()
                .request
                .delta()
                .unwrap()
                .to_owned()
        };
        table! { queued;
            "a signed exponent would spoil the file": "1e+2" => delta_with("k", "100");
        }
    }
}
