//! DIDs in short and long form, and the suffix data that names them.

use crate::json::Json;
use crate::violation::expect;
use crate::{
    Anchored, Flaw, Hash, Kind, Operation, ReadDelta, Rule, Stamp, State, Suffix, Violation,
    encoding, is_method, sha256,
};

/// Whether a create may declare this type.
pub fn is_did_type(text: &str) -> bool {
    text.len() <= 4 && encoding::is_base64url(text)
}

/// The part of a create that the suffix is the hash of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SuffixData {
    pub delta_hash: Hash,
    pub recovery_commitment: Hash,
    pub did_type: Option<String>,
}

impl SuffixData {
    pub fn read(json: Json<'_>) -> Result<SuffixData, Violation> {
        let [delta_hash, recovery_commitment, did_type] =
            json.fields(["deltaHash", "recoveryCommitment", "type"])?;
        Ok(SuffixData {
            delta_hash: delta_hash.required(Hash::read)?,
            recovery_commitment: recovery_commitment.required(Hash::read)?,
            did_type: did_type.optional(|json| {
                let text = json.string()?;
                expect(is_did_type(&text), "one to four base64url characters")?;
                Ok(text.into_owned())
            })?,
        })
    }

    pub fn canonical(&self) -> String {
        let SuffixData {
            delta_hash,
            recovery_commitment,
            did_type,
        } = self;
        let did_type = did_type
            .as_ref()
            .map(|text| format!(r#","type":"{text}""#))
            .unwrap_or_default();
        format!(
            r#"{{"deltaHash":"{delta_hash}","recoveryCommitment":"{recovery_commitment}"{did_type}}}"#
        )
    }

    pub fn suffix(&self) -> Suffix {
        Suffix(sha256(self.canonical()))
    }

    pub(crate) fn create(self, delta: ReadDelta) -> Operation {
        if delta.has_extreme_number {
            return Operation::Unusable {
                kind: Kind::Create,
                flaw: Flaw::ExtremeNumber,
            };
        }
        let delta = if delta.hash == self.delta_hash {
            Ok(delta.delta)
        } else {
            Err(Flaw::WrongDelta)
        };
        Operation::Create {
            recovery_commitment: self.recovery_commitment,
            did_type: self.did_type,
            delta,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DidError {
    #[error("this node resolves DIDs that begin with did:{0}:")]
    OtherMethod(String),
    #[error("the DID has no suffix")]
    NoSuffix,
    #[error("the last part of a long-form DID must be base64url JSON")]
    NotJson,
    #[error("the last part of a long-form DID must be in canonical form (RFC 8785)")]
    NotCanonical,
    #[error("the long form is invalid: {0}")]
    Invalid(Violation),
    #[error("the suffix is not the hash of the long form's suffixData")]
    WrongSuffix,
    /// `fault` is what is wrong with it as a DID of this network.
    #[error(
        "this DID is of another ION network, did:{theirs}, and this node resolves DIDs of did:{ours}"
    )]
    OtherNetwork {
        theirs: String,
        ours: String,
        fault: Box<DidError>,
    },
}

impl DidError {
    /// ION's code for the fault, or for its nearest kin.
    pub fn code(&self) -> &'static str {
        match self {
            DidError::OtherMethod(_) => "did_incorrect_prefix",
            DidError::OtherNetwork { fault, .. } => fault.code(),
            DidError::NoSuffix => "did_no_unique_suffix",
            DidError::NotJson => "did_initial_state_jcs_is_not_json",
            DidError::NotCanonical => "did_initial_state_jcs_is_not_jcs",
            DidError::WrongSuffix => "did_unique_suffix_from_initial_state_mismatch",
            DidError::Invalid(violation) => match violation.rule() {
                Rule::UnknownProperty(_) => "input_validator_input_contains_now_allowed_property",
                Rule::TooLong(..) if violation.path() == "delta" => "delta_exceeds_maximum_size",
                _ => "did_initial_state_invalid",
            },
        }
    }
}

/// A DID of this network, as it was asked for.
#[derive(Clone, Debug)]
pub struct Did<'a> {
    pub text: &'a str,
    pub short_form: &'a str,
    /// Absent when the text in its place is no hash, so that no such DID can exist.
    pub suffix: Option<Suffix>,
    /// The create that a long form carries.
    create: Option<Operation>,
}

impl<'a> Did<'a> {
    pub fn parse(text: &'a str, method: &str) -> Result<Did<'a>, DidError> {
        Did::read(text, method).map_err(|fault| match ion_network(text) {
            Some(theirs) if theirs != method && method.split(':').next() == Some("ion") => {
                DidError::OtherNetwork {
                    theirs: theirs.to_owned(),
                    ours: method.to_owned(),
                    fault: Box::new(fault),
                }
            }
            _ => fault,
        })
    }

    fn read(text: &'a str, method: &str) -> Result<Did<'a>, DidError> {
        let rest = (text
            .strip_prefix("did:")
            .and_then(|rest| rest.strip_prefix(method)?.strip_prefix(':')))
        .ok_or_else(|| DidError::OtherMethod(method.to_owned()))?;
        let (suffix, state) = rest
            .rsplit_once(':')
            .map_or((rest, None), |(suffix, state)| (suffix, Some(state)));
        if suffix.is_empty() {
            return Err(DidError::NoSuffix);
        }
        let short_form = &text[..text.len() - rest.len() + suffix.len()];
        let suffix = Suffix::parse(suffix);
        Ok(Did {
            text,
            short_form,
            suffix,
            create: state.map(|state| long_form(state, suffix)).transpose()?,
        })
    }

    pub fn is_long(&self) -> bool {
        self.text.len() > self.short_form.len()
    }

    /// What a long form resolves to until it is published, unless its create is unusable. Its
    /// stamps mean nothing.
    pub fn unpublished(&self) -> Option<State> {
        State::start(Anchored {
            stamp: Stamp::default(),
            operation: self.create.clone()?,
        })
    }
}

/// What stands between `did:` and the suffix of a well-formed DID of any ION network.
fn ion_network(text: &str) -> Option<&str> {
    let rest = text.strip_prefix("did:")?;
    let suffix = rest.split(':').find(|part| Suffix::parse(part).is_some())?;
    let method = rest[..rest.find(suffix)?].strip_suffix(':')?;
    (method.split(':').next() == Some("ion") && is_method(method)).then_some(method)
}

fn long_form(state: &str, suffix: Option<Suffix>) -> Result<Operation, DidError> {
    let bytes = encoding::decode(state);
    let text = String::from_utf8_lossy(&bytes);
    let json = Json::parse(&text).map_err(|_| DidError::NotJson)?;
    if json
        .canonical(text.len())
        .is_none_or(|canonical| encoding::encode(canonical.as_str()) != state)
    {
        return Err(DidError::NotCanonical);
    }
    let read = || {
        let [delta, suffix_data] = json.some_fields(["delta", "suffixData"])?;
        Ok((
            delta.required(ReadDelta::read)?,
            suffix_data.required(SuffixData::read)?,
        ))
    };
    let (delta, suffix_data) = read().map_err(DidError::Invalid)?;
    if suffix != Some(suffix_data.suffix()) {
        return Err(DidError::WrongSuffix);
    }
    Ok(suffix_data.create(delta))
}

#[cfg(test)]
mod tests {
    use super::{Did, DidError, SuffixData};
    use crate::testing::*;

    #[test]
    fn suffix_data_is_two_hashes_and_perhaps_a_type() {
        let data = suffix_data("");
        table! { |name, value: &str| judge(SuffixData::read(json(&set(&data, name, value))));
            "type of 1": "type", r#""a""# => "ok";
            "type of 4": "type", r#""0-_Z""# => "ok";
            "type of 5": "type", r#""00001""# => "bad type";
            "empty type": "type", r#""""# => "bad type";
            "type with a plus": "type", r#""a+""# => "bad type";
            "null type": "type", "null" => "bad type";
            "no delta hash": "deltaHash", ABSENT => "bad deltaHash";
            "no commitment": "recoveryCommitment", ABSENT => "bad recoveryCommitment";
            "a bad commitment": "recoveryCommitment", r#""abc""# => "bad recoveryCommitment";
            "unknown property": "anchorOrigin", r#""a""# => "bad";
        }
    }

    #[test]
    fn the_suffix_is_the_hash_of_canonical_suffix_data() {
        let data = suffix_data("");
        let typed = set(&data, "type", r#""0001""#);
        let odd = set(&data, "deltaHash", &quoted(respelled(&hash(""))));
        table! { |text: &str| SuffixData::read(json(text)).unwrap().suffix().to_string();
            "canonical": &data => hash(&data);
            "spaced": &data.replace(':', " : ") => hash(&data);
            "with a type": &typed => hash(&typed);
            "a respelled hash stays so": &odd => hash(&odd);
        }
    }

    /// Why `text` is refused, or what it gives before anything is anchored.
    fn resolve(text: &str, method: &str) -> String {
        match Did::parse(text, method) {
            Err(DidError::Invalid(violation)) => judge::<()>(Err(violation)),
            Err(error) => format!("{error:?}"),
            Ok(did) if did.suffix.is_none() => "no hash".into(),
            Ok(did) if !did.is_long() => "short".into(),
            Ok(did) => did.unpublished().map_or("unusable".into(), |state| {
                format!("keys [{}]", key_ids(&state.document))
            }),
        }
    }

    #[test]
    fn a_short_form_is_the_method_and_a_suffix() {
        let did = |start: &str| format!("{start}{}", hash(""));
        table! { resolve;
            "mainnet": &did("did:ion:"), "ion" => "short";
            "testnet": &did("did:ion:test:"), "ion:test" => "short";
            "mainnet's on testnet": &did("did:ion:"), "ion:test" =>
                r#"OtherNetwork { theirs: "ion", ours: "ion:test", fault: OtherMethod("ion:test") }"#;
            "testnet's on mainnet": &did("did:ion:test:"), "ion" =>
                r#"OtherNetwork { theirs: "ion:test", ours: "ion", fault: NotJson }"#;
            "a longer method": &did("did:ionic:"), "ion" => r#"OtherMethod("ion")"#;
            "no scheme": &did("ion:"), "ion" => r#"OtherMethod("ion")"#;
            "no suffix": "did:ion:", "ion" => "NoSuffix";
            "a suffix that is no hash": "did:ion:abc", "ion" => "no hash";
        }
    }

    #[test]
    fn a_long_form_carries_its_canonical_create() {
        let with = |suffix: &str, state: &str| format!("did:ion:{suffix}:{}", b64(state));
        let state =
            |delta: &str| format!(r#"{{"delta":{delta},"suffixData":{}}}"#, suffix_data(delta));
        let of = |delta: &str| with(&hash(suffix_data(delta)), &state(delta));
        let delta = delta_with("k", "1");
        let (suffix, valid) = (hash(suffix_data(&delta)), state(&delta));
        let edited = |path, value: &str| with(&suffix, &set(&valid, path, value));
        table! { |text: String| resolve(&text, "ion");
            "valid": of(&delta) => "keys [k]";
            "another member": edited("z", "1") => "keys [k]";
            "members out of order": edited("a", "1") => "NotCanonical";
            "a space": with(&suffix, &format!("{valid} ")) => "NotCanonical";
            "padding": of(&delta) + "=" => "NotCanonical";
            "no JSON": with(&suffix, "{") => "NotJson";
            "another suffix": with(&hash(""), &valid) => "WrongSuffix";
            "the suffix respelled": with(&respelled(&suffix), &valid) => "WrongSuffix";
            "no delta": edited("delta", ABSENT) => "bad delta";
            "a bad delta": edited("delta.patches", "1") => "bad delta.patches";
            "bad suffix data": edited("suffixData.type", "1") => "bad suffixData.type";
            "not the hashed delta": edited("delta", &delta_with("z", "1")) => "keys []";
            "a delta of 1,000 bytes": of(&delta_of(1000)) => "keys [k]";
            "a delta of 1,001 bytes": of(&delta_of(1001)) => "bad delta";
            "an extreme number": of(&delta_with("k", "1e+21")) => "unusable";
        }
        table! { |text: &str| Did::parse(text, "ion").unwrap().short_form.to_owned();
            "its short form": &of(&delta) => format!("did:ion:{suffix}");
        }
    }
}
