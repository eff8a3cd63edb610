//! Reads and checks a delta: its patches and its next update commitment.

use serde::{Deserialize, Serialize};

use crate::json::{Json, JsonText, Overflow};
use crate::violation::{at_most, expect};
use crate::{Document, Hash, Key, Patch, Purpose, Rule, Service, Violation, encoding, endpoint};

/// In canonical form.
pub const MAX_DELTA_BYTES: usize = 1000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Delta {
    pub patches: Vec<Patch>,
    pub update_commitment: Hash,
}

/// A valid delta, with what its operation needs to know of its text.
#[derive(Clone, Debug)]
pub struct ReadDelta {
    pub delta: Delta,
    pub hash: Hash,
    /// ION stores an operation as JSON, and cannot read its own spelling of a very small or large
    /// number back.
    pub has_extreme_number: bool,
}

impl ReadDelta {
    pub fn read(json: Json<'_>) -> Result<ReadDelta, Violation> {
        let too_long =
            || Violation::from(Rule::TooLong(MAX_DELTA_BYTES, "bytes in canonical form"));
        let canonical = json.canonical(MAX_DELTA_BYTES).ok_or_else(too_long)?;
        if canonical.has_overflow {
            // ION checks a number beyond a double's range as a number, and then stores it as
            // `null`.
            delta(
                json.canonical_with(MAX_DELTA_BYTES, Overflow::Zero)
                    .ok_or_else(too_long)?
                    .json(),
            )?;
        }
        Ok(ReadDelta {
            delta: delta(canonical.json())?,
            hash: Hash::of(canonical.as_str()),
            has_extreme_number: canonical.has_exponent,
        })
    }
}

fn delta(json: Json<'_>) -> Result<Delta, Violation> {
    let [patches, commitment] = json.fields(["patches", "updateCommitment"])?;
    Ok(Delta {
        patches: patches.required(|list| list.list(patch))?,
        update_commitment: commitment.required(Hash::read)?,
    })
}

fn patch(json: Json<'_>) -> Result<Patch, Violation> {
    let [action, whole] = json.some_fields(["action", "document"])?;
    let only = |name| json.fields(["action", name]).map(|[_, field]| field);
    Ok(match &*action.required(Json::string)? {
        "replace" => Patch::Replace(whole.required(document)?),
        "add-public-keys" => Patch::AddKeys(only("publicKeys")?.required(keys)?),
        "add-services" => Patch::AddServices(only("services")?.required(services)?),
        "remove-public-keys" => Patch::RemoveKeys(only("ids")?.required(|ids| ids.list(id))?),
        "remove-services" => Patch::RemoveServices(only("ids")?.required(|ids| ids.list(id))?),
        _ => {
            let known =
                "replace, add-public-keys, remove-public-keys, add-services or remove-services";
            return Err(action.breaks(Rule::Expected(known)));
        }
    })
}

fn document(json: Json<'_>) -> Result<Document, Violation> {
    // ION looks only for unknown properties, and an empty list has none.
    if json.text() == "[]" {
        return Ok(Document::default());
    }
    let [key_list, service_list] = json.fields(["publicKeys", "services"])?;
    Ok(Document {
        keys: key_list.optional(keys)?.unwrap_or_default(),
        services: service_list.optional(services)?,
    })
}

fn id(json: Json<'_>) -> Result<String, Violation> {
    let id = json.string()?;
    expect(
        id.len() <= 50 && encoding::is_base64url(&id),
        "1 to 50 of the characters A-Z, a-z, 0-9, - and _",
    )?;
    Ok(id.into_owned())
}

fn distinct<T>(list: Vec<T>, name: impl Fn(&T) -> &str) -> Result<Vec<T>, Violation> {
    for (at, entry) in list.iter().enumerate() {
        if list
            .iter()
            .take(at)
            .any(|earlier| name(earlier) == name(entry))
        {
            return Err(Rule::repeats(name(entry)).into());
        }
    }
    Ok(list)
}

fn keys(json: Json<'_>) -> Result<Vec<Key>, Violation> {
    distinct(json.list(key)?, |key| &key.id)
}

fn key(json: Json<'_>) -> Result<Key, Violation> {
    let [name, kind, jwk, purposes] = json.fields(["id", "type", "publicKeyJwk", "purposes"])?;
    Ok(Key {
        id: name.required(id)?,
        kind: kind
            .required(|kind| expect(kind.is_string(), "a string").map(|()| JsonText::of(kind)))?,
        jwk: jwk.required(|jwk| {
            expect(jwk.is_object() || jwk.is_null(), "an object").map(|()| JsonText::of(jwk))
        })?,
        purposes: purposes
            .optional(|list| distinct(list.list(purpose)?, |one| one.name()))?
            .unwrap_or_default(),
    })
}

fn purpose(json: Json<'_>) -> Result<Purpose, Violation> {
    let known = "authentication, assertionMethod, keyAgreement, capabilityInvocation or capabilityDelegation";
    Purpose::parse(&json.string()?).ok_or_else(|| Rule::Expected(known).into())
}

fn services(json: Json<'_>) -> Result<Vec<Service>, Violation> {
    distinct(json.list(service)?, |service| &service.id)
}

fn service(json: Json<'_>) -> Result<Service, Violation> {
    let [name, kind, target] = json.fields(["id", "type", "serviceEndpoint"])?;
    Ok(Service {
        id: name.required(id)?,
        kind: kind.required(|kind| at_most(&kind.string()?, 30).map(|()| JsonText::of(kind)))?,
        endpoint: target.required(|target| {
            if target.is_string() {
                endpoint::check(&target.string()?)?;
            } else {
                expect(target.is_object() || target.is_null(), "a URI or an object")?;
            }
            Ok(JsonText::of(target))
        })?,
    })
}

#[cfg(test)]
mod tests;
