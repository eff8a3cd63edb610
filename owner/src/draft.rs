//! Makes and signs a request with its next keys, in memory.

use serde_json::{Value, json};
use sidelight_jwk::{Algorithm, PublicKey, SecretKey};
use sidelight_protocol::{Hash, Kind, Submission, Suffix, encoding};

use crate::changes::Patches;
use crate::key::{canonical, commitment, generate, reveal_value};
use crate::name::Name;
use crate::record::Record;
use crate::{Changes, Error};

/// A request that has passed a writer's checks, and whose keys are not yet stored.
pub(crate) struct Draft {
    pub suffix: Suffix,
    pub kind: Kind,
    pub request: Value,
    answers: Option<String>,
    pub update_key: Option<SecretKey>,
    pub recovery_key: Option<SecretKey>,
    /// By id.
    pub document_keys: Vec<(String, SecretKey)>,
}

/// Checks a request as a writer would, and gives the DID that it is for.
pub(crate) fn check(request: &Value) -> Result<Suffix, Error> {
    let submission = Submission::read(canonical(request).as_bytes());
    let submission = submission.map_err(|refusal| match refusal.code {
        "delta_exceeds_maximum_size" => Error::Invalid(
            "one operation holds at most 1,000 bytes of changes, which is about three keys; \
             leave some for a later update"
                .into(),
        ),
        _ => Error::Invalid(refusal.message),
    })?;
    Ok(submission.request.suffix())
}

fn sign(key: &SecretKey, payload: &Value) -> Result<String, Error> {
    let parts = [r#"{"alg":"ES256K"}"#, &canonical(payload)];
    let signed = parts.map(encoding::encode).join(".");
    let signature = key.sign(signed.as_bytes()).map_err(Error::NoKey)?;
    Ok(format!("{signed}.{}", encoding::encode(signature)))
}

/// The name of the file for a generated key of the document.
pub(crate) fn document_key_file(id: &str, key: &PublicKey) -> String {
    format!("key-{id}-{}.jwk", reveal_value(key))
}

impl Draft {
    /// A create has no `signer`, which is the DID and the key that matches its commitment.
    pub fn new(
        kind: Kind,
        changes: &Changes,
        signer: Option<(Suffix, &SecretKey)>,
    ) -> Result<Draft, Error> {
        let new_key = |is_needed: bool| is_needed.then(|| generate(Algorithm::Es256k)).transpose();
        let update_key = new_key(kind != Kind::Deactivate)?;
        let recovery_key = new_key(matches!(kind, Kind::Create | Kind::Recover))?;
        let Patches { list, generated } = changes.patches(kind)?;

        // The claims are a create's suffix data, and the signed payload of any other request.
        let (mut request, mut claims) = (json!({"type": kind.name()}), json!({}));
        if let Some(key) = &update_key {
            let delta = json!({"patches": list, "updateCommitment": commitment(key.public())});
            claims["deltaHash"] = Hash::of(canonical(&delta)).to_string().into();
            request["delta"] = delta;
        }
        if let Some(key) = &recovery_key {
            claims["recoveryCommitment"] = commitment(key.public()).into();
        }
        if let Some(did_type) = &changes.did_type {
            claims["type"] = json!(did_type);
        }
        if let Some((suffix, key)) = signer {
            let name = match kind {
                Kind::Update => "updateKey",
                _ => "recoveryKey",
            };
            claims[name] = key.public().jwk();
            if kind == Kind::Deactivate {
                claims["didSuffix"] = suffix.to_string().into();
            }
            request["didSuffix"] = suffix.to_string().into();
            request["revealValue"] = reveal_value(key.public()).into();
            request["signedData"] = sign(key, &claims)?.into();
        } else {
            request["suffixData"] = claims;
        }
        Ok(Draft {
            suffix: check(&request)?,
            kind,
            request,
            answers: signer.map(|(_, key)| commitment(key.public())),
            update_key,
            recovery_key,
            document_keys: generated,
        })
    }

    pub fn record(&self, name: &Name, intent: &str) -> Record {
        let committed = |key: &Option<SecretKey>| key.as_ref().map(|key| commitment(key.public()));
        let key_files = (self.document_keys.iter())
            .map(|(id, key)| (id.clone(), document_key_file(id, key.public())))
            .collect();
        Record {
            did: name.to_string(),
            kind: self.kind,
            intent: intent.to_owned(),
            answers: self.answers.clone(),
            update_commitment: committed(&self.update_key),
            recovery_commitment: committed(&self.recovery_key),
            key_files,
            request: match self.kind {
                Kind::Deactivate => Value::Null,
                _ => self.request.clone(),
            },
        }
    }
}
